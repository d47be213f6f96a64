"""A layer's LUTs and flip-flops: its parts are counted in bits, and each kind has a price."""

from collections.abc import Mapping
from typing import NamedTuple

from brds.hw.cost import multipliers
from brds.hw.cost.devices import ECP5
from brds.hw.cost.prices import FLIP_FLOPS, LUTS
from brds.hw.cost.storage import Memory
from brds.hw.design import timing
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import DENSE, GAPS, MASK
from brds.hw.memory import ceil_div, index_bits
from brds.results.cost import Device

_FUNCTION_ADDERS = 5  # The bias, the cell and the three tables.
_LOADED = "M_WX", "M_WH", "M_AdX", "M_AdH", "M_B", "tables"

Parts = dict[str, float]


class Logic(NamedTuple):
    """The amount of each kind of part, as it counts towards LUTs and towards flip-flops."""

    for_luts: Parts
    for_flip_flops: Parts


def _gap_decoder(design: BlockDesign, side: str) -> tuple[int, int]:
    """Returns the bits of one Address Decoder's adders, and of its registers."""
    g = design.geometry
    if g.addresses(side) != GAPS:
        return 0, 0
    lanes, column = g.lanes(side), index_bits(g.widest(side))
    adders, registers = lanes * column * (g.passes > 1), lanes * column
    for level in range((lanes - 1).bit_length()):
        width = min(column, design.side(side).gap_bits + level + 1)
        adders += width * sum(lane >> level & 1 for lane in range(lanes))
        registers += width * lanes
    return adders, registers


def _divider(size: int, words: int) -> int:
    place = index_bits(words)
    return (place + 1) * max(1, index_bits(size) - place + 1) if words & (words - 1) else 0


def _tree(lanes: int, levels: int) -> list[int]:
    return [ceil_div(lanes, 3**level) for level in range(1, levels + 1)]


def _papers_gate(design: BlockDesign, tiles: int) -> Logic:
    """Counts one engine's Mult Arrays, tree and accumulator."""
    g, cell = design.geometry, design.datapath.cell
    lanes, bits = g.lanes_x + g.lanes_h, cell.bits
    for_luts: Parts = {
        "recovery": bits * (lanes + (g.passes > 1) + lanes // 2) * (cell.overflow == "saturate"),
        "rounding": bits * lanes * (cell.rounding == "nearest"),
        "tree": bits * (lanes - 1),
        "tiles": bits * lanes * (tiles - 1),
    }
    for_flip_flops: Parts = {
        "lanes": bits * lanes,
        "tiles": bits * lanes * (tiles > 1),
        "tree": bits * sum(_tree(lanes, timing.tree_levels(lanes))),
    }
    return Logic(for_luts, for_flip_flops)


def _exact_side(design: BlockDesign, side: str) -> Logic:
    """Counts one engine's multipliers, tree, accumulator and scaling on one side."""
    g, weight, operand = design.geometry, design.side(side).weight_bits, design.widths.activations
    lanes, levels = g.lanes(side), timing.tree_levels(max(g.lanes_x, g.lanes_h))
    masks = lanes * (1 << index_bits(g.widest(side))) * (g.addresses(side) == MASK)
    scaling = design.sum_bits(side) + design.widths.cell
    for_luts: Parts = {
        "narrow products": lanes * weight * operand * multipliers.is_in_luts(design, side),
        "exact tree": (lanes - 1) * (weight + operand),
        "scaling": scaling,
        "masks": masks,
    }
    for_flip_flops: Parts = {
        "exact tree": (lanes + sum(_tree(lanes, levels))) * (weight + operand),
        "scaling": scaling,
        "masks": masks,
    }
    return Logic(for_luts, for_flip_flops)


def _around_the_gate(design: BlockDesign, tiles: int) -> Logic:
    """Counts one engine's Address Decoders and Function module."""
    cell, products = design.datapath.cell, design.geometry.graph.multipliers
    adders, registers = map(sum, zip(*(_gap_decoder(design, side) for side in "xh"), strict=True))
    for_luts: Parts = {
        "recovery": cell.bits * (products + _FUNCTION_ADDERS) * (cell.overflow == "saturate"),
        "rounding": cell.bits * products * (cell.rounding == "nearest"),
        "tiles": cell.bits * products * (tiles - 1),
        "decoder": adders,
        "engine": cell.bits,
    }
    for_flip_flops: Parts = {
        "tiles": cell.bits * products * (tiles > 1),
        "decoder": registers,
        "engine": cell.bits,
    }
    return Logic(for_luts, for_flip_flops)


def _of_the_memories(
    design: BlockDesign, memories: Mapping[str, Memory], x_words: int, device: Device
) -> Logic:
    """Counts what reads and loads a layer's memories, and its controller."""
    g, (_, operand, bits), h_words = design.geometry, design.widths, timing.h_words(design.geometry)
    choices = dividers = 0
    for side, words in zip("xh", (x_words, h_words), strict=True):
        readers = g.lanes(side) * (1 if g.addresses(side) == DENSE else g.engines)
        words_read = memories[f"M_{side.upper()}"].words_read
        choices += operand * readers * (words_read - 1)
        dividers += readers * _divider(g.widest(side), words) * (words_read > 1)
    # A tap chooses between its words and 0, and one of c has a collector of its own.
    tap_bits = h_words * bits * len(g.also_sends) + g.engines * bits * ("c" in g.also_sends)
    for_luts: Parts = {
        "divider": dividers,
        "choices": choices + tap_bits,
        "joins": sum(memory.joins(device.family) for memory in memories.values()),
        "layer": 1,
    }
    registered = [memory for name, memory in memories.items() if name in _LOADED]
    in_luts = [m for name in ("M_X", "M_H", "M_C", "queue") if not (m := memories[name]).in_block]
    for_flip_flops: Parts = {
        "memories": sum(memory.width * memory.copies for memory in [*registered, *in_luts])
        + tap_bits,
        "loader": max(memory.width for memory in registered),
        "layer": index_bits(g.depth),
    }
    return Logic(for_luts, for_flip_flops)


def count(
    design: BlockDesign, memories: Mapping[str, Memory], x_words: int, device: Device
) -> Logic:
    """Counts the bits of each kind of logic in a layer, apart from LUTs that serve as memory."""
    tiles = multipliers.tiles(design.widths.cell, design.widths.cell, device)
    of_an_engine = [_around_the_gate(design, tiles)]
    if design.datapath.is_exact:
        of_an_engine += [_exact_side(design, side) for side in "xh"]
    else:
        of_an_engine.append(_papers_gate(design, tiles))
    totals = _of_the_memories(design, memories, x_words, device)
    for logic in of_an_engine:
        for total, parts in zip(totals, logic, strict=True):
            for name, amount in parts.items():
                total[name] = total.get(name, 0) + design.geometry.engines * amount
    return totals


def priced(logic: Logic, family: str) -> tuple[int, int]:
    """Returns the LUTs and the flip-flops that these parts take in a family of FPGAs."""
    kind = family if family in (ECP5, "xc7") else "xcup"
    luts, flip_flops = (
        round(sum(prices[kind][name] * amount for name, amount in parts.items()))
        for prices, parts in zip((LUTS, FLIP_FLOPS), logic, strict=True)
    )
    return luts, flip_flops
