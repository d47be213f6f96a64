"""The RTL's stream widths and pipeline depth. `brds verify` holds the design to these."""

import itertools
from collections.abc import Iterable, Sequence

from brds.hw.design.geometry import GAPS, MASK, Geometry, words_a_beat_of
from brds.hw.memory import ceil_div, index_bits
from brds.nn import wiring
from brds.nn.cells import REVERSED

# Registers from a row's address to its h, apart from the levels of the decoder and the tree.
_TO_OPERANDS = {"address memory": 2, "column": 1, "row and place": 1, "vector memory": 2}
_PAPERS_GATE = {"multiplier": 2, "accumulator and bias": 2}
_EXACT_GATE = {"multiplier": 1, "accumulator": 1, "scales and bias": 5, "narrowing of h": 1}
_FUNCTION = {"gate activation": 4, "cell": 3, "tanh of the cell": 4, "output product": 2}
_MASK_GROUP_BITS = 3  # The mask decoder counts columns in eights.
_PRIMING = 8  # Beside a cycle for each unit.
_OVERLAP = 2  # A step issues its first addresses while the one before stores its last words.


def tree_levels(terms: int) -> int:
    """Returns the levels of three-input adders that sum so many terms."""
    return next(levels for levels in itertools.count() if 3**levels >= terms)


def h_words(geometry: Geometry) -> int:
    """Returns the words in a beat of a layer's h.

    The halves of a bidirectional layer must agree, so theirs does not depend on their passes.
    """
    passes = 1 if geometry.cell.paired else min(sweep.passes for sweep in geometry.sweeps)
    return words_a_beat_of(geometry.engines, passes)


def h_beats(geometry: Geometry) -> int:
    """Returns the beats that one step's h fills."""
    return ceil_div(geometry.output_size, h_words(geometry))


def words_a_beat(geometries: Sequence[Geometry]) -> list[int]:
    """Returns the words in a beat of the stream into each entry.

    The first is the narrowest power of two that brings an x in while a step is issued.
    """
    links = [1 << (ceil_div(geometries[0].input_size, geometries[0].depth) - 1).bit_length()]
    for below, above in itertools.pairwise(geometries):
        links.append(links[-1] if above.cell.is_second_half else h_words(below))
    return links


def _decoder_levels(geometry: Geometry, side: str) -> int:
    if geometry.addresses(side) == MASK:
        return 2 * max(_MASK_GROUP_BITS, index_bits(geometry.widest(side)))
    return (geometry.lanes(side) - 1).bit_length() if geometry.addresses(side) == GAPS else 0


def cycles_per_step(geometry: Geometry) -> int:
    """Returns a layer's cycles a step: those that issue its rows, plus its pipeline."""
    lanes = geometry.lanes_x, geometry.lanes_h
    decoder = max(_decoder_levels(geometry, side) for side in "xh")
    tree = tree_levels(max(lanes) if geometry.is_exact else sum(lanes))
    stages = _TO_OPERANDS, _EXACT_GATE if geometry.is_exact else _PAPERS_GATE, _FUNCTION
    storing = geometry.engines // h_words(geometry)
    pipeline = sum(sum(part.values()) for part in stages) + decoder + tree + storing - _OVERLAP
    return geometry.depth + len(geometry.sweeps) * pipeline


def most_steps(geometries: Iterable[Geometry]) -> int | None:
    """Returns the longest sequence that the layers' buffers hold, or None with no buffers."""
    return min(filter(None, (g.max_steps for g in geometries)), default=None)


def buffers_its_output(geometry: Geometry) -> bool:
    """Returns whether a layer keeps a whole sequence of h before it sends any."""
    return not geometry.cell.streams and geometry.cell.direction != REVERSED


def _beats(geometry: Geometry, x_words: int) -> tuple[int, int]:
    """Returns the beats of one step into an entry, and out of its layer."""
    return ceil_div(geometry.input_size, x_words), h_beats(geometry) * (1 + geometry.cell.paired)


def _waiting_beats(geometries: Sequence[Geometry]) -> int:
    """Returns a step's beats of the longest part that is sent beside the last layer's h."""
    sent = (
        ceil_div(g.output_size if signal == "h" else g.hidden_size, h_words(g))
        for g in geometries
        for signal in g.also_sends
    )
    return max(sent, default=0)


def sustained_cycles(geometries: Sequence[Geometry]) -> int:
    """Returns the most cycles a step over a long run of sequences.

    A buffer never fills and empties at once, so the cycles that move its words are added.
    """
    cycles = list(map(cycles_per_step, geometries))
    if wiring.streams(geometries):
        return max(cycles)
    links = zip(geometries, words_a_beat(geometries), strict=True)
    moving = [max(_beats(g, x_words)) for g, x_words in links if not g.cell.streams]
    moving += [
        count
        for n, (g, count) in enumerate(zip(geometries, cycles, strict=True))
        if g.cell.streams or (not buffers_its_output(g) and geometries[n + 1 :])
    ]
    return max(cycles) + max(*moving, _waiting_beats(geometries))


def priming_cycles(geometries: Sequence[Geometry]) -> int:
    """Returns the most cycles that stored states take at the start of a sequence."""
    return sum(g.hidden_size + _PRIMING for g in geometries if g.has_start)


def sequence_cycles(geometries: Sequence[Geometry]) -> int:
    """Returns the most cycles lost between sequences, to stored states and to buffers."""
    turning = 0 if wiring.streams(geometries) else 2 * latency_cycles(geometries)
    return priming_cycles(geometries) + turning


def latency_cycles(geometries: Sequence[Geometry]) -> int:
    """Returns the cycles from a step's x to its h, through all the layers.

    With buffers, it is the most for each step of a sequence, from the first x to the last h.
    """
    links = words_a_beat(geometries)

    def through(n: int) -> int:
        g = geometries[n]
        return cycles_per_step(g) + (0 if g.cell.streams else sum(_beats(g, links[n])))

    levels = wiring.levels(wiring.cells_of(geometries))
    return sum(max(map(through, level)) for level in levels) + _waiting_beats(geometries)
