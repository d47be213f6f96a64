"""What every kind of design says of its memories: their sizes, and their contents as bits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Int32


def ceil_div(a: int, b: int) -> int:
    """Returns a / b, rounded up."""
    return -(-a // b)


def index_bits(count: int) -> int:
    """Returns the bits that can number `count` things, which is at least 1."""
    return max(1, (count - 1).bit_length())


def slot_bits(bits: int) -> int:
    """Returns the width of the narrowest C integer type that holds `bits`."""
    return max(8, 1 << (bits - 1).bit_length())


class Stored(NamedTuple):
    """One memory of a design."""

    path: str  # In the bundle, without a suffix.
    owner: int  # The layer or the engine. A head's engine is numbered on from the layers.
    words: Int32[np.ndarray, "depth lanes"]
    lane_bits: tuple[int, ...]

    @property
    def width(self) -> int:
        """The bits at one address."""
        return sum(self.lane_bits)


def lane_places(lane_bits: Sequence[int]) -> np.ndarray:
    """Returns a mask of (lanes, 32) that is True at the bits which each lane has."""
    return np.arange(32) < np.array(lane_bits)[:, None]


def to_bits(words: Int[np.ndarray, "depth lanes"], lane_bits: Sequence[int]) -> np.ndarray:
    """Returns the bits at each address, from the lowest of lane 0."""
    as_bytes = np.ascontiguousarray(words, "<i4").view(np.uint8).reshape(*words.shape, 4)
    return np.unpackbits(as_bytes, axis=2, bitorder="little")[:, lane_places(lane_bits)]
