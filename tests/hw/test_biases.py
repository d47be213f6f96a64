"""The fit of biases to a layer's outputs, against JAX's derivatives of the float model."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import brds
from brds.hw.calibration import biases
from brds.hw.calibration.trials import Trajectory
from brds.nn import recurrence

UNITS = 4
X = np.random.default_rng(0).normal(size=(12, 2, 5)).astype(np.float32)
EXCESS = np.random.default_rng(1).normal(size=(12, 2, UNITS)).astype(np.float32)
VALID = np.arange(12)[:, None] < np.array([12, 7])[None]


def without_feedback(**options):
    """With no W_h, following a unit alone leaves nothing out."""
    (layer,) = brds.LSTM(5, UNITS, init_scale=0.8, rngs=nnx.Rngs(0), **options).weights
    return layer._replace(w_h=0 * layer.w_h)


def quadratic_of(layer, largest_c=np.inf):
    (signals,) = recurrence.record_signals((layer,), X, VALID)
    c_before = np.concatenate([0 * signals.c[:1], signals.c[:-1]])
    parts = (np.swapaxes(part, 1, 2) for part in (signals.z, c_before, EXCESS))
    return biases.quadratic(layer.cell, Trajectory(*parts, VALID, np.float32(largest_c)))


@pytest.mark.parametrize(
    "options", [{}, {"projection": 3}, {"cell": "gru"}, {"cell": "gru_reset_before"}]
)
def test_the_quadratic_is_that_of_the_float_models_derivatives(options):
    layer = without_feedback(**options)

    def outputs(bias):
        (signals,) = recurrence.record_signals((layer._replace(bias=bias),), X, VALID)
        return signals.inner["m"] if layer.w_p is not None else signals.h

    by_row = np.asarray(jax.jit(jax.jacfwd(outputs))(layer.bias))[VALID]
    own = np.einsum("tubu->tbu", by_row.reshape(len(by_row), UNITS, -1, UNITS))
    found = quadratic_of(layer)
    curvature = np.einsum("tau,tbu->abu", own, own) / len(own)
    np.testing.assert_allclose(found.curvature, curvature, atol=1e-6)
    np.testing.assert_allclose(found.slope, (own * EXCESS[VALID][:, None]).mean(0), atol=1e-6)


def test_only_the_output_gate_moves_a_unit_whose_c_is_saturated():
    curvature = np.asarray(quadratic_of(without_feedback(), largest_c=1e-4).curvature)
    assert not curvature[:3].any() and curvature[3, 3].all()


def test_changes_are_the_best_whole_steps():
    rng, step = np.random.default_rng(0), 0.25
    slopes = rng.normal(size=(40, 3, 30)) + rng.normal(size=(40, 1, 30))
    curvature = np.einsum("tau,tbu->abu", slopes, slopes) / len(slopes)
    error = biases.Quadratic(curvature, rng.normal(0, 0.6, (3, 30)))
    damped = curvature * (1 + 0.5 * np.eye(3)[..., None])
    grid = step * np.array(list(itertools.product(range(-6, 7), repeat=3)))
    rises = np.einsum("ka,abu,kb->ku", grid, damped, grid) + 2 * grid @ error.slope
    found = biases.best_change(error, step, 0.5).reshape(3, -1)
    np.testing.assert_array_equal(found, grid[rises.argmin(0)].T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, np.inf, np.nan])
def test_a_unit_with_no_usable_slopes_is_left_alone(value):
    error = biases.Quadratic(jnp.full((4, 4, 2), value), jnp.full((4, 2), value))
    np.testing.assert_array_equal(biases.best_change(error, 0.25, 0.5), np.zeros(8))
