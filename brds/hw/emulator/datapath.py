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
from brds.hw.design.outline import SLOTS, SWEEP_PREFIXES, outline_of
from brds.nn.weights import LayerState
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


def _decode(layer: Layer, sweep: int, side: str) -> _MultArray:
    geometry, shape = layer.geometry, layer.geometry.sweeps[sweep]
    weights = memories.unpack(getattr(layer, f"w{side}"), geometry)[sweep]
    columns = memories.to_columns(memories.unpack(getattr(layer, f"ad{side}"), geometry)[sweep])
    # Unused lanes can count past the row's end. Their weight is 0, so any operand will do.
    columns = jnp.minimum(columns, shape.widths[side] - 1)
    by_pass = (shape.passes, geometry.lanes(side), -1)
    return _MultArray(weights.T.reshape(by_pass), columns.T.reshape(by_pass))


def _fetch(vector: Int32[Array, "width batch"], columns: Int32[Array, "rows"]) -> Array:
    return vector.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _gate(
    arithmetic: Arithmetic,
    layer: Layer,
    sweep: int,
    arrays: dict[str, _MultArray],
    x: Array,
    h: Array,
) -> Signals:
    """The Gate module: two Mult Arrays, the three-input tree, the accumulator and the bias."""
    shift_h = layer.frac.shift(*outline_of(layer.cell).sweep_formats(sweep))
    inputs = {"x": (x, layer.frac.shift("x", "wx", "z")), "h": (h, shift_h)}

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

    bias = memories.unpack(layer.b, layer.geometry, biases=True)[sweep]
    total, signals = lax.scan(one_pass, jnp.zeros((len(bias), x.shape[1]), jnp.int32), arrays)
    return signals | {"bias": _plain(bias), "z": arithmetic.add(total, bias)}


class _Value(NamedTuple):
    word: Array
    format: str


class _Words:
    """`kinds.Units` for one step: the Gate module for its sums, and the Function module."""

    def __init__(
        self, arithmetic: Arithmetic, layer: Layer, arrays: list[dict[str, _MultArray]], x: Array
    ) -> None:
        self._arithmetic, self._layer, self._arrays, self._x = arithmetic, layer, arrays, x
        self._outline = outline_of(layer.cell)
        self.signals: Signals = {}

    def _signal(self, name: str, result: Fitted, format: str) -> _Value:
        self.signals[name] = result
        return _Value(result.word, format)

    def sums(self, sweep: int, operand: _Value) -> list[_Value]:
        layer, format = self._layer, self._outline.sweep_formats(sweep)[2]
        found = _gate(self._arithmetic, layer, sweep, self._arrays[sweep], self._x, operand.word)
        self.signals |= {SWEEP_PREFIXES[sweep] + name: signal for name, signal in found.items()}
        # Otherwise XLA recomputes the whole adder tree for each use of z.
        parts = [_Value(slot, format) for slot in jnp.split(materialised(found["z"].word), SLOTS)]
        names = [part.name for part in layer.cell.definition.sweeps[sweep].sums]
        if len(names) == SLOTS:
            return [
                self._signal(n, _plain(p.word), format) for n, p in zip(names, parts, strict=True)
            ]
        if len(names) == 1:
            parts = list(map(self.add, ("pair_0", "pair_1"), parts[::2], parts[1::2]))
        return list(map(self.add, names, parts[::2], parts[1::2]))

    def activate(self, name: str, table: str, value: _Value) -> _Value:
        coefficients, frac = self._layer.tables[table], getattr(self._layer.frac, value.format)
        clamped, segment, output = look_up(self._arithmetic, coefficients, value.word, frac)
        self.signals |= {f"{name}_input": clamped, f"{name}_segment": _plain(segment)}
        return self._signal(name, output, self._outline.tables[table].result)

    def mul(self, name: str, a: _Value, b: _Value, format: str) -> _Value:
        shift = self._layer.frac.shift(a.format, b.format, format)
        return self._signal(name, self._arithmetic.mul(a.word, b.word, shift), format)

    def add(self, name: str, a: _Value, b: _Value) -> _Value:
        return self._signal(name, self._arithmetic.add(a.word, b.word), a.format)

    def one_minus(self, name: str, gate: _Value) -> _Value:
        # -u is ~u + 1, which cannot overflow on its way to the adder.
        more_than_one = jnp.full_like(gate.word, (jnp.int32(1) << self._layer.frac.gate) + 1)
        return self._signal(name, self._arithmetic.add(more_than_one, ~gate.word), gate.format)

    def carried(self, c: _Value) -> _Value:
        if self._layer.cell.cell_clip is None:
            return c
        limit = self._arithmetic.to_words(
            jnp.float32(self._layer.cell.cell_clip), self._layer.frac.c
        )
        return c._replace(word=jnp.clip(c.word, -limit, limit))


def _step(units: _Words, layer: Layer, old: LayerState) -> Signals:
    """Beside the hardware's own signals, "sums" has a word for each of the float layer's biases."""
    kind = layer.cell.definition
    kind.step(units, _Value(old.h, "h"), _Value(old.c, "c"))
    sums = jnp.concatenate([units.signals[part.name].word for part in kind.biased])
    return {"c": units.signals["h"], "sums": _plain(sums)} | units.signals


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
    sweeps = range(len(layer.geometry.sweeps))
    arrays = [{side: _decode(layer, sweep, side) for side in "xh"} for sweep in sweeps]

    def step(old: LayerState, inputs: tuple[Array, Array]) -> tuple[LayerState, Any]:
        x, live = inputs
        signals = {"x": _plain(x), "h_before": _plain(old.h), "c_before": _plain(old.c)}
        signals |= _step(_Words(arithmetic, layer, arrays, x), layer, old)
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
