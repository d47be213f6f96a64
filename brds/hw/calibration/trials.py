"""Running one layer's datapath on the calibration sample, beside floating point."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.design.building import Plan, build_layer
from brds.hw.emulator import first_layer_state, steps
from brds.hw.emulator.decoding import Decoded, decode_layer
from brds.nn.cells import Cell
from brds.nn.weights import LayerSignals, LayerState, LayerWeights

_RARE = 8  # Shrinks the correction of a row that is seldom unsaturated.
_STRETCHES = 16


class Reference(NamedTuple):
    """The sample in floating point. Signals here have the batch last, as the datapath does."""

    start: LayerState | None
    valid: Array
    z: Array
    h: Array
    m: Array | None  # What the units give, if a projection follows them.


class Trial(NamedTuple):
    """One candidate layer, with its input words and the outputs that it should give."""

    datapath: Datapath
    decoded: Decoded
    x: Array
    wanted: Reference


Maker = Callable[[Plan], Trial]


class Trajectory(NamedTuple):
    """The datapath's signals in floats, each (time, row or unit, batch)."""

    z: Array
    c_before: Array  # h, in a cell that has no c.
    excess: Array  # What the units give, less floating point's.
    valid: Array
    largest_c: Array


class Measurement(NamedTuple):
    """The mean squared error of h, the mean error of each sum, and the words of h."""

    error: Array
    z_excess: Array  # Each row's mean of z minus floating point's, where neither saturates.
    h: Array


def reference_of(
    cell: Cell, signals: LayerSignals, valid: np.ndarray, start: LayerState | None
) -> Reference:
    """Returns a layer's floating-point signals on the device, with the batch last."""
    m = signals.inner["m"] if cell.definition.projects else None
    wanted = jax.tree.map(lambda part: np.asarray(part).swapaxes(1, 2), (signals.z, signals.h, m))
    return Reference(*jax.device_put((start, valid, *wanted)))


def maker(datapath: Datapath, weights: LayerWeights, x: np.ndarray, wanted: Reference) -> Maker:
    """Returns a function that sets up the trial of a plan for one layer.

    `x` is the layer's real input: what the fixed-point layer below gave, if there is one.
    """
    to_words = datapath.activations.to_words
    x_words = functools.lru_cache(2)(lambda frac: jax.device_put(to_words(x, frac)))

    def trial_of(plan: Plan) -> Trial:
        decoded = decode_layer(datapath, build_layer(datapath, plan, weights), x.shape[1])
        return Trial(datapath, decoded, x_words(plan.frac.x), wanted)

    return trial_of


@jax.jit
def measure(trial: Trial) -> tuple[Measurement, Trajectory]:
    """Runs a trial on the whole sample, and returns its errors and its signals."""
    datapath, decoded, x, wanted = trial
    frac, valid, highest = decoded.layer.frac, wanted.valid, jnp.int32(datapath.cell.highest)
    observe = steps.words("sums", "c_before", "h", "h" if wanted.m is None else "m")
    state = first_layer_state(datapath, decoded.layer, x.shape[1], wanted.start)
    (sums, c, h, m), _ = steps.run_layer(datapath, decoded, x, state, valid, observe)
    z, h_excess = to_floats(sums, frac.z), to_floats(h, frac.h) - wanted.h
    unsaturated = jnp.minimum(0.75 * to_floats(highest, frac.z), 4)
    usable = valid[:, None] & (jnp.abs(wanted.z) < unsaturated)
    z_excess = jnp.where(usable, z - wanted.z, 0).sum((0, 2))
    excess = h_excess if wanted.m is None else to_floats(m, frac.m) - wanted.m
    mean_excess = z_excess / (usable.sum((0, 2), jnp.float32) + _RARE)
    return (
        Measurement(jnp.mean(h_excess**2), mean_excess, h),
        Trajectory(z, to_floats(c, frac.c), excess, valid, to_floats(highest, frac.c)),
    )


@jax.jit
def error(trial: Trial, limit: Array, share: Array) -> Array:
    """Returns the mean squared error of h, summed over the first `share` of the steps.

    It stops early once the sum passes `limit`.
    """
    datapath, decoded, x, wanted = trial
    layer, observe = decoded.layer, steps.words("h")
    stretches = [steps.in_stretches(part, _STRETCHES) for part in (x, wanted.valid, wanted.h)]

    def add(so_far: tuple[Array, Array, LayerState]) -> tuple[Array, Array, LayerState]:
        n, error, state = so_far
        x, valid, wanted_h = (part[n] for part in stretches)
        (h,), state = steps.run_layer(datapath, decoded, x, state, valid, observe)
        squares = (to_floats(h, layer.frac.h) - wanted_h) ** 2
        return n + 1, error + squares.sum() / float(wanted.h.size), state

    state = first_layer_state(datapath, layer, x.shape[1], wanted.start)
    first, last = (jnp.int32(0), jnp.float32(0), state), share * _STRETCHES
    return lax.while_loop(lambda now: (now[0] < last) & (now[1] <= limit), add, first)[1]
