"""A network's words, exactly as the engine gives them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.hw.network.fixed import Fixed, FixedOps
from brds.hw.network.quantised import INPUT, QuantisedNetwork
from brds.nn.network import arrays, batches
from brds.nn.network.arrays import State
from brds.nn.network.ops import Step


def _clamped(exact: np.ndarray, bits: int) -> np.ndarray:
    return np.minimum(np.maximum(exact, -1 << (bits - 1)), (1 << (bits - 1)) - 1)


class _Words(FixedOps):
    """It holds words in int64, with all steps at once but for those of a recurrence."""

    def __init__(self, network: QuantisedNetwork, state: State) -> None:
        super().__init__(network)
        self.state, self._bits = dict(state), network.bits
        # No sum reaches 2^53, so float64 is exact, and its products are far quicker.
        self._dense = {name: np.float64(own.dense) for name, own in network.matrices.items()}

    def _rounded(self, exact: np.ndarray, shift: int) -> np.ndarray:
        if not shift:
            return exact
        return (exact if self.network.modes.floors else exact + (1 << shift >> 1)) >> shift

    def _fitted(self, exact: np.ndarray) -> np.ndarray:
        spare = 64 - self._bits
        return exact << spare >> spare if self.network.modes.wraps else _clamped(exact, self._bits)

    def _take(self, parts: Sequence[np.ndarray], numbers: np.ndarray) -> np.ndarray:
        return np.asarray(arrays.take(parts, numbers))

    def _constant(self, words: np.ndarray) -> np.ndarray:
        return words.astype(np.int64)[None, :, None, None]

    def _affine(self, a: np.ndarray, constant: int, shift: int, b: np.ndarray | None) -> np.ndarray:
        term = self._rounded(a if constant == 1 else a * constant, shift)
        return self._fitted(term if b is None else term + b)

    def _product(self, a: np.ndarray, b: np.ndarray, shift: int) -> np.ndarray:
        return self._fitted(self._rounded(a * b, shift))

    def _maximum(self, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        return np.maximum(a, 0 if b is None else b)

    def _table(self, signal: str, a: np.ndarray) -> np.ndarray:
        table = self.network.tables[signal]
        half = len(table.a) // 2
        held = _clamped(a, half.bit_length() + table.segment_shift)
        segment = (held >> table.segment_shift) + half
        sloped = self._rounded(table.a[segment] * held, table.shift)
        return self._fitted(sloped + table.b[segment])

    def _matrix(
        self, name: str, x: np.ndarray, narrowing: tuple[int, int], shift: int, rectified: bool
    ) -> np.ndarray:
        matrix, (count, width, *steps) = self.network.matrices[name], x.shape
        narrowed = self._rounded(x * narrowing[0], narrowing[1])
        operands = _clamped(narrowed, self.network.activation_bits).reshape(count, width, -1)
        if self.network.modes.fits_products:
            z = np.zeros((count, len(matrix.scales), operands.shape[2]), np.int64)
            for weights, column in zip(matrix.dense.T, operands.swapaxes(0, 1), strict=True):
                product = self._rounded(weights[:, None] * column[:, None], shift)
                z = self._fitted(z + self._fitted(product))
        else:
            sums = self._dense[name] @ operands.astype(np.float64)
            z = self._rounded(sums.astype(np.int64) * matrix.scales[:, None], shift)
        z = self._fitted(z if matrix.bias is None else z + matrix.bias[:, None])
        return (np.maximum(z, 0) if rectified else z).reshape(count, -1, *steps)

    def _reduce(self, x: np.ndarray, each_term: tuple[int, int] | None) -> np.ndarray:
        if each_term is None:
            return x.max(0)
        total = np.zeros_like(x[0])
        for term in x:
            total = self._affine(term, *each_term, total)
        return total

    def _scan(
        self,
        step: Step,
        start: Sequence[Fixed],
        x: Fixed,
        prepare: Callable[[Fixed], Fixed],
        state: str | None,
    ) -> Sequence[np.ndarray]:
        x, fracs = prepare(x), [part.frac for part in start]

        def on_words(carried: Sequence[Any], one: Any) -> Sequence[Any]:
            return [new.words for new in step(list(map(Fixed, carried, fracs)), Fixed(one, x.frac))]

        first = self.state[state] if state in self.state else [part.words for part in start]
        last, each = arrays.scan(on_words, first, x.words, state is not None)
        if state is not None:
            self.state[state] = last
        return each


class Advanced(NamedTuple):
    """What some frames give."""

    outputs: Fixed
    sources: dict[int, Fixed]
    state: State


def advance(network: QuantisedNetwork, x: np.ndarray, state: State) -> Advanced:
    """Runs input words of (time, batch, inputs) from a state, which is empty at first."""
    ops, words = _Words(network, state), arrays.from_frames(x.astype(np.int64))
    return Advanced(*network.graph.run(ops, Fixed(words, network.formats[INPUT])), ops.state)


def output_frac(network: QuantisedNetwork) -> int:
    """Returns the fraction bits of the network's outputs."""
    return advance(network, np.zeros((1, 1, network.graph.inputs), int), {}).outputs.frac


def run(network: QuantisedNetwork, sequences: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Returns the output words for each sequence of input words. Both are (time, width)."""

    def frames(x: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        outputs, _, state = advance(network, x, state)
        return arrays.to_frames(outputs.words).astype(np.int32), state

    return batches.run(network.graph, sequences, frames)


def run_floats(network: QuantisedNetwork, sequences: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Returns the numbers that the outputs stand for, given real inputs."""
    frac, words = output_frac(network), list(map(network.to_words, sequences))
    return [np.ldexp(y, -frac) for y in run(network, words)]
