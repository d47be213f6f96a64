"""What the search chooses among, and what it knows of each choice."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Each has a value for every matrix: the first layer's W_x and W_h, then the next layer's.
Keep = tuple[int, ...]
Bits = tuple[int, ...]

# How far a model is from holding: its loss and then each check, as a share of its limit. Errors
# are squared, so that the strains of separate causes add up. It holds if none is over 1.
Strain = Float[np.ndarray, "limits"]


def counts_at(width: int, shares: Sequence[float]) -> list[int]:
    """Returns the counts that keep these shares of a row, and prune something."""
    return sorted({max(1, int(share * width)) for share in shares} - {width})


class Words(NamedTuple):
    """The widths of all but narrow weights, which on the paper's datapath are one."""

    activation_bits: int
    cell_bits: int
    segments: int  # Of each table.

    precision: float  # A count of bits, each of which may quarter the squared error that they add.


class Candidate(NamedTuple):
    """A design. On the paper's datapath, `weight_bits` is empty."""

    keep: Keep
    weight_bits: Bits
    words: Words


class Damage(NamedTuple):
    """The squared error that each matrix causes alone, with no retraining, at each of its options.

    Attributes:
      pruning: for each matrix, by the weights that a row keeps.
      rounding: for each matrix, by the width of a weight.
    """

    pruning: Sequence[Mapping[int, float]]
    rounding: Sequence[Mapping[int, float]]

    def of_pruning(self, keep: Keep) -> float:
        """Returns the sum over all matrices."""
        return sum(own[count] for own, count in zip(self.pruning, keep, strict=True))

    def of_rounding(self, bits: Bits) -> float:
        """Returns the sum over all matrices."""
        return sum(own[width] for own, width in zip(self.rounding, bits, strict=False))


@dataclasses.dataclass
class Known:
    """The strains that have been measured. A candidate goes through these three in order.

    Attributes:
      pruned: after retraining, in floating point.
      rounded: with its weights rounded too.
      emulated: through the emulator.
      tested: the candidates whose strains allow for test data.
      retrainings: how many models have been retrained for this tolerance.
    """

    pruned: dict[Keep, Strain] = dataclasses.field(default_factory=dict)
    rounded: dict[tuple[Keep, Bits], Strain] = dataclasses.field(default_factory=dict)
    emulated: dict[Candidate, Strain] = dataclasses.field(default_factory=dict)
    tested: set[Candidate] = dataclasses.field(default_factory=set)
    retrainings: int = 0

    def lacks_rounding(self, candidate: Candidate) -> bool:
        """Returns whether it has narrow weights that have not yet been measured."""
        return bool(candidate.weight_bits) and candidate[:2] not in self.rounded

    def in_floats(self, candidate: Candidate) -> Strain:
        """Returns a candidate's strain with all but its words."""
        keep, bits, _ = candidate
        return self.rounded[keep, bits] if bits else self.pruned[keep]

    def holds(self, candidate: Candidate) -> bool:
        """Returns whether it holds through the emulator, and its pruned copy in floating point."""
        strain = self.emulated.get(candidate)
        return strain is not None and max(*strain, *self.pruned[candidate.keep]) <= 1
