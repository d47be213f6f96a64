"""One direction of an LSTM or a GRU, whose equations are those of `nn.kinds`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.nn.cells import Cell
from brds.nn.network.blocks.base import Block, block
from brds.nn.network.ops import Ops, Read, Step, Value, filled
from brds.nn.network.places import Places

_SUMS = "z"


@block
class Recurrent(Block):
    """It reads (steps, inputs), and gives h and then an LSTM's c, each as (steps, units).

    Its matrices are W_x, and the rows of W_h that each of the cell's sweeps needs.
    """

    cell: Cell
    stored: np.ndarray  # The first h and any c, as (parts, units).
    start: Places | None = None  # In their place, if the network computes them.
    carries_on: bool = False  # Each step of the network goes on from the one before.
    mask: Places | None = None  # As (steps, 1). Where it is 0 and not 1, the state stays as it is.

    @property
    def label(self) -> str:
        """Its kind, in words."""
        return self.cell.label

    @property
    def matrices(self) -> tuple[str, ...]:
        """The names of its matrices."""
        sweeps = "hm"[: len(self.cell.definition.sweeps)]
        return tuple(f"{self.name}.w_{operand}" for operand in f"x{sweeps}")

    @property
    def has_state(self) -> bool:
        """Whether it goes on from the step before."""
        return self.carries_on

    def read_places(self) -> Places:
        """Returns the places of its inputs, and of any first state and mask."""
        parts = self.reads, self.start, self.mask
        return np.concatenate([part for part in parts if part is not None], None)

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns the state after each of its steps."""
        signals = [f"{self.name}.{part}" for part in "hc"[: len(self.stored)]]
        if self.start is None:
            start = list(map(ops.constant, self.stored, signals))
        else:
            start = [read(part[None]) for part in self.start]

        def from_x(x: Value) -> Value:
            return ops.linear(self.matrices[0], x, f"{self.name}.{_SUMS}")

        def step(carried: Sequence[Value], sums: Value) -> Sequence[Value]:
            equations = self.cell.definition.step
            return equations(_CellOps(self, ops, sums), carried[0], carried[-1])[: len(carried)]

        state = self.name if self.carries_on else None
        if self.mask is None:
            return ops.scan(step, start, signals, read(self.reads), from_x, state)
        masked = _Masked(ops, self.name, signals, step, from_x)
        x = masked.beside(read(self.reads), read(self.mask))
        return ops.scan(masked.step, start, signals, x, masked.prepare, state)


def _joined(ops: Ops, a: Value, b: Value) -> Value:
    """Returns two values side by side."""
    size = a.shape[0] * a.shape[1]
    first = np.arange(size).reshape(a.shape[:2])
    return ops.take([a, b], np.column_stack([first, size + np.arange(len(first))]))


class _Masked(NamedTuple):
    """A recurrence that skips steps. Each step's mask goes along as one more column."""

    ops: Ops
    name: str
    signals: Sequence[str]
    plain_step: Step
    from_x: Callable[[Value], Value]

    def _one_minus(self, value: Value, signal: str) -> Value:
        ones = filled(self.ops, value.shape[:2], 1, signal)
        return self.ops.add(value, ones, signal, -1)

    def beside(self, x: Value, mask: Value) -> Value:
        """Returns x with 1 beside each skipped step. It is never past 0 or 1, even with noise."""
        skips = self._one_minus(self.ops.maximum(mask), f"{self.name}.mask")
        return _joined(self.ops, x, self.ops.maximum(skips))

    def prepare(self, x: Value) -> Value:
        """Returns W_x x with the mask beside it."""
        takes = self._one_minus(x[:, -1:], f"{self.name}.{_SUMS}")
        return _joined(self.ops, self.from_x(x[:, :-1]), takes)

    def step(self, carried: Sequence[Value], sums: Value) -> Sequence[Value]:
        """Returns the next state where the mask is 1, and the same state where it is 0."""
        ops, takes, each = self.ops, sums[:, -1:], np.zeros(carried[0].shape[:2], int)
        skips = self._one_minus(takes, f"{self.name}.mask")

        def mixed(new: Value, old: Value, signal: str) -> Value:
            taken = ops.multiply(new, ops.take([takes], each), signal)
            return ops.add(taken, ops.multiply(old, ops.take([skips], each), signal), signal)

        return list(map(mixed, self.plain_step(carried, sums[:, :-1]), carried, self.signals))


class _CellOps:
    """`kinds.Ops` for one step, given W_x x."""

    def __init__(self, layer: Recurrent, ops: Ops, from_x: Value) -> None:
        self._layer, self._ops, self._from_x = layer, ops, from_x
        self._units = layer.stored.shape[1]

    def _signal(self, name: str) -> str:
        return f"{self._layer.name}.{name}"

    def _gates(self, value: Value, first: Any, count: int = 1) -> Value:
        return value[:, first * self._units : (first + count) * self._units]

    def sums(self, sweep: int, operand: Value) -> Sequence[Value]:
        parts, signal = self._layer.cell.definition.sweeps[sweep].sums, self._signal(_SUMS)
        from_h = self._ops.linear(self._layer.matrices[1 + sweep], operand, signal)
        count = sum(part.x == part.h for part in parts)  # Those that have both sides are first.
        from_x = self._gates(self._from_x, parts[0].x, count)
        both = self._ops.add(self._gates(from_h, 0, count), from_x, signal)
        return [self._gates(both, n) for n in range(count)] + [
            self._gates(self._from_x, part.x) if part.h is None else self._gates(from_h, part.h)
            for part in parts[count:]
        ]

    def activate(self, name: str, table: str, value: Value) -> Value:
        return self._ops.activate(self._layer.cell.tables[table], value, self._signal(table))

    def mul(self, name: str, a: Value, b: Value, format: str) -> Value:
        return self._ops.multiply(a, b, self._signal(format))

    def add(self, name: str, a: Value, b: Value) -> Value:
        return self._ops.add(a, b, self._signal(name.partition("_")[0]))

    def one_minus(self, name: str, gate: Value) -> Value:
        signal = self._signal(name)
        return self._ops.add(gate, filled(self._ops, (1, self._units), 1, signal), signal, -1)

    def carried(self, c: Value) -> Value:
        assert self._layer.cell.cell_clip is None  # No format that is lifted has one.
        return c
