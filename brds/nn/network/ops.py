"""The operations that blocks are made of."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from brds.nn.network.places import Places

# A step's values as (positions, width). Positions are those of a convolution, or a layer's steps.
Value = Any
Read = Callable[[Places], Value]
Step = Callable[[Sequence[Value], Value], Sequence[Value]]  # From what is carried and one position.

NOTHING = -1  # What `Ops.take` gives a 0 for.


class Ops(Protocol):
    """`signal` names what an operation makes. In fixed point, each signal has its own format."""

    def take(self, parts: Sequence[Value], numbers: np.ndarray) -> Value:
        """Returns the values with these numbers, which count through all of `parts` in turn."""

    def constant(self, values: np.ndarray, signal: str) -> Value:
        """Returns a vector as one position. It may only be the second of two operands."""

    def linear(self, matrix: str, x: Value, signal: str, rectified: bool = False) -> Value:
        """Returns W x + bias at each position; if `rectified`, with 0 for what is negative."""

    def activate(self, function: Callable[[Any], Any], x: Value, signal: str) -> Value:
        """Returns function(x). In fixed point, the signal has a table."""

    def add(self, a: Value, b: Value, signal: str, factor: float = 1) -> Value:
        """Returns factor * a + b."""

    def multiply(self, a: Value, b: Value, signal: str) -> Value:
        """Returns a * b."""

    def maximum(self, a: Value, b: Value | None = None) -> Value:
        """Returns the larger of a and b, or of a and 0."""

    def largest(self, x: Value) -> Value:
        """Returns the maximum over the first axis of (count, positions, width)."""

    def total(self, x: Value, signal: str, factor: float = 1) -> Value:
        """Returns `factor` times the sum over the first axis of (count, positions, width)."""

    def scan(
        self,
        step: Step,
        start: Sequence[Value],
        signals: Sequence[str],
        x: Value,
        prepare: Callable[[Value], Value],
        state: str | None,
    ) -> Sequence[Value]:
        """Takes a step for each position of prepare(x), and returns what is carried after each.

        Args:
          start: what is carried into the first step. `signals` names each part.
          state: if given, the name under which it is carried on to the network's next step.
        """


def filled(ops: Ops, shape: tuple[int, int], number: float, signal: str) -> Value:
    """Returns (positions, width) copies of one number, which is stored once."""
    return ops.take([ops.constant(np.array([number]), signal)], np.zeros(shape, int))
