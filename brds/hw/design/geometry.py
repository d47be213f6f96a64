"""A layer's sizes, and how its work is shared among engines, lanes and passes."""

import dataclasses
import functools
from typing import NamedTuple

import jax

from brds.hw.design.signal_graph import SLOTS, SignalGraph, graph_of
from brds.hw.memory import ceil_div
from brds.nn.cells import PLAIN, Cell
from brds.nn.kinds import SumGroup
from brds.nn.weights import projection_keep
from brds.support.errors import BrdsError

SIZES = "input_size", "hidden_size", "keep_x", "keep_h", "lanes_x", "lanes_h", "engines"
MOST_STEPS = 2**20
# How a side's columns are stored. The RTL and the C model number these in this order.
ADDRESSES = GAPS, MASK, DENSE = "gaps", "mask", "none"


class Parallelism(NamedTuple):
    """The multipliers of an engine for x and for h, and the engines of a layer."""

    lanes_x: int
    lanes_h: int
    engines: int


def words_a_beat_of(engines: int, passes: int) -> int:
    """Returns the fewest words in a beat of h that keep up with the engines.

    The engines finish a unit each every 4 P cycles, and all must be stored before the next.
    """
    fewest = ceil_div(engines, SLOTS * passes)
    return next(words for words in range(fewest, engines + 1) if engines % words == 0)


def suits(engines: int, cell: Cell, output_size: int) -> bool:
    """Returns whether a layer can have so many engines.

    The halves of a bidirectional layer can be joined only if each fills whole beats.
    """
    return not cell.paired or output_size % words_a_beat_of(engines, 1) == 0


@dataclasses.dataclass(frozen=True)
class SumGroupShape:
    """The sizes of the engines' sweep through one `SumGroup`.

    An engine gives each unit four slots, which it works on in turn. Where a group has fewer than
    four sums, each is cut into pieces to fill them.
    """

    definition: SumGroup
    units: int
    widths: dict[str, int]  # These three are by side.
    keep: dict[str, int]
    lanes: dict[str, int]
    engines: int

    @property
    def pieces(self) -> int:
        """The number of slots that one sum is spread over."""
        return SLOTS // len(self.definition.sums)

    def each(self, side: str) -> int:
        """Returns the most weights that one slot has on a side, "x" or "h"."""
        return ceil_div(self.keep[side], self.pieces)

    def blocks(self, side: str) -> list[int | None]:
        """Returns the block of a side's matrix that each sum reads, or None if it reads none."""
        return [part.x if side == "x" else part.h for part in self.definition.sums]

    def sums(self, side: str) -> int:
        """Returns the number of a unit's sums that have a row on this side."""
        return sum(block is not None for block in self.blocks(side))

    def rows(self, side: str) -> int:
        """Returns the number of rows of a side's matrix that the group reads."""
        return self.units * self.sums(side)

    def words(self, side: str) -> int:
        """Returns the addresses that a row's weights on one side fill, on the exact datapath."""
        return ceil_div(self.keep[side], self.lanes[side])

    @functools.cached_property
    def passes(self) -> int:
        """The cycles that the lanes take over one slot: P in the paper's cell."""
        return max(ceil_div(self.each(side), self.lanes[side]) for side in "xh")

    @property
    def local_units(self) -> int:
        """The units of one engine."""
        return ceil_div(self.units, self.engines)

    @property
    def depth(self) -> int:
        """The cycles that it takes to issue."""
        return self.local_units * self.passes * SLOTS


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Geometry:
    """A layer's sizes and parallelism: X, H, X_SP, H_SP, R_x, R_h and Q in the paper."""

    input_size: int
    hidden_size: int
    keep_x: int
    keep_h: int
    lanes_x: int
    lanes_h: int
    engines: int
    cell: Cell = PLAIN
    projection_size: int | None = None
    max_steps: int | None = None  # Of a sequence, where the layer needs it whole.
    has_start: bool = False
    also_sends: tuple[str, ...] = ()  # Of its h and c, what goes out beside the last layer's h.
    is_exact: bool = False  # Its memories and its pipeline are the exact datapath's.
    masked: tuple[str, ...] = ()  # The sides that have a mask in place of gaps.

    def __post_init__(self) -> None:
        for name in SIZES:
            if (value := getattr(self, name)) < 1:
                raise BrdsError(f"{name} is {value}; give at least 1")
        for side in "xh":
            if self.keep(side) > self.width(side):
                raise BrdsError(
                    f"keep_{side} is {self.keep(side)}; give at most {self.width(side)}"
                )
        if self.cell.definition.projects != (0 < (self.projection_size or 0) <= self.hidden_size):
            raise BrdsError(f"projection_size is {self.projection_size}; give one to suit the cell")
        if self.cell.streams == (0 < (self.max_steps or 0) <= MOST_STEPS):
            raise BrdsError(f"max_steps is {self.max_steps}; give one to suit the direction")
        if not suits(self.engines, self.cell, self.output_size):
            raise BrdsError(f"{self.engines} engines do not suit a bidirectional layer; give fewer")

    @property
    def output_size(self) -> int:
        """The width of h, which is less than H after a projection."""
        return self.projection_size or self.hidden_size

    def width(self, side: str) -> int:
        """Returns the length of the vector on one side, "x" or "h"."""
        return self.input_size if side == "x" else self.output_size

    def widest(self, side: str) -> int:
        """Returns the length of the longest vector that one side's lanes read in any sweep."""
        return self.input_size if side == "x" else self.hidden_size

    def addresses(self, side: str) -> str:
        """Returns how a side's columns are stored: one of `ADDRESSES`."""
        if self.is_exact and self.keep(side) == self.width(side):
            return DENSE
        return MASK if side in self.masked else GAPS

    @property
    def graph(self) -> SignalGraph:
        """The signals of its cell, on its datapath."""
        return graph_of(self.cell, self.is_exact)

    def keep(self, side: str) -> int:
        """Returns the weights that a row keeps on one side, "x" or "h"."""
        return self.keep_x if side == "x" else self.keep_h

    def lanes(self, side: str) -> int:
        """Returns an engine's multipliers on one side, "x" or "h"."""
        return self.lanes_x if side == "x" else self.lanes_h

    @property
    def parallelism(self) -> Parallelism:
        """Its lanes and engines."""
        return Parallelism(self.lanes_x, self.lanes_h, self.engines)

    def at(self, parallelism: Parallelism) -> "Geometry":
        """Returns a copy with other lanes and engines."""
        return dataclasses.replace(self, **parallelism._asdict())

    def with_lanes(
        self, multipliers: int, lanes_x: int | None, lanes_h: int | None, engines: int
    ) -> "Geometry":
        """Returns a copy with unset lanes chosen, and as many of `engines` as suit it."""
        each = (self.sweeps[0].each(side) for side in "xh")
        lanes = choose_lanes(next(each), next(each), multipliers, lanes_x, lanes_h)
        usable = next(n for n in range(engines, 0, -1) if suits(n, self.cell, self.output_size))
        return self.at(Parallelism(*lanes, usable))

    def _sweep(self, definition: SumGroup) -> SumGroupShape:
        units, outputs, keep = self.hidden_size, self.output_size, (self.keep_x, self.keep_h)
        if definition.projects:
            units, outputs, keep = outputs, units, (0, projection_keep(self.keep_h, units, outputs))
        parts = (self.input_size, outputs), keep, (self.lanes_x, self.lanes_h)
        widths, kept, lanes = (dict(zip("xh", part, strict=True)) for part in parts)
        return SumGroupShape(definition, units, widths, kept, lanes, self.engines)

    @functools.cached_property
    def sweeps(self) -> tuple[SumGroupShape, ...]:
        """The sizes of each of the cell's sum groups, in the order that they are computed."""
        return tuple(map(self._sweep, self.cell.definition.sweeps))

    @property
    def widest_gap_bits(self) -> tuple[int, int]:
        """The bits of a relative address that hold any possible gap, for x and for h."""

        def widest(sweep: SumGroupShape, side: str) -> int:
            is_whole = sweep.pieces == 1 or self.is_exact
            return sweep.widths[side] - (sweep.keep[side] if is_whole else 1)

        x, h = (
            max(1, *(widest(s, side).bit_length() for s in self.sweeps if s.keep[side]))
            for side in "xh"
        )
        return x, h

    @property
    def passes(self) -> int:
        """The passes of the first sweep."""
        return self.sweeps[0].passes

    @property
    def local_units(self) -> int:
        """The units of one engine."""
        return ceil_div(self.hidden_size, self.engines)

    @property
    def depth(self) -> int:
        """The cycles that it takes to issue a step."""
        return sum(sweep.depth for sweep in self.sweeps)

    def weight_depth(self, side: str) -> int:
        """Returns the words in an engine's memory of one side's weights."""
        if not self.is_exact:
            return self.depth
        return sum(s.local_units * s.sums(side) * s.words(side) for s in self.sweeps)

    def local_rows(self, side: str) -> int:
        """Returns the number of an engine's rows on one side."""
        return sum(sweep.local_units * sweep.sums(side) for sweep in self.sweeps)

    @property
    def bias_depth(self) -> int:
        """The words in each engine's memory of biases."""
        return sum(
            sweep.local_units * (len(sweep.definition.sums) if self.is_exact else SLOTS)
            for sweep in self.sweeps
        )

    def stored_weights(self, side: str) -> int:
        """Returns the number of weights that are kept on one side, "x" or "h"."""
        return sum(sweep.rows(side) * sweep.keep[side] for sweep in self.sweeps)

    @property
    def dense_weights(self) -> int:
        """The number of weights before pruning."""
        return sum(s.rows(side) * s.widths[side] for s in self.sweeps for side in "xh")


def choose_lanes(
    keep_x: int,
    keep_h: int,
    multipliers: int,
    lanes_x: int | None = None,
    lanes_h: int | None = None,
) -> tuple[int, int]:
    """Returns the lanes for x and for h, choosing any that are not given.

    It takes the fewest passes that `multipliers` allow, and leaves neither Mult Array idle.
    """
    given = [
        ceil_div(keep, lanes) for keep, lanes in [(keep_x, lanes_x), (keep_h, lanes_h)] if lanes
    ]
    least = max(given, default=1)
    for passes in range(least, max(keep_x, keep_h, least) + 1):
        lanes = lanes_x or ceil_div(keep_x, passes), lanes_h or ceil_div(keep_h, passes)
        if sum(lanes) <= multipliers:
            return lanes
    return lanes_x or ceil_div(keep_x, least), lanes_h or ceil_div(keep_h, least)
