"""The LSTM's equations on plain arrays, with a backward pass written for speed.

Only the products with W_h run inside the time loop. The product with W_x, and the gradients
of both matrices, are one large product each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from brds.nn.weights import Activity, Layers, LayerSignals, LayerState, LayerWeights, State
from brds.support.xla import materialised, matmul, operand, transposed

Sequence = Float[Array, "time batch width"]
Valid = Bool[Array, "time batch"]


class Tape(NamedTuple):
    """What the backward pass needs of each step."""

    before: LayerState
    gates: tuple[Array, ...]
    tanh_c: Array


def _rows(sequence: Array) -> Array:
    return sequence.reshape(-1, sequence.shape[-1])


def _sigmoid(z: Array) -> Array:
    return 0.5 * jnp.tanh(0.5 * z) + 0.5  # No exponential and no division.


def _forward(
    layer: LayerWeights, x: Sequence, state: LayerState, valid: Valid
) -> tuple[Sequence, LayerState, Tape]:
    w_h = transposed(layer.w_h)
    z_x = matmul(_rows(x), transposed(layer.w_x)).reshape(*valid.shape, -1)

    def step(old: LayerState, inputs: tuple[Array, Array]) -> tuple[LayerState, tuple[Array, Tape]]:
        z_x, live = inputs
        z_f, z_i, z_g, z_o = jnp.split(z_x + layer.bias[None] + matmul(old.h, w_h), 4, -1)
        f, i, g, o = _sigmoid(z_f), _sigmoid(z_i), jnp.tanh(z_g), _sigmoid(z_o)
        c = f * old.c + i * g
        tanh_c = jnp.tanh(c)
        h = o * tanh_c
        new = LayerState(jnp.where(live, h, old.h), jnp.where(live, c, old.c))
        return new, (jnp.where(live, h, 0), Tape(old, (f, i, g, o), tanh_c))

    state, outputs = lax.scan(step, state, (z_x, valid[..., None]))
    return outputs[0], state, outputs[1]


def backward(
    saved: tuple[LayerWeights, Sequence, Valid, Tape],
    cotangents: tuple[Sequence, LayerState],
) -> tuple[LayerWeights, Sequence, LayerState, None]:
    """Back-propagation through time, along a tape from any forward pass."""
    layer, x, valid, tape = saved
    w_h = operand(layer.w_h)

    def step(later: LayerState, inputs: tuple[Array, Array, Tape]) -> tuple[LayerState, Array]:
        d_output, live, (before, (f, i, g, o), tanh_c) = inputs
        d_h = later.h + d_output
        d_c = later.c + d_h * o * (1 - tanh_c * tanh_c)
        d_gates = [
            d_c * before.c * f * (1 - f),
            d_c * g * i * (1 - i),
            d_c * i * (1 - g * g),
            d_h * tanh_c * o * (1 - o),
        ]
        d_z = jnp.where(live, jnp.concatenate(d_gates, -1), 0)
        earlier = LayerState(
            jnp.where(live, matmul(d_z, w_h), later.h), jnp.where(live, d_c * f, later.c)
        )
        return earlier, d_z

    d_outputs, d_last = cotangents
    d_first, d_z = lax.scan(step, d_last, (d_outputs, valid[..., None], tape), reverse=True)
    d_z = _rows(d_z)
    d_w_x, d_w_h = (
        materialised(matmul(transposed(_rows(inputs)), d_z)).T for inputs in (x, tape.before.h)
    )
    d_layer = LayerWeights(d_w_x, d_w_h, d_z.sum(0))
    return d_layer, matmul(d_z, layer.w_x).reshape(x.shape), d_first, None


@jax.custom_vjp
def _run(
    layer: LayerWeights, x: Sequence, state: LayerState, valid: Valid
) -> tuple[Sequence, LayerState]:
    return _forward(layer, x, state, valid)[:2]


def _run_and_save(
    layer: LayerWeights, x: Sequence, state: LayerState, valid: Valid
) -> tuple[tuple[Sequence, LayerState], tuple[LayerWeights, Sequence, Valid, Tape]]:
    h, state, tape = _forward(layer, x, state, valid)
    return (h, state), (layer, x, valid, tape)


_run.defvjp(_run_and_save, backward)


def run_layer(
    layer: LayerWeights,
    x: Sequence,
    state: LayerState,
    valid: Valid,
) -> tuple[Sequence, LayerState]:
    """Equations 1 and 2 of the paper. A padded step outputs 0 and leaves the state alone."""
    return _run(layer, jnp.where(valid[..., None], x, 0), state, valid)


def run_layers(layers: Layers, x: Sequence, state: State, valid: Valid) -> Activity:
    outputs, final = [], []
    for layer, layer_state in zip(layers, state, strict=True):
        x, layer_state = run_layer(layer, x, layer_state, valid)
        outputs.append(x)
        final.append(layer_state)
    return Activity(tuple(outputs), tuple(final))


run_compiled = jax.jit(run_layers)


def run_stack(layers: Layers, x: Sequence, state: State, valid: Valid) -> tuple[Sequence, State]:
    outputs, state = run_layers(layers, x, state, valid)
    return outputs[-1], state


def resumed(carried: State, continues: bool, start: State | None) -> State:
    """The state in which a batch begins. No `start` means zero."""
    start = start or jax.tree.map(lambda _: 0, carried)
    return jax.tree.map(lambda old, new: jnp.where(continues, old, new), carried, start)


def zero_state(layers: Layers, batch: int) -> State:
    zeros = [jnp.zeros((2, batch, layer.w_h.shape[-1]), jnp.float32) for layer in layers]
    return tuple(LayerState(pair[0], pair[1]) for pair in zeros)


@jax.jit
def record_signals(
    layers: Layers, x: Sequence, valid: Valid, start: State | None = None
) -> tuple[LayerSignals, ...]:
    """Every layer's signals from `start` or else zero state, in full precision on any device."""
    signals = []
    x = jnp.where(valid[..., None], x, 0)
    with jax.default_matmul_precision("highest"):
        for layer, state in zip(layers, start or zero_state(layers, x.shape[1]), strict=True):
            h, _, (before, (f, i, g, _), _) = _forward(layer, x, state, valid)
            z = x @ layer.w_x.T + before.h @ layer.w_h.T + layer.bias[None, None]
            signals.append(LayerSignals(x, z, f * before.c + i * g, h))
            x = h
    return tuple(signals)
