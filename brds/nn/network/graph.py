"""A network's blocks in order, and its matrices."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int32

from brds.nn.network import places
from brds.nn.network.blocks.base import Block
from brds.nn.network.ops import NOTHING, Ops, Value
from brds.nn.network.places import Places


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """What a network computes from one step's inputs, apart from its weights."""

    inputs: int
    blocks: tuple[Block, ...]
    outputs: Places

    @property
    def streams(self) -> bool:
        """Whether a step depends on the steps before it."""
        return any(block.has_state for block in self.blocks)

    @property
    def values(self) -> int:
        """About how many numbers a step works with."""
        return self.inputs + sum(block.read_places().size for block in self.blocks)

    def run(
        self, ops: Ops, x: Value, entering: Callable[[str], object] = str
    ) -> tuple[Value, dict[int, Value]]:
        """Returns a step's outputs as one position, and the values of every source.

        Args:
          entering: is told each block's name, before it runs.
        """
        made = {places.INPUT: x}

        def read(wanted: Places) -> Value:
            sources, offsets = places.sources(wanted), places.offsets(wanted)
            numbers, first, parts = np.full(wanted.shape, NOTHING), 0, []
            for source in np.unique(sources[wanted != places.ZERO]).tolist():
                numbers = np.where(sources == source, first + offsets, numbers)
                parts.append(made[source])
                first += made[source].shape[0] * made[source].shape[1]
            return ops.take(parts or [x], numbers)

        for block in self.blocks:
            entering(block.name)
            made |= dict(enumerate(block.run(ops, read), block.source))
        return read(self.outputs[None]), made


class Matrix(NamedTuple):
    """A matrix, which is 0 where it is pruned, and any bias."""

    weight: Float[Any, "rows columns"]
    bias: Float[Any, "rows"] | None


Matrices = Mapping[str, Matrix]


class Network(NamedTuple):
    """A whole model in floating point.

    Attributes:
      masks: True where a matrix stores a weight. All its rows have equally many.
      fixed_weights, fixed_biases: the matrices in which these may only be rounded, since a copy of
        the user's file could not hold new ones.
    """

    graph: Graph
    matrices: Matrices
    masks: Mapping[str, Bool[np.ndarray, "rows columns"]]
    fixed_weights: frozenset[str] = frozenset()
    fixed_biases: frozenset[str] = frozenset()


class RoundedMatrix(NamedTuple):
    """A matrix of narrow integers, of which one in row r stands for scales[r] / 2^frac."""

    integers: Int32[np.ndarray, "rows columns"]
    bits: int
    scales: Int32[np.ndarray, "rows"]
    frac: int
    bias: Float[np.ndarray, "rows"] | None

    @property
    def values(self) -> Matrix:
        """The matrix with the numbers that its integers stand for."""
        steps = np.ldexp(self.scales[:, None], -self.frac)
        return Matrix(np.float32(self.integers * steps), self.bias)
