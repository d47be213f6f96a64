"""What the search methods share: pruning by magnitude, and the shape of their results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from brds.configs.schema import Search
from brds.nn.weights import LayerMask, Layers, Masks
from brds.pruning.budget import Pair
from brds.pruning.patterns import Pattern, find_pattern
from brds.pruning.refit import cubic_keep
from brds.support.errors import BrdsError
from brds.tasks.protocol import Metric
from brds.training.model import Model, Pruned, badness


class Outcome(NamedTuple):
    pruned: Pruned  # The winner.
    results: dict[str, Any]  # The search's entries in results.json.
    baselines: dict[str, Model]  # What it is held against, under their keys in `results`.


def pattern_of(search: Search) -> Pattern:
    return find_pattern(search.pattern, search.block_size, search.banks)


def keep_array(pair: Pair) -> np.ndarray:
    """(layer, matrix) counts, in the form that is traced."""
    return np.array([pair.keep_x, pair.keep_h], np.int32).T


def magnitude_masks(layers: Layers, keep: Array, progress: ArrayLike, pattern: Pattern) -> Masks:
    """The masks part of the way to `keep`; at progress 1, all the way."""
    return tuple(
        LayerMask(
            pattern(layer.w_x, cubic_keep(layer.w_x.shape[1], keep[n, 0], progress)),
            pattern(layer.w_h, cubic_keep(layer.w_h.shape[1], keep[n, 1], progress)),
        )
        for n, layer in enumerate(layers)
    )


def candidate_entry(pair: Pair, history: Sequence[tuple[int, float | None]]) -> dict[str, Any]:
    """`history` is (retraining steps, validation score); a score of None has diverged."""
    steps, score = history[-1]
    return {
        **pair._asdict(),
        "valid": score,
        "steps": steps,
        "diverged": score is None,
        "history": [{"steps": steps, "valid": score} for steps, score in history],
    }


def best_of(metric: Metric, entries: Sequence[dict[str, Any]]) -> int:
    """The index of the best entry. A tie goes to the earlier, so list the uniform pair first."""
    best = min(range(len(entries)), key=lambda n: badness(metric, entries[n]["valid"]))
    if entries[best]["diverged"]:
        raise BrdsError(
            "every candidate diverged (NaN or Inf); lower --config.search.learning_rate, "
            "in a new --workdir with --dense_from set to this one"
        )
    return best


def results(
    candidates: Sequence[dict[str, Any]], best: dict[str, Any], control: dict[str, Any] | None
) -> dict[str, Any]:
    """The first of `candidates` is the uniform pair."""
    return {
        "uniform": candidates[0],
        "best": best,
        "candidates": sorted(candidates, key=lambda entry: entry["spar_x"]),
        "dense_control": control and {key: control[key] for key in ("valid", "steps")},
    }
