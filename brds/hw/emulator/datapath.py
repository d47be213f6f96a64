"""One layer of the accelerator, in integer operations only.

All rows are computed at once, since the engines do not affect each other. The batch is the last
axis and the lanes are unrolled, so that XLA fuses a pass into one vectorised loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from brds.hw.arithmetic.activations import look_up
from brds.hw.arithmetic.fixed_point import Arithmetic, Fitted
from brds.hw.design import memories
from brds.hw.design.accelerator import Layer
from brds.nn.weights import GATES, LayerState
from brds.support.xla import materialised

# Every word of a step, by name, as ([pass, [lane,]] row or unit, batch). Those that an observer
# leaves unused are compiled away.
Signals = dict[str, Fitted]
Observer = Callable[[Signals, Bool[Array, "batch"]], Any]


class _MultArray(NamedTuple):
    """What one array's lanes are given, as (pass, lane, row)."""

    weights: Array
    columns: Array


def _plain(word: Array) -> Fitted:
    return Fitted(word, jnp.zeros(word.shape, bool))


def _stack(lanes: list[Fitted]) -> Fitted:
    return Fitted(*(jnp.stack(parts) for parts in zip(*lanes, strict=True)))


def _decode(layer: Layer, side: str) -> _MultArray:
    geometry = layer.geometry
    weights = memories.unpack(getattr(layer, f"w{side}"), geometry)
    columns = memories.to_columns(memories.unpack(getattr(layer, f"ad{side}"), geometry))
    # Unused lanes can count past the row's end. Their weight is 0, so any operand will do.
    columns = jnp.minimum(columns, geometry.width(side) - 1)
    shape = (geometry.passes, geometry.lanes(side), -1)
    return _MultArray(weights.T.reshape(shape), columns.T.reshape(shape))


def _fetch(vector: Int32[Array, "width batch"], columns: Int32[Array, "rows"]) -> Array:
    return vector.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _gate(
    arithmetic: Arithmetic, layer: Layer, arrays: dict[str, _MultArray], x: Array, h: Array
) -> Signals:
    """The Gate module: two Mult Arrays, the three-input tree, the accumulator and the bias."""
    frac = layer.frac
    inputs = {"x": (x, frac.x + frac.wx - frac.z), "h": (h, frac.h + frac.wh - frac.z)}

    def one_pass(total: Array, arrays: dict[str, _MultArray]) -> tuple[Array, Signals]:
        signals, level = {}, []
        for side, (vector, shift) in inputs.items():
            weights, columns = arrays[side]
            operands = [_fetch(vector, lane) for lane in columns]
            products = [
                arithmetic.mul(lane[:, None], operand, shift)
                for lane, operand in zip(weights, operands, strict=True)
            ]
            signals[f"column_{side}"] = _plain(columns[..., None])
            signals[f"weight_{side}"] = _plain(weights[..., None])
            signals[f"operand_{side}"] = _plain(jnp.stack(operands))
            signals[f"product_{side}"] = _stack(products)
            level += products
        depth = 0
        while len(level) > 1:
            groups = [[term.word for term in level[n : n + 3]] for n in range(0, len(level), 3)]
            level = [arithmetic.add(*group) if group[1:] else _plain(*group) for group in groups]
            depth += 1
            signals[f"tree_{depth}"] = _stack(level)
        signals["accumulator"] = arithmetic.add(total, level[0].word)
        return signals["accumulator"].word, signals

    bias = memories.unpack(layer.b, layer.geometry)
    total, signals = lax.scan(one_pass, jnp.zeros((len(bias), x.shape[1]), jnp.int32), arrays)
    return signals | {"bias": _plain(bias), "z": arithmetic.add(total, bias)}


def _function(arithmetic: Arithmetic, layer: Layer, z: Array, c: Array) -> Signals:
    """The Function module: the activations and equation 2."""
    frac, signals = layer.frac, {}

    def activate(name: str, table: str, words: Array, frac_in: int) -> Array:
        clamped, segment, output = look_up(arithmetic, layer.tables[table], words, frac_in)
        signals.update({f"{name}_input": clamped, f"{name}_segment": _plain(segment), name: output})
        return output.word

    f, i, g, o = (
        activate(gate, "tanh_z" if gate == "g" else "sigmoid", words, frac.z)
        for gate, words in zip(GATES, jnp.split(z, 4), strict=True)
    )
    signals["f_times_c"] = arithmetic.mul(f, c, frac.gate)
    signals["i_times_g"] = arithmetic.mul(i, g, 2 * frac.gate - frac.c)
    signals["c"] = arithmetic.add(signals["f_times_c"].word, signals["i_times_g"].word)
    tanh_c = activate("tanh_c", "tanh_c", signals["c"].word, frac.c)
    signals["h"] = arithmetic.mul(o, tanh_c, 2 * frac.gate - frac.h)
    return signals


def run_layer(
    arithmetic: Arithmetic,
    layer: Layer,
    x: Int32[Array, "time batch X"],
    state: LayerState,
    valid: Bool[Array, "time batch"],
    observe: Observer,
) -> tuple[Any, LayerState]:
    """Runs the steps of `x`. Returns what `observe` makes of each, stacked, and the last state.

    Where `valid` is False the state stands still.
    """
    arrays = {side: _decode(layer, side) for side in "xh"}

    def step(old: LayerState, inputs: tuple[Array, Array]) -> tuple[LayerState, Any]:
        x, live = inputs
        signals = {"x": _plain(x), "h_before": _plain(old.h), "c_before": _plain(old.c)}
        signals |= _gate(arithmetic, layer, arrays, x, old.h)
        # Otherwise XLA recomputes the whole adder tree for each use of z.
        signals |= _function(arithmetic, layer, materialised(signals["z"].word), old.c)
        new = LayerState(
            jnp.where(live[None], signals["h"].word, old.h),
            jnp.where(live[None], signals["c"].word, old.c),
        )
        return new, observe(signals, live)

    last, seen = lax.scan(step, LayerState(state.h.T, state.c.T), (x.transpose(0, 2, 1), valid))
    return seen, LayerState(last.h.T, last.c.T)


def words(*names: str) -> Observer:
    """An observer of the named signals as (row or unit, batch), 0 at padding."""
    return lambda signals, live: tuple(
        jnp.where(live[None], signals[name].word, 0) for name in names
    )


def batch_first(stacked: tuple[Array, ...]) -> tuple[Array, ...]:
    """What `words` observed, as (time, batch, row or unit)."""
    return tuple(part.swapaxes(1, 2) for part in stacked)
