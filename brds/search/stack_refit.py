"""Pruning a group of candidates from the dense model, one layer at a time.

Layers of one shape so share a compilation, and a probe of one layer reuses all the others.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from brds.configs.schema import Search
from brds.nn.weights import LayerMask, Layers, LayerWeights, Masks
from brds.pruning import criteria
from brds.pruning.criteria import Criterion, Gradients, Measured
from brds.pruning.patterns import Pattern
from brds.pruning.refit import InputStatistics
from brds.search import statistics
from brds.search.masks import criterion_of, pattern_of
from brds.support import plugins
from brds.support.errors import BrdsError
from brds.training import parallel
from brds.training.model import Model
from brds.training.scoring import Evaluator

_REMEMBERED_STACKS = 3


class StackRefit:
    """Prunes groups of candidates by a criterion, and caches the layers that it pruned last.

    Args:
      inputs: those of each layer's groups, if the criterion needs them.
      gradients: those of each layer's matrices, likewise.
    """

    def __init__(
        self,
        dense: Layers,
        inputs: Sequence[Sequence[InputStatistics]],
        pattern: Pattern,
        criterion: Criterion = criteria.REFIT,
        gradients: Sequence[Sequence[Gradients]] = (),
    ) -> None:
        self._dense, self._pattern, self._criterion = dense, pattern, criterion
        nothing = [()] * len(dense)
        self.measured = list(map(Measured, inputs or nothing, gradients or nothing))
        one = functools.partial(criterion.prune, pattern=pattern)
        self._prune = jax.jit(parallel.over_candidates(one, (None, None, 0, None)))
        self._layer = functools.lru_cache(_REMEMBERED_STACKS * len(dense))(self._prune_layer)

    @classmethod
    def of(cls, evaluator: Evaluator, dense: Model, search: Search) -> "StackRefit":
        """Returns that of the search's criterion and pattern, and measures what they ask for."""
        criterion, size = criterion_of(search), search.calibration_size
        inputs = statistics.refit_problems(evaluator, dense, size) if criterion.needs_inputs else ()
        asks = "gradients" in criterion.asks
        gradients = statistics.gradients(evaluator.task, dense, size) if asks else ()
        found = cls(dense.lstm, jax.device_get(inputs), pattern_of(search), criterion, gradients)
        if criterion not in (criteria.REFIT, criteria.MAGNITUDE):
            found._require_numbers()
        return found

    def _require_numbers(self) -> None:
        for layer, measured in zip(self._dense, self.measured, strict=True):
            for seen in criteria.by_matrix(layer, measured):
                if np.isnan(jax.jit(self._criterion.raw_scores)(*seen)).any():
                    raise BrdsError(
                        f"{plugins.where(self._criterion.function)} scores some dense weights as "
                        "NaN; give each a number"
                    )

    def _prune_layer(
        self, index: int, counts: tuple[tuple[int, int], ...], width: int, progress: float
    ) -> tuple[LayerWeights, LayerMask]:
        keep = parallel.scatter([tuple(map(np.int32, pair)) for pair in counts], width)
        return self._prune(self._dense[index], self.measured[index], keep, np.float32(progress))

    def __call__(
        self, counts: Sequence[np.ndarray], width: int, progress: float = 1.0
    ) -> tuple[Layers, Masks]:
        """Returns stacked layers and masks, `width` wide, from each candidate's `keep_array`.

        Args:
          progress: how far to go along a cubic schedule to those counts.
        """
        pruned = [
            self._layer(n, tuple(tuple(keep[n].tolist()) for keep in counts), width, progress)
            for n in range(len(self._dense))
        ]
        return tuple(layer for layer, _ in pruned), tuple(mask for _, mask in pruned)

    def masks(
        self, layers: Layers, measured: Sequence[Measured], keep: Array, progress: ArrayLike
    ) -> Masks:
        """Returns one candidate's masks by the criterion's scores of `layers`. It may be traced."""
        return tuple(
            self._criterion.masks(layer, own, (keep[n, 0], keep[n, 1]), progress, self._pattern)
            for n, (layer, own) in enumerate(zip(layers, measured, strict=True))
        )
