"""How rows are laid out in the engines' memories (the paper's Fig. 8)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int32

from brds.hw.arithmetic.fixed_point import namespace
from brds.support.errors import BrdsError


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def index_bits(count: int) -> int:
    return max(1, (count - 1).bit_length())


class Parallelism(NamedTuple):
    lanes_x: int
    lanes_h: int
    engines: int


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

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if value < 1:
                raise BrdsError(f"{name} is {value}; give at least 1")
        for side in "xh":
            if self.keep(side) > self.width(side):
                raise BrdsError(
                    f"keep_{side} is {self.keep(side)}; give at most {self.width(side)}"
                )

    def width(self, side: str) -> int:
        return self.input_size if side == "x" else self.hidden_size

    def keep(self, side: str) -> int:
        return self.keep_x if side == "x" else self.keep_h

    def lanes(self, side: str) -> int:
        return self.lanes_x if side == "x" else self.lanes_h

    @property
    def parallelism(self) -> Parallelism:
        return Parallelism(self.lanes_x, self.lanes_h, self.engines)

    def at(self, parallelism: Parallelism) -> "Geometry":
        return dataclasses.replace(self, **parallelism._asdict())

    @property
    def widest_gap_bits(self) -> tuple[int, int]:
        """Of x and of h, for a gap that spans all of a row's pruned columns."""
        x, h = (max(1, (self.width(side) - self.keep(side)).bit_length()) for side in "xh")
        return x, h

    @property
    def passes(self) -> int:
        return max(ceil_div(self.keep_x, self.lanes_x), ceil_div(self.keep_h, self.lanes_h))

    @property
    def local_units(self) -> int:
        return ceil_div(self.hidden_size, self.engines)

    @property
    def depth(self) -> int:
        """Words in each weight memory, which is also the cycles it takes to issue a step."""
        return self.local_units * self.passes * 4


def choose_lanes(
    keep_x: int,
    keep_h: int,
    multipliers: int,
    lanes_x: int | None = None,
    lanes_h: int | None = None,
) -> tuple[int, int]:
    """Fills in unset lanes: the fewest passes that `multipliers` allow, and no idle array."""
    given = [
        ceil_div(keep, lanes) for keep, lanes in [(keep_x, lanes_x), (keep_h, lanes_h)] if lanes
    ]
    least = max(given, default=1)
    for passes in range(least, max(keep_x, keep_h, least) + 1):
        lanes = lanes_x or ceil_div(keep_x, passes), lanes_h or ceil_div(keep_h, passes)
        if sum(lanes) <= multipliers:
            return lanes
    return lanes_x or ceil_div(keep_x, least), lanes_h or ceil_div(keep_h, least)


def stored_columns(mask: Bool[np.ndarray, "rows width"]) -> Int32[np.ndarray, "rows keep"]:
    """The mask decides what is stored, so a kept weight that rounds to zero keeps its place."""
    counts = np.count_nonzero(mask, axis=1)
    if counts.min() != counts.max() or counts.min() < 1:
        raise BrdsError(
            f"rows keep {counts.min()} to {counts.max()} weights, but the accelerator needs the "
            "same number in each; prune with the row pattern"
        )
    return np.nonzero(mask)[1].reshape(len(mask), -1).astype(np.int32)


def to_gaps(columns: Int32[np.ndarray, "rows keep"]) -> Int32[np.ndarray, "rows keep"]:
    """The relative addresses: how many columns are pruned before each stored weight."""
    return namespace(columns).diff(columns, axis=1, prepend=-1) - 1


def to_columns(gaps: Int32[Any, "rows keep"]) -> Int32[Any, "rows keep"]:
    """The Address Decoder: column = previous column + gap + 1, starting from -1."""
    return namespace(gaps).cumsum(gaps + 1, axis=1) - 1


def pack(rows: Int32[Any, "4H keep"], geometry: Geometry, lanes: int, passes: int) -> Any:
    """To (engine, address, lane), at address (local unit * passes + pass) * 4 + gate."""
    units, engines = geometry.local_units, geometry.engines
    by_gate = rows.reshape(4, geometry.hidden_size, -1)
    spare = [0, units * engines - geometry.hidden_size, passes * lanes - by_gate.shape[2]]
    padded = namespace(rows).pad(by_gate, [(0, count) for count in spare])
    split = padded.reshape(4, units, engines, passes, lanes)
    return split.transpose(2, 1, 3, 0, 4).reshape(engines, -1, lanes)


def unpack(memory: Int32[Any, "engine address lane"], geometry: Geometry) -> Any:
    """Back to (4H, passes * lanes); the unused lanes follow each row's weights."""
    engines, _, lanes = memory.shape
    split = memory.reshape(engines, geometry.local_units, -1, 4, lanes).transpose(3, 1, 0, 2, 4)
    by_gate = split.reshape(4, geometry.local_units * engines, -1)[:, : geometry.hidden_size]
    return by_gate.reshape(4 * geometry.hidden_size, -1)
