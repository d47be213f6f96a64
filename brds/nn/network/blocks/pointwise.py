"""Blocks that work on each value alone. They read and give one position."""

from collections.abc import Sequence

import numpy as np

from brds.nn import head
from brds.nn.network.blocks.base import Block, block
from brds.nn.network.ops import Ops, Read, Value

ADD, SUBTRACT, MULTIPLY, MAXIMUM = "add", "subtract", "multiply", "maximum"
RELU = "relu"


@block
class Activate(Block):
    """An activation, by its name in `nn.head`."""

    function: str

    @property
    def label(self) -> str:
        """Its kind, in words."""
        return self.function

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns the function of each value."""
        if self.function == RELU:
            return [ops.maximum(read(self.reads))]
        return [ops.activate(head.activation(self.function), read(self.reads), self.name)]


@block
class Combine(Block):
    """An operation on two values. It reads (2, 1, width)."""

    operation: str

    @property
    def label(self) -> str:
        """Its kind, in words."""
        return self.operation

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns the result for each pair."""
        a, b = map(read, self.reads)
        if self.operation == MULTIPLY:
            return [ops.multiply(a, b, self.name)]
        if self.operation == MAXIMUM:
            return [ops.maximum(a, b)]
        return [ops.add(b, a, self.name, -1 if self.operation == SUBTRACT else 1)]


@block
class Scaling(Block):
    """Each value times its channel's scale, plus its channel's offset."""

    channels: np.ndarray  # In the shape of `reads`.
    scale: np.ndarray
    offset: np.ndarray

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns the scaled values."""

        def of_each(values: np.ndarray, signal: str) -> Value:
            return ops.take([ops.constant(values, signal)], self.channels)

        x, factor = read(self.reads), float(self.scale[0])
        if (self.scale != factor).any():
            x, factor = ops.multiply(x, of_each(self.scale, f"{self.name}.scale"), self.name), 1
        return [ops.add(x, of_each(self.offset, self.name), self.name, factor)]


@block
class Constant(Block):
    """Stored values, for a block that reads them among others. It reads a zero for each."""

    values: np.ndarray

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns its values."""
        return [ops.add(read(self.reads), ops.constant(self.values, self.name), self.name)]
