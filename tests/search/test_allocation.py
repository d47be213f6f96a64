import itertools
import math

import numpy as np
import pytest

from brds.pruning import budget
from brds.search.masks import keep_array
from brds.search.recovery.allocation import allocate
from tests.helpers import lstm_size


@pytest.mark.parametrize("seed", range(20))
def test_any_proportions_fill_the_budget_and_fit_their_rows(seed):
    rng = np.random.default_rng(seed)
    widths = rng.integers(1, 40, rng.integers(2, 5)).tolist()
    shapes = list(map(lstm_size, widths, widths[1:]))
    allowed = budget.weight_count(shapes, budget.pair_at(shapes, *[rng.uniform(0, 0.95)] * 2))
    pair = budget.spend(shapes, np.exp(rng.normal(size=(len(shapes), 2))).tolist(), allowed)
    keep, full = keep_array(pair), np.array(shapes)[:, :2]
    spare = allowed - budget.weight_count(shapes, pair)
    assert (keep >= 1).all() and (keep <= full).all()
    assert spare >= 0 and ((keep == full) | (4 * full[:, 1:] > spare)).all()


SHAPES = [lstm_size(60, 40), lstm_size(40, 40)]
UNIFORM = budget.pair_at(SHAPES, 0.8, 0.8)
ALLOWED = budget.weight_count(SHAPES, UNIFORM)


def test_it_comes_near_the_best_of_all_counts():
    def error(keep):
        return float((np.array([[1, 2], [12, 5]]) / np.reshape(keep, (2, 2))).sum())

    total = int(keep_array(UNIFORM).sum())
    every = (k for k in itertools.product(range(1, total), repeat=3) if sum(k) < total)
    least = min(error([*k, total - sum(k)]) for k in every)
    pair = allocate(SHAPES, UNIFORM, ALLOWED, lambda counts: list(map(error, counts)))
    assert budget.weight_count(SHAPES, pair) == ALLOWED
    assert error(keep_array(pair)) < 1.02 * least < 0.85 * error(keep_array(UNIFORM))


@pytest.mark.parametrize("error", [1.0, math.inf])
def test_where_the_errors_say_nothing_it_stays_at_the_start(error):
    assert allocate(SHAPES, UNIFORM, ALLOWED, lambda counts: [error] * len(counts)) == UNIFORM
