"""Softmax, with no divider."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brds.nn.network.blocks.base import Block, block
from brds.nn.network.ops import Ops, Read, Value, filled
from brds.support.xla import namespace

_SPARE_ITERATIONS = 4  # After these, the reciprocal is within exp(-2^4) of its value.


def _exp(z: Any) -> Any:
    return namespace(z).exp(namespace(z).minimum(z, 0))


def _log(z: Any) -> Any:
    return namespace(z).log(namespace(z).maximum(z, 1))


@block
class Softmax(Block):
    """It reads and gives (positions, classes)."""

    gives_logs: bool = False

    @property
    def label(self) -> str:
        """Its kind, in words."""
        return "log_softmax" if self.gives_logs else "softmax"

    def _reciprocal(self, ops: Ops, total: Value) -> Value:
        """Returns 1 / total by Newton's method, from 1 / classes, which is never too large."""
        (count, classes), name = self.reads.shape, f"{self.name}.reciprocal"
        found = filled(ops, (count, 1), 1 / classes, name)
        two = filled(ops, (count, 1), 2, f"{name}.correction")
        for _ in range((classes - 1).bit_length() + _SPARE_ITERATIONS):
            product = ops.multiply(total, found, f"{name}.correction")
            found = ops.multiply(ops.add(product, two, f"{name}.correction", -1), found, name)
        return found

    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns the probabilities, or their logarithms."""
        x, name = read(self.reads), self.name
        numbers = np.arange(self.reads.size).reshape(self.reads.shape)

        def by_class(value: Value) -> Value:
            return ops.take([value], numbers.T[..., None])

        def for_each_class(value: Value) -> Value:
            return ops.take([value], numbers // numbers.shape[1])

        below = ops.add(for_each_class(ops.largest(by_class(x))), x, f"{name}.below", -1)
        powers = ops.activate(_exp, below, f"{name}.exp")
        total = ops.total(by_class(powers), f"{name}.total")
        if self.gives_logs:
            log = ops.activate(_log, total, f"{name}.log")
            return [ops.add(for_each_class(log), below, name, -1)]
        return [ops.multiply(powers, for_each_class(self._reciprocal(ops, total)), name)]
