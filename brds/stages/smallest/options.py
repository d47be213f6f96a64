"""Which widths the user's settings leave for a tolerance to choose."""

import dataclasses
import math

from brds.configs.hardware import Hardware
from brds.configs.schema import Search
from brds.hw.arithmetic.fixed_point import MAX_BITS, MIN_BITS
from brds.search.smallest.candidates import Words
from brds.stages import retraining

# The bits of the activations and of the cell, and a factor for the tables' segments.
_EXACT_WORDS = (
    (8, 16, 1),
    (12, 16, 1),
    (12, 20, 1),
    (14, 24, 1),
    (16, 26, 1),
    (18, 28, 1),
    (20, 30, 1),
    (20, 30, 2),
    (20, 32, 8),
)
_MOST_SEGMENTS = 4096


def with_datapath(hw: Hardware, search: Search) -> Hardware:
    """Returns the settings on the exact datapath, unless they ask for the paper's."""
    if retraining.why_no_hardware(search):  # Only the counts are then chosen.
        return Hardware(bits_rule="exactly")
    is_open = hw.datapath is None and hw.bits == Hardware.bits
    return dataclasses.replace(hw, datapath="exact") if is_open else hw


def _exact(activation_bits: int, cell_bits: int, segments: int) -> Words:
    return Words(
        activation_bits, cell_bits, segments, activation_bits + cell_bits + math.log2(segments)
    )


def usual_words(hw: Hardware) -> Words:
    """Returns the words that the settings would have with no tolerance."""
    if not hw.is_exact:
        return Words(hw.bits, hw.bits, hw.segments, hw.bits)
    return _exact(*hw.exact_widths, hw.segments)


def words(hw: Hardware) -> list[Words]:
    """Returns the words that may be chosen."""
    usual = usual_words(hw)
    if hw.bits_rule == "exactly":
        return [usual]
    if not hw.is_exact:
        return [Words(bits, bits, hw.segments, bits) for bits in range(MIN_BITS, hw.bits + 1)]
    if hw.activation_bits:
        cells = [usual.cell_bits + more for more in ((0,) if hw.cell_bits else (0, 4, 8))]
        return [_exact(hw.activation_bits, cell, hw.segments) for cell in cells if cell <= MAX_BITS]
    return sorted(
        {
            _exact(narrow, hw.cell_bits or cell, min(factor * hw.segments, _MOST_SEGMENTS))
            for narrow, cell, factor in _EXACT_WORDS
            if narrow <= (hw.cell_bits or cell)
        }
    )


def given_widths(hw: Hardware, layers: int) -> list[int | None]:
    """Returns the width of each matrix's weights, or None where it may be chosen."""
    has_all = bool(hw.weight_bits) or hw.bits_rule == "exactly"
    are_given = has_all or bool(hw.weight_bits_x), has_all or bool(hw.weight_bits_h)
    return [
        bits if is_given else None
        for pair in hw.matrix_bits(layers)
        for bits, is_given in zip(pair, are_given, strict=True)
    ]
