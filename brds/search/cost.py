"""What the paper's search costs: its equations 3 to 6."""

from typing import NamedTuple


class SearchCost(NamedTuple):
    """In the unit of `retraining`: ex_1, ex_2, ex_3 and ex_tot in the paper."""

    rising: float
    towards_sparser_x: float
    towards_sparser_h: float
    total: float


def search_cost(
    sparsity: float, alpha: float, delta_x: float, delta_h: float, retraining: float
) -> SearchCost:
    """Ratios are fractions, and `retraining` is the cost of one round: the paper's ept * n_re."""
    rounds = (
        sparsity / alpha,
        min((1 - sparsity) / delta_x, sparsity / delta_h),
        min((1 - sparsity) / delta_h, sparsity / delta_x),
    )
    return SearchCost(*(count * retraining for count in (*rounds, sum(rounds))))
