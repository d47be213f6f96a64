"""A network in words: its formats, narrow matrices and activation tables."""

import dataclasses
import functools
from typing import Any

import numpy as np

from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.nn.network.graph import Graph

INPUT = ""  # The signal of the network's inputs. No block has this name.


@dataclasses.dataclass(frozen=True, eq=False)
class NarrowMatrix:
    """The weights that each row stores, as (rows, keep), and their columns.

    A weight w of row r stands for w * scales[r] / 2^frac. The bias is in its sums' format.
    """

    weights: np.ndarray
    columns: np.ndarray
    width: int
    bits: int
    scales: np.ndarray
    frac: int
    operand_frac: int
    bias: np.ndarray | None

    @property
    def gaps(self) -> np.ndarray:
        """The number of columns that are left out before each weight."""
        return np.diff(self.columns, axis=1, prepend=-1) - 1

    @functools.cached_property
    def dense(self) -> np.ndarray:
        """The weights in their columns, with zeros between them."""
        matrix = np.zeros((len(self.weights), self.width), np.int64)
        np.put_along_axis(matrix, self.columns, self.weights, 1)
        return matrix


@dataclasses.dataclass(frozen=True, eq=False)
class Lookup:
    """Equal segments of 2^segment_shift words about 0, with y = round(a * v, shift) + b in each."""

    a: np.ndarray
    b: np.ndarray
    segment_shift: int
    shift: int
    frac: int  # Of v.


@dataclasses.dataclass(frozen=True)
class Modes:
    """Where an engine's arithmetic is the paper's. By default it is nowhere."""

    fits_products: bool = False  # A row's products and sums are each rounded and fitted to a word.
    floors: bool = False
    wraps: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class QuantisedNetwork:
    """All that decides a network's words.

    Attributes:
      bits: of every value. A matrix's operands are narrowed to `activation_bits`.
      formats: the fraction bits of each signal.
      tables: by the signals that they make.
    """

    graph: Graph
    bits: int
    activation_bits: int
    formats: dict[str, int]
    matrices: dict[str, NarrowMatrix]
    tables: dict[str, Lookup]
    modes: Modes = dataclasses.field(default_factory=Modes)

    def to_words(self, values: Any, signal: str = INPUT) -> np.ndarray:
        """Returns real numbers as words of a signal, by default the input."""
        return np.asarray(Arithmetic.of(self.bits).to_words(values, self.formats[signal]))
