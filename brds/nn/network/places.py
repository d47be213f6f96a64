"""The number by which a value is known: that of its source, and its offset in there.

A source is the network's input, or one output of a block.
"""

import numpy as np
from jaxtyping import Int64

Places = Int64[np.ndarray, "..."]

ZERO = 0  # The place of a value that is always 0, as padding is. Its source has the same number.
INPUT = 1  # The source that holds the network's inputs.
_OFFSET_BITS = 32


def of(source: int, *shape: int) -> Places:
    """Returns the first places of a source, in this shape."""
    return (source << _OFFSET_BITS) + np.arange(np.prod(shape), dtype=np.int64).reshape(shape)


def sources(places: Places) -> np.ndarray:
    """Returns the source of each place."""
    return places >> _OFFSET_BITS


def offsets(places: Places) -> np.ndarray:
    """Returns each place's offset in its source."""
    return places & ((1 << _OFFSET_BITS) - 1)
