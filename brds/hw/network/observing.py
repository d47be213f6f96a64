"""Measuring a network's signals in floating point, for their formats and for rounding."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from brds.hw.network.quantised import INPUT
from brds.nn.network import arrays
from brds.nn.network.arrays import State
from brds.nn.network.floats import FloatOps
from brds.nn.network.graph import Network
from brds.nn.network.ops import Step, Value

_MOST_VALUES = 2**23  # Of a batch.
_WAITING_ROWS = 512
_SAMPLES_A_CALL, _MOST_SAMPLES = 4096, 2**16


class Operands:
    """The sums from which the moments of a matrix's inputs follow, and their peak."""

    def __init__(self, signal: str, width: int) -> None:
        self.signal, self.peak = signal, 0.0  # The signal is that of the matrix's results.
        self._count, self._sum, self._squares = 0, np.zeros(width), np.zeros((width, width))
        self._waiting: list[np.ndarray] = []

    def add(self, x: np.ndarray) -> None:
        """Takes in a value. Small ones wait, to be added together."""
        self._waiting.append(np.moveaxis(x, 1, -1).reshape(-1, x.shape[1]))
        if len(self._waiting) * len(self._waiting[-1]) >= _WAITING_ROWS:
            self.settle()

    def settle(self) -> None:
        """Adds those that wait."""
        rows = np.concatenate([np.zeros((0, len(self._sum))), *self._waiting])
        self._count, self._sum, self._waiting = self._count + len(rows), self._sum + rows.sum(0), []
        self._squares += rows.T @ rows
        self.peak = max(self.peak, float(np.abs(rows).max(initial=0)))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean and the covariance."""
        mean = self._sum / self._count
        return mean, self._squares / self._count - np.outer(mean, mean)


@dataclasses.dataclass
class Observed:
    """What a network did on some inputs.

    Attributes:
      peaks: each signal's largest magnitude.
      functions, arguments: those of each signal that an activation makes.
      carried: the signals that a recurrence carries, which may grow in a longer run.
    """

    peaks: dict[str, float] = dataclasses.field(default_factory=dict)
    operands: dict[str, Operands] = dataclasses.field(default_factory=dict)
    functions: dict[str, Callable[[Any], Any]] = dataclasses.field(default_factory=dict)
    arguments: dict[str, list[np.ndarray]] = dataclasses.field(default_factory=dict)
    carried: set[str] = dataclasses.field(default_factory=set)

    def samples(self, signal: str) -> np.ndarray:
        """Returns some of an activation's arguments."""
        found = np.concatenate(self.arguments[signal], dtype=np.float64)
        return np.random.default_rng(0).choice(found, min(len(found), _MOST_SAMPLES), replace=False)


class _Observer(FloatOps):
    def __init__(
        self, network: Network, state: State, found: Observed, rng: np.random.Generator
    ) -> None:
        super().__init__(network.matrices, state, np.zeros(1, bool))
        self._found, self._rng = found, rng

    def made(self, signal: str, value: Value) -> Value:
        peak = max(float(value.max()), -float(value.min()))
        self._found.peaks[signal] = max(peak, self._found.peaks.get(signal, 0))
        return value

    def linear(self, matrix: str, x: Value, signal: str, rectified: bool = False) -> Value:
        if matrix not in self._found.operands:
            self._found.operands[matrix] = Operands(signal, x.shape[1])
        self._found.operands[matrix].add(x)
        return super().linear(matrix, x, signal, rectified)

    def activate(self, function: Callable[[Any], Any], x: Value, signal: str) -> Value:
        some = x.ravel()
        if len(some) > _SAMPLES_A_CALL:
            some = some[self._rng.integers(len(some), size=_SAMPLES_A_CALL)]
        self._found.functions[signal] = function
        self._found.arguments.setdefault(signal, []).append(some)
        return super().activate(function, x, signal)

    def add(self, a: Value, b: Value, signal: str, factor: float = 1) -> Value:
        return super().add(a, self.made(signal, b), signal, factor)  # It is put in this format.

    def total(self, x: Value, signal: str, factor: float = 1) -> Value:
        self.made(signal, factor * x.cumsum(0))
        return super().total(x, signal, factor)

    def scan(
        self,
        step: Step,
        start: Sequence[Value],
        signals: Sequence[str],
        x: Value,
        prepare: Callable[[Value], Value],
        state: str | None,
    ) -> Sequence[Value]:
        self._found.carried |= set(signals if state else ())
        return super().scan(step, start, signals, x, prepare, state)


def _batches(sequences: Sequence[np.ndarray], most_frames: int) -> Iterator[list[np.ndarray]]:
    """Yields sequences from the longest down, in batches that have at most `most_frames`."""
    left = sorted(sequences, key=len, reverse=True)
    while left:
        size = max(1, most_frames // len(left[0]))
        yield left[:size]
        del left[:size]


def observe(network: Network, sequences: Sequence[np.ndarray]) -> Observed:
    """Returns what a network does on sequences of (time, inputs).

    None of them is padded: each leaves its batch where it ends, and the others go on.
    """
    found, rng = Observed(), np.random.default_rng(0)
    for batch in _batches(sequences, _MOST_VALUES // network.graph.values):
        state: State = {}
        for first, stop in itertools.pairwise(sorted({0, *map(len, batch)})):
            x = np.stack([one[first:stop] for one in batch if len(one) >= stop], 1)
            state = {name: [part[..., : x.shape[1]] for part in own] for name, own in state.items()}
            ops = _Observer(network, state, found, rng)
            network.graph.run(ops, ops.made(INPUT, arrays.from_frames(np.float32(x))))
            state = ops.state
    for operands in found.operands.values():
        operands.settle()
    for signal in found.arguments:
        found.arguments[signal] = [found.samples(signal)]
    return found
