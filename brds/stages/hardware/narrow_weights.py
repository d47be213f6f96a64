"""A pruned model's weights, rounded for the exact datapath at any width."""

import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from brds.hw import calibration
from brds.hw.arithmetic.datapath import SCALE_BITS, WEIGHT_FORMATS
from brds.nn.weights import Layers, matrices
from brds.pruning.refit import Moments
from brds.pruning.rounding import Rounded, round_layer
from brds.search import statistics
from brds.tasks.imitation import ImitationTask
from brds.tasks.imitation.stress import OTHER_LEVELS_SHARE
from brds.training.model import Model, Pruned
from brds.training.scoring import Evaluator, Inputs

_PRODUCTS, _MOST_STEPS = 2**31, 2**19  # For the inputs' moments, so a small model sees more steps.
_REMEMBERED_STACKS = 4


def _moments(evaluator: Evaluator, model: Model, steps: int) -> list[list[Moments]]:
    """Returns the moments of training data, with some of it at the levels that are checked.

    Rounding pushes its errors towards inputs that never move, so it must see those that may.
    """
    given = evaluator.inputs(model.outer, "train", steps, settled=True)
    usual, task = statistics.input_moments(model.lstm, given), evaluator.task
    batches = task.stress.batches_at_other_levels() if isinstance(task, ImitationTask) else []
    if not batches:
        return usual
    others = (Inputs(b.inputs[0], np.asarray(b.valid), b.inputs[1]) for b in batches)
    return [
        [own.mixed_with(other, OTHER_LEVELS_SHARE) for own, other in zip(*groups, strict=True)]
        for groups in zip(usual, statistics.input_moments(model.lstm, others), strict=True)
    ]


class NarrowWeights:
    """Measures the layers' inputs on at least `steps` of training data, and rounds by those."""

    def __init__(self, evaluator: Evaluator, pruned: Pruned, steps: int) -> None:
        weights = sum(matrix.size for layer in pruned.model.lstm for matrix in matrices(layer))
        steps = max(steps, min(_MOST_STEPS, _PRODUCTS // weights))
        self._moments = _moments(evaluator, pruned.model, steps)
        self._layers, self._masks = jax.device_get((pruned.model.lstm, pruned.masks))
        self._layer = functools.lru_cache(_REMEMBERED_STACKS * len(self._layers))(self._round)

    def _round(self, n: int, bits: tuple[int, int], pins: tuple[int | None, ...]) -> Rounded:
        return round_layer(
            self._layers[n], self._masks[n], self._moments[n], bits, SCALE_BITS, pins
        )

    def _rounded(self, settings: calibration.Settings) -> Iterator[Rounded]:
        for n, (fixed, pins) in enumerate(zip(settings.fixed, settings.pins, strict=True)):
            yield self._layer(n, fixed.weight_bits, tuple(map(pins.get, WEIGHT_FORMATS)))

    def values(self, bits: Sequence[tuple[int, int] | None]) -> Layers:
        """Returns the layers in floats, with W_x and W_h rounded to each pair that is given."""
        unpinned = (None,) * len(WEIGHT_FORMATS)
        return tuple(
            self._layer(n, pair, unpinned).values if pair else self._layers[n]
            for n, pair in enumerate(bits)
        )

    def layers(self, settings: calibration.Settings) -> Layers:
        """Returns the layers whose weights round to the best integers under these settings."""
        return tuple(rounded.weights for rounded in self._rounded(settings))

    def with_scales(self, settings: calibration.Settings) -> calibration.Settings:
        """Returns the settings with each row's scales, and with the weights' formats pinned."""
        pins, fixed = [], []
        for n, rounded in enumerate(self._rounded(settings)):
            pins.append(
                {**settings.pins[n], **dict(zip(WEIGHT_FORMATS, rounded.fracs, strict=False))}
            )
            fixed.append(settings.fixed[n]._replace(scales=rounded.scales))
        return settings._replace(pins=tuple(pins), fixed=tuple(fixed))
