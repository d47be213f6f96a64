"""A layer's memories, and the block RAMs or LUTs that hold them, by the RTL's own rules."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.cost.devices import ECP5
from brds.hw.design import timing
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import DENSE
from brds.hw.design.sending import Part
from brds.hw.design.signal_graph import SLOTS
from brds.hw.memory import ceil_div, index_bits
from brds.results.cost import MemoryCost

_PAPERS_NAMES = {"wx": "M_WX", "wh": "M_WH", "adx": "M_AdX", "adh": "M_AdH", "b": "M_B"}
_LUT_RAM_DEPTH = 64  # Memories no deeper than this go into LUTs.
_BLOCK_BITS = 18 * 1024
_BLOCK_SHAPES = ((16384, 1), (8192, 2), (4096, 4), (2048, 9), (1024, 18))
_ONE_READ_PORT_SHAPE = (512, 36)
_BYTE = 9  # Each has its own write enable, so one block can hold parts of several depths.
# What Yosys weighs when it tiles a memory: one block, a Xilinx part's pair, and a choice of a bit.
_BLOCK_WEIGHTS, _CHOICE_WEIGHT = {1: 129, 2: 257}, 0.5
# Each family's cells of LUT memory with one read port: depth, width and LUTs.
_ULTRASCALE_CELLS = ((32, 14, 8), (64, 7, 8))
_LUT_CELLS = {
    "xc7": ((32, 6, 4), (64, 3, 4)),
    "xcu": _ULTRASCALE_CELLS,
    "xcup": _ULTRASCALE_CELLS,
    ECP5: ((16, 4, 6),),
}


class Memory(NamedTuple):
    """Identical copies of one memory, in block RAM or in LUTs."""

    width: int
    depth: int
    copies: int
    in_block: bool
    read_ports: int = 1
    words_read: int = 1  # Of which a lane takes one.

    @property
    def bits(self) -> int:
        """The bits that all its copies hold."""
        return self.width * self.depth * self.copies

    def _cells(self, family: str) -> list[tuple[int, int, int]]:
        """Returns the depth, width and 18 Kb blocks of each way to configure a block or a pair."""
        shapes = [*_BLOCK_SHAPES, *[_ONE_READ_PORT_SHAPE] * (self.read_ports == 1)]
        pairs = [(32768, 1), *((depth, max(2 * w, _BYTE * (w == 4))) for depth, w in shapes)]
        return [(*shape, 1) for shape in shapes] + [(*pair, 2) for pair in pairs if family != ECP5]

    def _blocks_in_vivado(self, family: str) -> int:
        """Returns the 18 Kb blocks of one copy, by the example in Vivado's guide UG906.

        The depth counts as a power of two, in cells that are as deep as can be.
        """
        cells, whole = self._cells(family), 1 << index_bits(self.depth)
        least_depth = min(whole, max(depth for depth, *_ in cells))
        return min(
            ceil_div(whole, depth) * ceil_div(self.width, width) * each
            for depth, width, each in cells
            if depth >= least_depth
        )

    def _in_blocks(self, family: str) -> Iterator[tuple[float, int, int]]:
        """Yields Yosys's weight, the blocks and the depth in cells of each way to tile it."""
        for depth, width, each in self._cells(family):
            deep, unit = ceil_div(self.depth, depth), min(width, _BYTE)
            count = ceil_div(deep * ceil_div(self.width, unit), width // unit)
            choices = self.read_ports * self.width * (deep - 1)
            yield count * _BLOCK_WEIGHTS[each] + choices * _CHOICE_WEIGHT, count * each, deep

    def _tiling(self, family: str) -> tuple[int, int]:
        """Returns the 18 Kb blocks or the LUTs of one copy, and how many cells deep it is."""
        if self.in_block:
            return min(self._in_blocks(family))[1:]
        return min(
            (ceil_div(self.depth, d) * ceil_div(self.width, w) * each, ceil_div(self.depth, d))
            for d, w, each in _LUT_CELLS[family]
        )

    def brams_in_yosys(self, family: str) -> float:
        """Returns the block RAMs that Yosys maps it to."""
        blocks = self.copies * self._tiling(family)[0] * self.in_block
        return blocks if family == ECP5 else blocks / 2

    def brams(self, family: str) -> float:
        """Returns its block RAMs. On a Xilinx part they are enough for Yosys and for Vivado."""
        if family == ECP5 or not self.in_block:
            return self.brams_in_yosys(family)
        return max(self.brams_in_yosys(family), self.copies * self._blocks_in_vivado(family) / 2)

    def luts(self, family: str) -> int:
        """Returns the LUTs that hold it, which is 0 if it is in block RAM."""
        return 0 if self.in_block else self.copies * self._tiling(family)[0]

    def cost(self, family: str) -> MemoryCost:
        """Returns its size and resources as a record."""
        return MemoryCost(
            width=self.width,
            depth=self.depth,
            copies=self.copies,
            read_ports=self.read_ports,
            bits=self.bits,
            brams=self.brams(family),
            luts=self.luts(family),
        )

    def joins(self, family: str) -> int:
        """Returns the number of one-bit multiplexers that join cells into a deeper memory."""
        choices = self._tiling(family)[1] - 1
        if self.in_block and family != ECP5:  # A LUT6 chooses among four.
            choices = ceil_div(choices, 3)
        return self.copies * self.read_ports * self.width * choices


def plain(width: int, depth: int, copies: int) -> Memory:
    """Returns a memory with one read port, which is in block RAM unless it is shallow."""
    return Memory(width, depth, copies, depth > _LUT_RAM_DEPTH)


def _vector(size: int, words: int, lanes: int, engines: int, bits: int) -> Memory:
    """Returns the copies of x or h, in two halves as brds_vector_memory.sv lays them out."""
    beats = ceil_div(size, words)
    in_block = beats > _LUT_RAM_DEPTH
    if not (in_block and lanes > 1 and 2 * size * bits > _BLOCK_BITS):
        return Memory(words * bits, 2 * beats, engines * lanes, in_block, words_read=words)
    row = words if words % 2 else words // 2
    copies = 2 * engines * ceil_div(lanes, 2)
    return Memory(row * bits, beats * words // row, copies, True, 2, words_read=2 * row)


def _operands(design: BlockDesign, side: str, words: int) -> Memory:
    """Returns M_X or M_H. All engines of a dense side share one, which is in banks if it can be."""
    g, bits = design.geometry, design.widths.activations
    size, lanes, is_dense = g.widest(side), g.lanes(side), g.addresses(side) == DENSE
    if is_dense and lanes % words == 0:
        return plain(words * bits, 2 * ceil_div(size, lanes), lanes // words)
    return _vector(size, words, lanes, 1 if is_dense else g.engines, bits)


def _of_other_cells(design: BlockDesign, x_words: int) -> dict[str, Memory]:
    """Returns the memories that only some layers have, with 0 copies if this has not."""
    g, (_, operand, bits) = design.geometry, design.widths
    steps, keeps_u = g.max_steps or 0, len(g.sweeps) > 1 and not g.cell.definition.projects
    x_beats, h_words = ceil_div(g.input_size, x_words), timing.h_words(g)
    return {
        "slots": plain(bits, SLOTS, g.engines * g.is_exact),
        "M_U": plain(bits, g.local_units, g.engines * keeps_u),
        "start": plain(2 * bits, g.hidden_size, int(g.has_start)),
        "x buffer": plain(x_words * operand, steps * x_beats, int(steps > 0)),
        "h buffer": plain(
            h_words * operand, steps * timing.h_beats(g), int(timing.buffers_its_output(g))
        ),
    }


def of_taps(parts: Iterable[Part], datapath: Datapath) -> dict[str, Memory]:
    """Returns the queues in which these parts of the output wait for the last layer's h."""
    return {
        f"sent {p.signal}": plain(
            p.words_a_beat * datapath.words_of(p.signal).bits, p.queue_depth, 1
        )
        for p in parts
    }


def memories(design: BlockDesign, x_words: int) -> dict[str, Memory]:
    """Returns a layer's memories, by the paper's names where it has them."""
    g, (_, operand, bits) = design.geometry, design.widths
    h_words, others = timing.h_words(g), _of_other_cells(design, x_words)
    stored = {
        # With one input there is one column, and synthesis removes its gaps.
        _PAPERS_NAMES[name]: plain(
            image.width, image.depth, g.engines * (name != "adx" or g.input_size > 1)
        )
        for name, image in design.images().items()
    }
    return {
        **stored,
        "M_X": _operands(design, "x", x_words),
        "M_H": _operands(design, "h", h_words),
        "M_C": plain(bits, g.local_units, g.engines),
        "tables": plain(2 * bits, design.segments, len(g.cell.tables) * g.engines),
        "queue": plain(h_words * operand + 2, 2 << (timing.h_beats(g) - 1).bit_length(), 1),
        **{name: memory for name, memory in others.items() if memory.copies},
    }
