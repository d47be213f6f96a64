"""What the tests of the importers share."""

import numpy as np

import brds
from brds.interop import found, models
from brds.nn import recurrence

X = np.random.default_rng(0).normal(size=(7, 3, 5)).astype(np.float32)  # (time, batch, X)


def outputs(layers, x=X):
    return np.asarray(recurrence.record_signals(layers, x, np.ones(x.shape[:2], bool))[-1].h)


def assert_imports_as(model, wanted, layers=(), x=X):
    np.testing.assert_allclose(outputs(brds.read_lstm(model, layers), x), wanted, atol=1e-5)


def changed_copy(model, names=()):
    """The model with other weights written back, and the outputs that those should give."""
    reading, changed = models.read(model), {}
    for layer in found.choose(reading, names, "it"):
        w_x, w_h, bias = layer.weights
        # Eighths are exact in every float type.
        w_x, w_h = (np.round(8 * w) / 8 * np.asarray(brds.row_mask(w, 2)) for w in (w_x, w_h))
        changed[layer.name] = brds.LayerWeights(w_x, w_h, bias + np.float32(0.5 * layer.has_bias))
    return reading.rewrite(changed), tuple(changed.values())
