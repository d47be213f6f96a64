"""A pruned model's weights, rounded for the exact datapath at any width."""

from collections.abc import Mapping, Sequence

import jax

from brds.hw import calibration
from brds.hw.arithmetic.datapath import SCALE_BITS, WEIGHT_FORMATS
from brds.nn.weights import Layers, matrices
from brds.pruning.rounding import Rounded, round_layer
from brds.search import statistics
from brds.training.model import Pruned
from brds.training.scoring import Evaluator

_PRODUCTS, _MOST_STEPS = 2**31, 2**19  # For the inputs' moments, so a small model sees more steps.


class NarrowWeights:
    """Measures the layers' inputs on at least `steps` of training data, and rounds by those."""

    def __init__(self, evaluator: Evaluator, pruned: Pruned, steps: int) -> None:
        weights = sum(matrix.size for layer in pruned.model.lstm for matrix in matrices(layer))
        steps = max(steps, min(_MOST_STEPS, _PRODUCTS // weights))
        self._moments = statistics.input_moments(evaluator, pruned.model, steps, settled=True)
        self._layers, self._masks = jax.device_get((pruned.model.lstm, pruned.masks))
        self._known: dict[int, list[Rounded]] = {}

    def _pins(self, settings: calibration.Settings) -> Sequence[Mapping[str, int]]:
        return settings.pins or [{}] * len(self._layers)

    def _rounded(self, settings: calibration.Settings) -> list[Rounded]:
        bits = settings.weight_bits
        assert bits
        if bits not in self._known:
            each = zip(self._layers, self._masks, self._moments, self._pins(settings), strict=True)
            self._known[bits] = [
                round_layer(
                    layer, mask, given, [bits] * 2, SCALE_BITS, [*map(pins.get, WEIGHT_FORMATS)]
                )
                for layer, mask, given, pins in each
            ]
        return self._known[bits]

    def layers(self, settings: calibration.Settings) -> Layers:
        """Returns the layers whose weights round to the best integers under these settings."""
        return tuple(rounded.weights for rounded in self._rounded(settings))

    def with_scales(self, settings: calibration.Settings) -> calibration.Settings:
        """Returns the settings with each row's scales, and with the weights' formats pinned."""
        pins, fixed = [], []
        for n, rounded in enumerate(self._rounded(settings)):
            of_weights = dict(zip(WEIGHT_FORMATS, rounded.fracs, strict=False))
            pins.append({**self._pins(settings)[n], **of_weights})
            own = settings.fixed[n] if settings.fixed else calibration.Fixed()
            fixed.append(own._replace(scales=rounded.scales))
        return settings._replace(pins=tuple(pins), fixed=tuple(fixed))
