"""One layer as data: its formats and the contents of its memories."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int32

from brds.hw.arithmetic.activations import Table
from brds.hw.arithmetic.datapath import Datapath, Format
from brds.hw.arithmetic.fixed_point import MAX_FRAC
from brds.hw.design import memories, narrowing, rows
from brds.hw.design.block import BlockDesign, Side, sum_bits
from brds.hw.design.geometry import DENSE, GAPS, MASK, Geometry
from brds.hw.design.head import Head
from brds.hw.design.signal_graph import graph_of
from brds.nn.cells import Cell
from brds.nn.weights import LayerState

Memory = Int32[np.ndarray, "engine address lane"]


class Formats(NamedTuple):
    """The fraction bits of a layer's number formats. The last six are None where it has none.

    On the exact datapath, a matrix's format is that of its weights times their rows' scales.
    """

    x: int
    h: int
    wx: int
    wh: int
    z: int
    gate: int
    c: int
    g: int | None = None
    a: int | None = None
    m: int | None = None
    wp: int | None = None
    wide_h: int | None = None
    wide_m: int | None = None

    def named(self) -> dict[str, int]:
        """Returns the fraction bits of each format that the layer has, by name."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def of(self, name: str, datapath: Datapath) -> Format:
        """Returns the bits and the fraction bits of a signal's format."""
        return Format(datapath.words_of(name).bits, getattr(self, name))

    def shift(self, a: str, b: str, result: str) -> int:
        """Returns the bits to drop from a product of formats `a` and `b` to get `result`."""
        return getattr(self, a) + getattr(self, b) - getattr(self, result)

    def narrowing(self, wide: str) -> int:
        """Returns the bits to drop from a word of a wide format to narrow it."""
        return getattr(self, wide) - getattr(self, narrowing.NARROW[wide])

    def fault(self, cell: Cell, datapath: Datapath) -> str | None:
        """Returns why the datapath cannot have these formats, or None if it can."""
        named, graph, bits = self.named(), graph_of(cell, datapath.is_exact), datapath.cell.bits
        if max(map(abs, named.values())) > MAX_FRAC:
            return f"fraction bits must lie within {MAX_FRAC} of zero"
        state = graph.widened("h")
        if not cell.definition.has_c and (self.gate > bits - 2 or self.c != named[state]):
            return f"a GRU needs gate to be at most {bits - 2}, and c to equal {state}"
        shifts = {
            f"2 {a} - {to}" if a == b else a if b == to else f"{a} + {b} - {to}": self.shift(
                a, b, to
            )
            for a, b, to in graph.shifts
        }
        shifts |= {use.source: named[use.source] for use in graph.tables.values()}
        shifts |= {
            f"{wide} - {narrow}": self.narrowing(wide)
            for wide, narrow in narrowing.NARROW.items()
            if wide in named
        }
        negative = (f"the shift {name} is {n}, below 0" for name, n in shifts.items() if n < 0)
        return next(negative, None)


class KeptRows(NamedTuple):
    """The rows of one side of a sweep, on the exact datapath."""

    weights: Int32[Any, "sums units keep"]
    columns: Int32[Any, "sums units keep"] | None  # None if every column is kept.


class Layer(NamedTuple):
    """One layer's hardware. The memories are M_WX, M_WH, M_AdX, M_AdH and M_B in the paper."""

    geometry: Geometry
    frac: Formats
    wx: Memory
    wh: Memory
    adx: Memory | None  # None on a dense side of the exact datapath.
    adh: Memory | None
    b: Memory
    tables: dict[str, Table]
    least: tuple[Side, Side]  # Its gaps and sums are wider where the memories need that.
    start: LayerState | None = None  # The words that a sequence begins with, if not zero.
    head: Head | None = None  # What reads this layer's h, if it is the last.

    @property
    def cell(self) -> Cell:
        """The kind of cell, with its activations and direction."""
        return self.geometry.cell

    def product_shift(self, sweep: int, side: str) -> int:
        """Returns the bits that a sweep drops from a product, or a scaled sum, on one side."""
        return self.frac.shift(*self.geometry.graph.sweep_formats(sweep, side))

    def _stored(self, side: str) -> tuple[Any, Any]:
        return (self.wx, self.adx) if side == "x" else (self.wh, self.adh)

    def slots(self, sweep: int, side: str) -> tuple[Any, Any]:
        """Returns one side's weights and their columns on the paper's datapath, as by `unpack`."""
        weights, gaps = (memories.unpack(part, self.geometry)[sweep] for part in self._stored(side))
        return weights, memories.to_columns(gaps).astype(gaps.dtype)

    def _rows(self, memory: Any, side: str, length: int | None = None) -> list[rows.Rows]:
        shapes = [(s.sums(side), length or s.keep[side]) for s in self.geometry.sweeps]
        return rows.unpack(self.geometry, memory, shapes)

    def rows(self, sweep: int, side: str) -> KeptRows:
        """Returns one side's weights and their columns on the exact datapath."""
        (weights, addresses), g = self._stored(side), self.geometry
        kept = self._rows(weights, side)[sweep]
        if g.addresses(side) == DENSE:
            return KeptRows(kept, None)
        if g.addresses(side) == MASK:
            mask = self._rows(addresses, side, g.widest(side))[sweep]
            return KeptRows(kept, rows.from_mask(mask, kept.shape[-1]))
        gaps = self._rows(addresses, side)[sweep]
        return KeptRows(kept, memories.to_columns(gaps).astype(gaps.dtype))

    def biases_and_scales(self, sweep: int) -> Int32[Any, "sums units 3"]:
        """Returns each sum's bias, x's scale and h's scale, on the exact datapath."""
        shapes = [(len(s.definition.sums), 3) for s in self.geometry.sweeps]
        return rows.unpack(self.geometry, self.b, shapes)[sweep]

    def _side(self, datapath: Datapath, name: str, least: Side) -> Side:
        (weights, addresses), gap_bits, of_sum = self._stored(name), 0, 0
        if self.geometry.addresses(name) == GAPS:
            gap_bits = max(1, least.gap_bits, int(addresses.max()).bit_length())
        if datapath.is_exact:
            sums = (np.abs(own).sum(-1, np.int64) for own in self._rows(np.asarray(weights), name))
            largest = max(int(own.max(initial=0)) for own in sums)
            of_sum = max(least.sum_bits, sum_bits(datapath, largest))
        return dataclasses.replace(least, gap_bits=gap_bits, sum_bits=of_sum)

    def design(self, datapath: Datapath) -> BlockDesign:
        """Returns its sizes and widths."""
        x, h = (self._side(datapath, *pair) for pair in zip("xh", self.least, strict=True))
        segments = max(len(table.a) for table in self.tables.values())
        head = self.head.shape if self.head else None
        return BlockDesign(datapath, self.geometry, (x, h), segments, head)

    def memories(self, datapath: Datapath) -> Iterator[tuple[str, np.ndarray, tuple[int, ...]]]:
        """Yields each memory's file name, its (depth, lanes) words, and the bits of its lanes."""
        for name, image in self.design(datapath).images().items():
            for engine, words in enumerate(getattr(self, name)):
                yield f"{name}_q{engine}", np.asarray(words), image.lane_bits
        pair = (int(datapath.cell.bits),) * 2
        if self.start:
            yield "start", memories.start_words(self.start), pair
        for name, table in self.tables.items():
            yield name, table.words, pair
