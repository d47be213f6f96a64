"""The last frames of a stream, for a convolution over time."""

from collections.abc import Sequence

import numpy as np

from brds.nn.network.blocks.base import Block, block
from brds.nn.network.ops import Ops, Read, Value


@block
class History(Block):
    """It reads (1, width), and gives that of the last `frames` steps, from the oldest."""

    frames: int

    @property
    def has_state(self) -> bool:
        """Whether it goes on from the step before."""
        return True

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns the frames, of which this step's is the last."""
        x, width = read(self.reads), self.reads.size
        later = np.arange(self.frames * width)[None] + width

        def step(carried: Sequence[Value], frame: Value) -> Sequence[Value]:
            return [ops.take([*carried, frame], later)]

        zeros = ops.constant(np.zeros(later.size), self.name)
        return ops.scan(step, [zeros], [self.name], x, lambda frame: frame, self.name)
