"""Running layers on plain arrays. The paper's cell has a backward pass written for speed.

There, only the products with W_h run inside the time loop. The product with W_x, and the gradients
of both matrices, are one large product each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from brds.nn import stepping, wiring
from brds.nn.activations import SIGMOID
from brds.nn.cells import FORWARD, PLAIN
from brds.nn.weights import (
    Activity,
    Layers,
    LayerSignals,
    LayerState,
    LayerWeights,
    State,
    units_of,
)
from brds.support.xla import full_float32, materialised, matmul, operand, transposed

Sequence = Float[Array, "time batch width"]
Valid = Bool[Array, "time batch"]
RunEntry = Callable[[int, LayerWeights, Sequence, LayerState, Valid], tuple[Sequence, LayerState]]

# In weights: the W_h of about 720 units.
LARGE_MATRIX = 2**21


class Tape(NamedTuple):
    """What the backward pass needs of each step."""

    before: LayerState
    gates: tuple[Array, ...]
    tanh_c: Array


def _rows(sequence: Array) -> Array:
    return sequence.reshape(-1, sequence.shape[-1])


# `materialised` has a loop of unknown length, which a second derivative could not pass backwards.
_materialised = jax.custom_jvp(materialised)
_materialised.defjvps(lambda tangent, *_: tangent)


def _product_with(matrix: Array) -> Callable[[Array], Array]:
    """Returns the function `rows @ matrix`, for a matrix that every step uses.

    A CPU copies a product's right operand into a layout of its own, each time. For a large matrix
    that takes as long as the product, so it goes on the left, and the rows are transposed instead.
    """
    if matrix.size < LARGE_MATRIX:
        right = operand(_materialised(matrix))
        return lambda rows: matmul(rows, right)
    left = operand(_materialised(matrix.T))
    return lambda rows: _materialised(matmul(left, _materialised(rows.T))).T


def forward(
    layer: LayerWeights, x: Sequence, state: LayerState, valid: Valid
) -> tuple[Sequence, LayerState, Tape]:
    """Returns the paper's cell's h at each step, its last state, and the tape for derivatives."""
    recur = _product_with(layer.w_h.T)
    z_x = matmul(_rows(x), _materialised(layer.w_x.T)).reshape(*valid.shape, -1)

    def step(old: LayerState, inputs: tuple[Array, Array]) -> tuple[LayerState, tuple[Array, Tape]]:
        z_x, live = inputs
        z_f, z_i, z_g, z_o = jnp.split(z_x + layer.bias[None] + recur(old.h), 4, -1)
        f, i, g, o = SIGMOID(z_f), SIGMOID(z_i), jnp.tanh(z_g), SIGMOID(z_o)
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
    """Back-propagates through time, along a tape from any forward pass."""
    layer, x, valid, tape = saved
    recur = _product_with(layer.w_h)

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
            jnp.where(live, recur(d_z), later.h), jnp.where(live, d_c * f, later.c)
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
    return forward(layer, x, state, valid)[:2]


def _run_and_save(
    layer: LayerWeights, x: Sequence, state: LayerState, valid: Valid
) -> tuple[tuple[Sequence, LayerState], tuple[LayerWeights, Sequence, Valid, Tape]]:
    h, state, tape = forward(layer, x, state, valid)
    return (h, state), (layer, x, valid, tape)


_run.defvjp(_run_and_save, backward)


def has_the_papers_equations(layer: LayerWeights) -> bool:
    """Returns whether a layer is the paper's LSTM, in any direction."""
    return layer.cell.but(direction=FORWARD, paired=False) == PLAIN


def run_layer(
    layer: LayerWeights, x: Sequence, state: LayerState, valid: Valid, papers_cell: Callable = _run
) -> tuple[Sequence, LayerState]:
    """Runs one entry over the steps as given. A padded step outputs 0 and leaves the state alone.

    Args:
      papers_cell: runs a layer that has the paper's equations. The default has only gradients.
    """
    x = jnp.where(valid[..., None], x, 0)
    if has_the_papers_equations(layer):
        return papers_cell(LayerWeights(*layer[:3]), x, state, valid)
    signals, state = stepping.run(layer, x, state, valid)
    return signals["h"], state


def run_layers(
    layers: Layers,
    x: Sequence,
    state: State,
    valid: Valid,
    run_entry: RunEntry = lambda _, *arguments: run_layer(*arguments),
) -> Activity:
    """Returns every layer's outputs and final state. `run_entry` runs each entry."""
    final = list(state)

    def run(n: int, x: Sequence) -> Sequence:
        h, final[n] = run_entry(n, layers[n], x, state[n], valid)
        return h

    outputs = wiring.through(wiring.cells_of(layers), x, valid, run)
    return Activity(outputs, tuple(final))


run_compiled = jax.jit(run_layers)


def run_stack(layers: Layers, x: Sequence, state: State, valid: Valid) -> tuple[Sequence, State]:
    """Returns the last layer's outputs, and every layer's final state."""
    outputs, state = run_layers(layers, x, state, valid)
    return outputs[-1], state


def resumed(carried: State, continues: bool, start: State) -> State:
    """Returns the carried state if a batch continues the one before, or else `start`."""
    return jax.tree.map(lambda old, new: jnp.where(continues, old, new), carried, start)


def _first_layer_state(layer: LayerWeights, batch: int) -> LayerState:
    stored = (layer.start.h, layer.start.c) if layer.start else (0, 0)
    widths = layer.w_h.shape[-1], units_of(layer)
    h, c = (
        jnp.broadcast_to(jnp.asarray(part, jnp.float32), (batch, width))
        for part, width in zip(stored, widths, strict=True)
    )
    return LayerState(h, c)


def first_state(layers: Layers, batch: int, given: State | None = None) -> State:
    """Returns `given`, or else the layers' stored state, or else zero."""
    return given or tuple(_first_layer_state(layer, batch) for layer in layers)


def _signals(layer: LayerWeights, x: Sequence, state: LayerState, valid: Valid) -> LayerSignals:
    if has_the_papers_equations(layer):
        h, _, (before, (f, i, g, _), _) = forward(LayerWeights(*layer[:3]), x, state, valid)
        z = x @ layer.w_x.T + before.h @ layer.w_h.T + layer.bias[None, None]
        return LayerSignals(x, z, f * before.c + i * g, h)
    named, _ = stepping.run(layer, x, state, valid)
    z = jnp.concatenate([named.pop(part.name) for part in layer.cell.definition.biased], -1)
    inner: dict[str, Array] = {name: named[name] for name in ("z_n", "m") if name in named}
    return LayerSignals(x, z, named["c"], named["h"], inner)


@jax.jit
def record_signals(
    layers: Layers, x: Sequence, valid: Valid, start: State | None = None
) -> tuple[LayerSignals, ...]:
    """Returns every entry's signals from its first state, in full float32 on any device."""
    signals, state = [], first_state(layers, x.shape[1], start)

    def run(n: int, x: Sequence) -> Sequence:
        signals.append(_signals(layers[n], x, state[n], valid))
        return signals[-1].h

    with full_float32():
        wiring.through(wiring.cells_of(layers), jnp.where(valid[..., None], x, 0), valid, run)
    return tuple(signals)
