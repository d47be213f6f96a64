"""Which of a search's methods and comparisons can go together."""

import math
from collections.abc import Mapping
from typing import Any

from brds.configs import own_code, recipes
from brds.configs.schema import Config, Search
from brds.support.errors import BrdsError

MOST_RATIOS, WIDEST_GROUP = 12, 256


def with_sparsity(values: Mapping[str, Any]) -> dict[str, Any]:
    """Returns dotted fields with the sparsity that an N:M pattern has, unless they give one."""
    if not (sizes := own_code.n_of_m(values.get("search.pattern"))):
        return dict(values)
    n, m = sizes
    if not 1 <= n < m <= WIDEST_GROUP:
        raise BrdsError(f"the pattern {n}:{m} is no N:M; give 1 <= N < M <= {WIDEST_GROUP}, as 2:4")
    return {"search.sparsity": (m - n) / m, **values}


def _check_n_of_m(search: Search, n: int, m: int) -> None:
    if not math.isclose(search.sparsity, (m - n) / m):
        raise BrdsError(
            f"the pattern {n}:{m} has a sparsity of {(m - n) / m}, not {search.sparsity}; "
            f"give --config.search.sparsity={(m - n) / m}"
        )
    other_ratios = {
        "spar_x": search.spar_x,
        "keep_x": search.keep_x,
        "surface": search.surface,
        "recovery.per_layer": search.recovery.per_layer,
        "method": search.method != "sweep",
        "tolerance": search.tolerance and not search.keeps_sparsity,
    }
    for name in filter(other_ratios.get, other_ratios):
        raise BrdsError(f"the pattern {n}:{m} settles both ratios; leave out config.search.{name}")


def check(config: Config) -> None:
    """Refuses a method or a comparison that the rest of the config would leave unused."""
    search, own = config.search, own_code.methods_of(config.search)
    if search.recipe == "full" and recipes.is_the_papers(search):
        raise BrdsError("the full recipe needs a sweep by refit; give --config.search.recipe=auto")
    if sizes := own_code.n_of_m(search.pattern):
        _check_n_of_m(search, *sizes)
    of_a_sweep = [name for name in own if name != "search.pattern"]
    of_a_sweep += ["search.surface"] * bool(search.surface)
    if of_a_sweep and search.method != "sweep":
        raise BrdsError(
            f"config.{of_a_sweep[0]} is for the sweep; leave out it or config.search.method"
        )
    if of_a_sweep and config.model.scope == "chip":
        raise BrdsError(
            f"config.{of_a_sweep[0]} is for a stack of layers; leave out it or --scope=chip"
        )
    if search.surface and not 2 <= len(set(search.surface)) <= MOST_RATIOS:
        raise BrdsError(f"config.search.surface needs 2 to {MOST_RATIOS} ratios, as 0.5,0.75,0.9")
    if search.smaller_dense and config.task == "imitation":
        raise BrdsError(
            "config.search.smaller_dense trains a narrower model from the start, which needs the "
            "model's own task; leave it out of brds compress"
        )
    if search.smaller_dense and not (search.sparsity or search.keep_x or search.tolerance):
        raise BrdsError("config.search.smaller_dense needs a pruned model; give a sparsity above 0")
