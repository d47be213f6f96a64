"""A network's operations in fixed point, as the engine's five.

Every choice of a shift or a constant is made here, so the emulator and the program share it.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from brds.hw.network.quantised import QuantisedNetwork
from brds.nn.network.ops import Step

MOST_SHIFT = 62


@dataclasses.dataclass(frozen=True)
class Fixed:
    """Words, or in a program their addresses, of which v stands for v / 2^frac."""

    words: np.ndarray
    frac: int

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its words."""
        return self.words.shape

    def __getitem__(self, index: Any) -> "Fixed":
        return Fixed(self.words[index], self.frac)


@functools.cache
def as_constant(factor: float, bits: int) -> tuple[int, int]:
    """Returns the word and the least shift for which word / 2^shift is nearest to `factor`."""
    most = 1 << (bits - 2)
    shift = min(max(bits - 2 - math.frexp(factor)[1], 0), MOST_SHIFT)
    word = min(max(round(math.ldexp(factor, shift)), -most), most)
    while shift and not word % 2:
        word, shift = word // 2, shift - 1
    return word, shift


class FixedOps(abc.ABC):
    """`Ops` on `Fixed` values. A subclass gives the engine's operations on their words."""

    def __init__(self, network: QuantisedNetwork) -> None:
        self.network, self._formats = network, network.formats

    @abc.abstractmethod
    def _take(self, parts: Sequence[np.ndarray], numbers: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _constant(self, words: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _affine(self, a: np.ndarray, constant: int, shift: int, b: np.ndarray | None) -> np.ndarray:
        """Returns round(a * constant, shift) + b."""

    @abc.abstractmethod
    def _product(self, a: np.ndarray, b: np.ndarray, shift: int) -> np.ndarray: ...

    @abc.abstractmethod
    def _maximum(self, a: np.ndarray, b: np.ndarray | None) -> np.ndarray: ...

    @abc.abstractmethod
    def _table(self, signal: str, a: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _matrix(
        self, name: str, x: np.ndarray, narrowing: tuple[int, int], shift: int, rectified: bool
    ) -> np.ndarray:
        """Returns a matrix's results. `narrowing` is the constant and shift of its operands."""

    @abc.abstractmethod
    def _reduce(self, x: np.ndarray, each_term: tuple[int, int] | None) -> np.ndarray:
        """Returns the sum in order, given each term's constant and shift, or else the maximum."""

    @abc.abstractmethod
    def _scan(
        self,
        step: Step,
        start: Sequence[Fixed],
        x: Fixed,
        prepare: Callable[[Fixed], Fixed],
        state: str | None,
    ) -> Sequence[np.ndarray]: ...

    def _scaling(self, value: Fixed, frac: int, factor: float = 1) -> tuple[int, int]:
        return as_constant(math.ldexp(factor, frac - value.frac), self.network.bits)

    def _in(self, frac: int, value: Fixed) -> Fixed:
        """Returns a value in another format."""
        if value.frac == frac:
            return value
        return Fixed(self._affine(value.words, *self._scaling(value, frac), None), frac)

    def take(self, parts: Sequence[Fixed], numbers: np.ndarray) -> Fixed:
        """Returns the values with these numbers, in the coarsest format of `parts`."""
        frac = min(part.frac for part in parts)
        return Fixed(self._take([self._in(frac, part).words for part in parts], numbers), frac)

    def constant(self, values: np.ndarray, signal: str) -> Fixed:
        """Returns a vector as one position."""
        return Fixed(self._constant(self.network.to_words(values, signal)), self._formats[signal])

    def linear(self, matrix: str, x: Fixed, signal: str, rectified: bool = False) -> Fixed:
        """Returns W x + bias at each position."""
        own, frac = self.network.matrices[matrix], self._formats[signal]
        shift = min(own.operand_frac + own.frac - frac, MOST_SHIFT)
        narrowing = self._scaling(x, own.operand_frac)
        return Fixed(self._matrix(matrix, x.words, narrowing, shift, rectified), frac)

    def activate(self, function: Callable[[Any], Any], x: Fixed, signal: str) -> Fixed:
        """Returns function(x)."""
        words = self._in(self.network.tables[signal].frac, x).words
        return Fixed(self._table(signal, words), self._formats[signal])

    def add(self, a: Fixed, b: Fixed, signal: str, factor: float = 1) -> Fixed:
        """Returns factor * a + b."""
        frac = self._formats[signal]
        addend = self._in(frac, b).words
        return Fixed(self._affine(a.words, *self._scaling(a, frac, factor), addend), frac)

    def multiply(self, a: Fixed, b: Fixed, signal: str) -> Fixed:
        """Returns a * b."""
        frac = min(self._formats[signal], a.frac + b.frac)
        return Fixed(self._product(a.words, b.words, min(a.frac + b.frac - frac, MOST_SHIFT)), frac)

    def maximum(self, a: Fixed, b: Fixed | None = None) -> Fixed:
        """Returns the larger of a and b, or of a and 0."""
        if b is None:
            return Fixed(self._maximum(a.words, None), a.frac)
        frac = min(a.frac, b.frac)
        return Fixed(self._maximum(self._in(frac, a).words, self._in(frac, b).words), frac)

    def largest(self, x: Fixed) -> Fixed:
        """Returns the maximum over the first axis."""
        return Fixed(self._reduce(x.words, None), x.frac)

    def total(self, x: Fixed, signal: str, factor: float = 1) -> Fixed:
        """Returns `factor` times the sum over the first axis."""
        frac = self._formats[signal]
        return Fixed(self._reduce(x.words, self._scaling(x, frac, factor)), frac)

    def scan(
        self,
        step: Step,
        start: Sequence[Fixed],
        signals: Sequence[str],
        x: Fixed,
        prepare: Callable[[Fixed], Fixed],
        state: str | None,
    ) -> Sequence[Fixed]:
        """Returns what is carried after each position of prepare(x)."""
        fracs = [self._formats[signal] for signal in signals]

        def in_format(carried: Sequence[Fixed], one: Fixed) -> Sequence[Fixed]:
            return list(map(self._in, fracs, step(carried, one)))

        each = self._scan(in_format, list(map(self._in, fracs, start)), x, prepare, state)
        return list(map(Fixed, each, fracs))
