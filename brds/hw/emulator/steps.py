"""One layer of the accelerator, in integer operations only, with the batch as the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from brds.hw.arithmetic.activations import look_up
from brds.hw.arithmetic.datapath import Datapath
from brds.hw.arithmetic.fixed_point import Fitted
from brds.hw.design import narrowing
from brds.hw.design.layer import Layer
from brds.hw.design.signal_graph import SLOTS, SWEEP_PREFIXES
from brds.hw.emulator.decoding import Decoded
from brds.hw.emulator.lanes import Signals, plain
from brds.hw.emulator.products import STEPS_AHEAD
from brds.hw.memory import ceil_div
from brds.nn.weights import LayerState
from brds.support.xla import materialised

# The signals that it leaves unused are compiled away.
Observer = Callable[[Signals, Bool[Array, "batch"]], Any]

_MUCH_USED = "c", "h", "wide_h"  # XLA would compute them again for each use, as it would z.


class _Value(NamedTuple):
    word: Array
    format: str


class _Words:
    """`kinds.Ops` for one step: the Gate module for its sums, and the Function module."""

    def __init__(self, datapath: Datapath, decoded: Decoded, x: list[Any]) -> None:
        self._datapath, self._arithmetic, self._decoded = datapath, datapath.cell, decoded
        self._layer, self._graph, self._x = decoded.layer, decoded.layer.geometry.graph, x
        self.signals: Signals = {}

    def _signal(self, name: str, result: Fitted, format: str) -> _Value:
        if name in _MUCH_USED:
            result = result._replace(word=materialised(result.word))
        self.signals[name] = result
        return _Value(result.word, format)

    def sums(self, sweep: int, operand: _Value) -> list[_Value]:
        """Runs the Gate module for a sweep, and adds up the pieces of each sum."""
        layer, format = self._layer, self._graph.sweep_formats(sweep)[2]
        found = self._decoded.gates[sweep].signals(self._arithmetic, self._x[sweep], operand.word)
        self.signals |= {SWEEP_PREFIXES[sweep] + name: signal for name, signal in found.items()}
        z = materialised(found["z"].word)
        self.signals[f"{SWEEP_PREFIXES[sweep]}z"] = found["z"]._replace(word=z)
        names = [self._graph.widened(s.name) for s in layer.cell.definition.sweeps[sweep].sums]
        count = len(names) if self._datapath.is_exact else SLOTS
        parts = [_Value(slot, format) for slot in jnp.split(z, count)]
        if len(names) == count:
            return [
                self._signal(n, plain(p.word), format) for n, p in zip(names, parts, strict=True)
            ]
        if len(names) == 1:
            parts = list(map(self.add, ("pair_0", "pair_1"), parts[::2], parts[1::2]))
        return list(map(self.add, names, parts[::2], parts[1::2]))

    def activate(self, name: str, table: str, value: _Value) -> _Value:
        """Looks a value up in one of the layer's tables."""
        coefficients, frac = self._layer.tables[table], getattr(self._layer.frac, value.format)
        clamped, segment, output = look_up(self._arithmetic, coefficients, value.word, frac)
        self.signals |= {f"{name}_input": clamped, f"{name}_segment": plain(segment)}
        return self._signal(name, output, self._graph.tables[table].result)

    def mul(self, name: str, a: _Value, b: _Value, format: str) -> _Value:
        """Returns a * b, rounded and fitted to `format`."""
        shift = self._layer.frac.shift(a.format, b.format, format)
        return self._signal(name, self._arithmetic.mul(a.word, b.word, shift), format)

    def add(self, name: str, a: _Value, b: _Value) -> _Value:
        """Returns a + b, fitted to a word."""
        return self._signal(name, self._arithmetic.add(a.word, b.word), a.format)

    def one_minus(self, name: str, gate: _Value) -> _Value:
        """Returns 1 - gate, fitted to a word."""
        # -u is ~u + 1, which cannot overflow on its way to the adder.
        more_than_one = jnp.full_like(gate.word, (jnp.int32(1) << self._layer.frac.gate) + 1)
        return self._signal(name, self._arithmetic.add(more_than_one, ~gate.word), gate.format)

    def narrow(self, name: str, value: _Value) -> _Value:
        """Rounds a wide h or m to the nearest word of the activations, and saturates it."""
        narrow, shift = self._datapath.activations, self._layer.frac.narrowing(value.format)
        last_dropped = (value.word >> (shift - 1)) & jnp.minimum(shift, 1)
        result = narrow.fit((value.word >> shift) + last_dropped)
        return self._signal(name, result, narrowing.NARROW[value.format])

    def carried(self, c: _Value) -> _Value:
        """Returns the last step's c, clipped if the cell has a limit."""
        if self._layer.cell.cell_clip is None:
            return c
        limit = self._arithmetic.to_words(
            jnp.float32(self._layer.cell.cell_clip), self._layer.frac.c
        )
        return c._replace(word=jnp.clip(c.word, -limit, limit))


def _step(ops: _Words, layer: Layer, old: LayerState) -> Signals:
    """Returns one step's signals, and as "sums" a word for each of the float layer's biases."""
    kind = layer.cell.definition
    state = _Value(old.h, "h"), _Value(old.c, "c")
    _, c = narrowing.step(kind, ops, *state) if layer.geometry.is_exact else kind.step(ops, *state)
    sums = jnp.concatenate([ops.signals[part.name].word for part in kind.biased])
    return {"c": plain(c.word), "sums": plain(sums)} | ops.signals


def in_stretches(steps: Array, count: int) -> Array:
    """Reshapes (time, ...) to (count, time of a stretch, ...), padding the end with zeros."""
    spare = [(0, -len(steps) % count)] + [(0, 0)] * (steps.ndim - 1)
    return jnp.pad(steps, spare).reshape(count, ceil_div(len(steps), count), *steps.shape[1:])


def _in_blocks(
    run: Callable[[LayerState, Any], tuple[LayerState, Any]],
    first: LayerState,
    x: Array,
    valid: Array,
) -> tuple[LayerState, Any]:
    """Runs the steps in equal blocks, so that what a gate computes ahead stays in cache."""
    steps, count = len(x), max(1, ceil_div(len(x), STEPS_AHEAD))
    last, seen = lax.scan(run, first, (in_stretches(x, count), in_stretches(valid, count)))
    return last, jax.tree.map(lambda part: lax.collapse(part, 0, 2)[:steps], seen)


def run_layer(
    datapath: Datapath,
    decoded: Decoded,
    x: Int32[Array, "time batch X"],
    state: LayerState,
    valid: Bool[Array, "time batch"],
    observe: Observer,
) -> tuple[Any, LayerState]:
    """Runs the steps of `x`. Returns what `observe` makes of each, stacked, and the last state.

    Where `valid` is False the state stands still.
    """

    def step(old: LayerState, inputs: tuple[Array, list[Any], Array]) -> tuple[LayerState, Any]:
        x, ahead, live = inputs
        x = materialised(x.T)  # XLA takes several times as long to transpose all steps at once.
        ahead = [x if early is None else early for early in ahead]
        signals = {"x": plain(x), "h_before": plain(old.h), "c_before": plain(old.c)}
        signals |= _step(_Words(datapath, decoded, ahead), decoded.layer, old)
        new = LayerState(
            jnp.where(live[None], signals["h"].word, old.h),
            jnp.where(live[None], signals["c"].word, old.c),
        )
        return new, observe(signals, live)

    def run(old: LayerState, inputs: tuple[Array, Array]) -> tuple[LayerState, Any]:
        x, live = inputs
        ahead = [gate.ahead and gate.ahead(datapath.cell, x) for gate in decoded.gates]
        return lax.scan(step, old, (x, ahead, live))

    first = LayerState(state.h.T, state.c.T)
    if decoded.gates[0].ahead:
        last, seen = _in_blocks(run, first, x, valid)
    else:
        last, seen = run(first, (x, valid))
    return seen, LayerState(last.h.T, last.c.T)


def words(*names: str) -> Observer:
    """Returns an observer of the named signals as (row or unit, batch), with 0 at padding."""
    return lambda signals, live: tuple(
        jnp.where(live[None], signals[name].word, 0) for name in names
    )


def batch_first(stacked: tuple[Array, ...]) -> tuple[Array, ...]:
    """Transposes what `words` observed to (time, batch, row or unit)."""
    return tuple(part.swapaxes(1, 2) for part in stacked)
