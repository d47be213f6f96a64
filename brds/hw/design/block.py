"""One layer's design without its contents: every size and width, each stated once.

The memory images, the manifest, the RTL's parameters, the C model and the cost follow from it.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import numpy as np

from brds.hw.arithmetic.datapath import MOST_KEPT, SCALE_BITS, Datapath, Widths
from brds.hw.design import memories, sending
from brds.hw.design.geometry import GAPS, MASK, Geometry, Parallelism
from brds.hw.design.head import HeadShape
from brds.nn.weights import LayerMask, LayerWeights, matrices, units_of
from brds.support.errors import BrdsError


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Side:
    """The widths of one Mult Array. W_p shares W_h's."""

    weight_bits: int
    gap_bits: int  # Of a relative address; 0 if it has none.
    sum_bits: int = 0  # Of its accumulator, on the exact datapath.


class Image(NamedTuple):
    """The shape of a memory's file."""

    depth: int
    lane_bits: tuple[int, ...]  # From the lowest.
    signed: bool = True

    @property
    def width(self) -> int:
        """The bits at one address."""
        return sum(self.lane_bits)


def sum_bits(datapath: Datapath, magnitude: int) -> int:
    """Returns the bits that hold any sum of a row whose weights' magnitudes add up to this."""
    return max(1, magnitude).bit_length() + int(datapath.activations.bits)


class BlockDesign(NamedTuple):
    """One direction of a recurrent layer, as hardware."""

    datapath: Datapath
    geometry: Geometry
    sides: tuple[Side, Side]  # Of x and of h.
    segments: int  # Of its largest table.
    head: HeadShape | None = None  # After the last layer. Its lanes follow from the layers' rate.

    @classmethod
    def worst_case(
        cls,
        datapath: Datapath,
        geometry: Geometry,
        segments: int,
        weight_bits: tuple[int, int] | None = None,
    ) -> "BlockDesign":
        """Returns a design that holds any weights: its gaps and its sums may be of any size.

        Args:
          weight_bits: of W_x and of W_h, if not the cell's.
        """
        widths = weight_bits or (datapath.cell.bits,) * 2
        x, h = (
            Side(bits, gap_bits * (geometry.addresses(name) == GAPS))
            for name, bits, gap_bits in zip("xh", widths, geometry.widest_gap_bits, strict=True)
        )
        design = cls(datapath, geometry, (x, h), segments)
        if datapath.is_exact:
            x = dataclasses.replace(x, sum_bits=design.sum_bits("x"))
            h = dataclasses.replace(h, sum_bits=design.sum_bits("h"))
        return design._replace(sides=(x, h))

    def side(self, name: str) -> Side:
        """Returns the widths of one side, "x" or "h"."""
        return self.sides["xh".index(name)]

    def sum_bits(self, name: str) -> int:
        """Returns the bits of a side's accumulator: if none are stated, enough for any weights."""
        side, keep = self.side(name), max(sweep.keep[name] for sweep in self.geometry.sweeps)
        return side.sum_bits or sum_bits(self.datapath, keep << (side.weight_bits - 1))

    @property
    def widths(self) -> Widths:
        """The bits of its widest weights, of x and h, and of the cell."""
        weights = max(side.weight_bits for side in self.sides)
        return Widths(weights, int(self.datapath.activations.bits), int(self.datapath.cell.bits))

    def at(self, parallelism: Parallelism) -> "BlockDesign":
        """Returns a copy with other lanes and engines."""
        return self._replace(geometry=self.geometry.at(parallelism))

    def with_weight_bits(self, x_bits: int, h_bits: int) -> "BlockDesign":
        """Returns a copy for any weights of these widths."""
        x, h = self.sides
        return self._replace(sides=(Side(x_bits, x.gap_bits), Side(h_bits, h.gap_bits)))

    def images(self) -> dict[str, Image]:
        """Returns the memories that each engine has, by the start of their files' names."""
        g, bits = self.geometry, int(self.datapath.cell.bits)
        weights, addresses = {}, {}
        for name, side in zip("xh", self.sides, strict=True):
            depth, lanes = g.weight_depth(name), g.lanes(name)
            weights[f"w{name}"] = Image(depth, (side.weight_bits,) * lanes)
            if g.addresses(name) == GAPS:
                addresses[f"ad{name}"] = Image(depth, (side.gap_bits,) * lanes, signed=False)
            elif g.addresses(name) == MASK:
                addresses[f"ad{name}"] = Image(g.local_rows(name), (1,) * g.widest(name), False)
        of_a_row = (bits, SCALE_BITS, SCALE_BITS) if g.is_exact else (bits,)
        return weights | addresses | {"b": Image(g.bias_depth, of_a_row)}

    @property
    def stored_bits(self) -> int:
        """The bits of all its memories, with its tables and any initial state."""
        g = self.geometry
        pairs = len(g.graph.tables) * self.segments + g.has_start * g.hidden_size
        of_an_engine = sum(image.depth * image.width for image in self.images().values())
        return g.engines * of_an_engine + 2 * pairs * int(self.datapath.cell.bits)

    def with_addresses(self, asked: str | None = None) -> "BlockDesign":
        """Returns a copy in which a pruned side has a mask in place of gaps, if that is smaller.

        Args:
          asked: "gaps" or "mask", to have that whatever it takes.
        """
        g = self.geometry

        def is_masked(name: str) -> bool:
            rows = sum(sweep.rows(name) for sweep in g.sweeps)
            is_smaller = rows * g.widest(name) < g.stored_weights(name) * self.side(name).gap_bits
            may = g.is_exact and g.addresses(name) == GAPS
            return may and (is_smaller if asked is None else asked == MASK)

        masked = tuple(filter(is_masked, "xh"))
        x, h = (
            dataclasses.replace(side, gap_bits=0) if name in masked else side
            for name, side in zip("xh", self.sides, strict=True)
        )
        return self._replace(geometry=dataclasses.replace(g, masked=masked), sides=(x, h))


def unsized_geometry(
    datapath: Datapath, weights: LayerWeights, mask: LayerMask, max_steps: int | None
) -> Geometry:
    """Returns a pruned layer's geometry, with one lane a side, one engine, and no masks."""
    keep = [int(np.count_nonzero(part[0])) for part in matrices(mask)]
    if datapath.is_exact and max(keep) > MOST_KEPT:
        raise BrdsError(
            f"a row keeps {max(keep):,} weights, and the exact datapath takes {MOST_KEPT:,}; "
            "prune it further"
        )
    return Geometry(
        *(weights.w_x.shape[1], units_of(weights), keep[0], keep[1], 1, 1, 1),
        cell=weights.cell,
        projection_size=None if weights.w_p is None else len(weights.w_p),
        max_steps=None if weights.cell.streams else max_steps,
        has_start=weights.start is not None,
        is_exact=datapath.is_exact,
    )


def fitted_to(design: BlockDesign, mask: LayerMask) -> BlockDesign:
    """Returns a design whose gaps just suit this mask, and whose sums are not yet sized."""
    g, columns = design.geometry, [memories.stored_columns(np.asarray(m)) for m in matrices(mask)]

    def fitted(name: str, side: Side) -> Side:
        gaps = memories.pack_addresses(g, name, columns) if side.gap_bits else None
        gap_bits = 0 if gaps is None else max(1, int(gaps.max()).bit_length())
        return Side(side.weight_bits, gap_bits)

    x, h = map(fitted, "xh", design.sides)
    return design._replace(sides=(x, h))


def with_sent(
    designs: Sequence[BlockDesign], wanted: Collection[sending.Signal]
) -> list[BlockDesign]:
    """Returns the designs of a stack that sends `wanted` beside its last layer's h."""
    geometries = sending.marked([design.geometry for design in designs], wanted)
    return [design._replace(geometry=g) for design, g in zip(designs, geometries, strict=True)]
