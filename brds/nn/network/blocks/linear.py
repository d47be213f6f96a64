"""A matrix at one position or many: a Dense layer, or any convolution."""

from collections.abc import Sequence

from brds.nn.network.blocks.base import Block, block
from brds.nn.network.ops import Ops, Read, Value


@block
class Linear(Block):
    """It reads (positions, columns), and gives (positions, rows)."""

    kind: str
    rectified: bool = False  # A ReLU is part of it.

    @property
    def label(self) -> str:
        """Its kind, in words."""
        return self.kind + ", relu" * self.rectified

    @property
    def matrices(self) -> tuple[str, ...]:
        """The names of its matrices."""
        return (self.name,)

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns its sums at each position."""
        return [ops.linear(self.name, read(self.reads), self.name, self.rectified)]
