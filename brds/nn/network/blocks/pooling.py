"""The maximum or the mean of each window."""

from collections.abc import Sequence

from brds.nn.network.blocks.base import Block, block
from brds.nn.network.ops import Ops, Read, Value


@block
class Pooling(Block):
    """It reads (window, positions, channels), and gives (positions, channels)."""

    factor: float | None  # Of each window's sum; None for its maximum.

    @property
    def label(self) -> str:
        """Its kind, in words."""
        return "max pooling" if self.factor is None else "average pooling"

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns each window's result."""
        x = read(self.reads)
        return [ops.largest(x) if self.factor is None else ops.total(x, self.name, self.factor)]
