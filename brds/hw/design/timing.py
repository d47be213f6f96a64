"""The RTL's stream widths and pipeline depth. `brds verify` holds the design to these."""

import itertools
from collections.abc import Sequence

from brds.hw.design.memories import Geometry, ceil_div

# Registers from a row's address to its h, apart from the levels of the decoder and the tree.
_STAGES = {
    "gap memory": 2,
    "column": 1,
    "row and place": 1,
    "vector memory": 2,
    "multiplier": 2,
    "accumulator and bias": 2,
    "gate activation": 4,
    "cell": 3,
    "tanh of the cell": 4,
    "output product": 2,
}
_OVERLAP = 2  # A step issues its first addresses while the one before stores its last words.


def tree_levels(terms: int) -> int:
    return next(levels for levels in itertools.count() if 3**levels >= terms)


def h_words(geometry: Geometry) -> int:
    """The engines finish a unit each every 4 P cycles, and all must be stored before the next."""
    engines = geometry.engines
    fewest = ceil_div(engines, 4 * geometry.passes)
    return next(words for words in range(fewest, engines + 1) if engines % words == 0)


def words_a_beat(geometries: Sequence[Geometry]) -> list[int]:
    """Of the stream into each layer, and of the one out of the last.

    The first is the narrowest power of two that brings an x in while a step is issued.
    """
    first = geometries[0]
    return [
        1 << (ceil_div(first.input_size, first.depth) - 1).bit_length(),
        *map(h_words, geometries),
    ]


def cycles_per_step(geometry: Geometry) -> int:
    decoder = (max(geometry.lanes_x, geometry.lanes_h) - 1).bit_length()
    tree = tree_levels(geometry.lanes_x + geometry.lanes_h)
    storing = geometry.engines // h_words(geometry)
    return geometry.depth + sum(_STAGES.values()) + decoder + tree + storing - _OVERLAP
