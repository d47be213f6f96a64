"""The two datapaths, and the width of every word in each."""

import dataclasses
from typing import NamedTuple

import jax

from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.support.errors import BrdsError

PAPER, EXACT = "paper", "exact"
SCALE_BITS = 12  # Of the signed word that a side of a row is multiplied by.
MIN_WEIGHT_BITS, MAX_WEIGHT_BITS, MAX_ACTIVATION_BITS = 2, 16, 20
MOST_KEPT = 2**15  # Weights on one side of a row. Their scaled sum then fits 64 bits.
WEIGHT_FORMATS = "wx", "wh", "wp"  # In the order of a layer's matrices.
_ACTIVATION_FORMATS = "x", "h", "m"


class Widths(NamedTuple):
    """The bits of a weight, of x and h, and of all else: z, the gates, c and any head."""

    weights: int
    activations: int
    cell: int


class Format(NamedTuple):
    """A word v of `bits` bits stands for v / 2^frac."""

    bits: int
    frac: int

    @property
    def limit(self) -> float:
        """The largest magnitude that it holds."""
        return 2.0 ** (self.bits - 1 - self.frac)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Datapath:
    """The arithmetic that all of a design's layers share.

    The paper's datapath has one width, and rounds every product. The exact one has narrow x and h,
    gives each matrix a width of its own, and sums a row exactly before it scales and rounds it.
    """

    cell: Arithmetic
    activations: Arithmetic
    is_exact: bool = dataclasses.field(metadata={"static": True})
    # The bytes that hold an activation, on which alone the exact datapath's compilation depends.
    activation_bytes: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def paper(cls, bits: int, rounding: str = "floor", overflow: str = "saturate") -> "Datapath":
        """Returns the paper's datapath, in which every word has `bits`."""
        words = Arithmetic.of(bits, rounding, overflow)
        return cls(words, words, is_exact=False, activation_bytes=0)

    @classmethod
    def exact(
        cls,
        activation_bits: int,
        cell_bits: int,
        rounding: str = "floor",
        overflow: str = "saturate",
    ) -> "Datapath":
        """Returns the exact datapath. `rounding` and `overflow` are those of the cell and head."""
        if activation_bits > (most := min(cell_bits, MAX_ACTIVATION_BITS)):
            raise BrdsError(
                f"activations have {activation_bits} bits and the cell {cell_bits}; give "
                f"activations at most {most}"
            )
        cell = Arithmetic.of(cell_bits, rounding, overflow)
        activations = Arithmetic.of(activation_bits, "nearest", "saturate")
        return cls(cell, activations, is_exact=True, activation_bytes=-(-activation_bits // 8))

    @property
    def name(self) -> str:
        """Its name in the config and the manifest."""
        return EXACT if self.is_exact else PAPER

    def words_of(self, format: str) -> Arithmetic:
        """Returns the arithmetic of the words in one of a layer's named formats."""
        return self.activations if format in _ACTIVATION_FORMATS else self.cell
