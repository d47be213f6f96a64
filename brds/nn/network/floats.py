"""Running a network in floating point, with JAX or with NumPy."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from brds.nn.network import arrays, batches
from brds.nn.network.arrays import State
from brds.nn.network.graph import Graph, Matrices
from brds.nn.network.ops import Step, Value
from brds.support.xla import namespace


class FloatOps:
    """`Ops` on floats. `made` sees every signal, for a subclass to measure it.

    Args:
      state: from the frames before, if any.
      is_new: for each sequence of the batch, whether it starts here.
    """

    take = staticmethod(arrays.take)

    def __init__(self, matrices: Matrices, state: State, is_new: Any) -> None:
        self._matrices, self._is_new, self.state = matrices, is_new, dict(state)

    def made(self, signal: str, value: Value) -> Value:
        """Returns a signal's value as it is."""
        return value

    def constant(self, values: np.ndarray, signal: str) -> Value:
        """Returns a vector as one position."""
        return self.made(signal, np.asarray(values, np.float32)[None, :, None, None])

    def linear(self, matrix: str, x: Value, signal: str, rectified: bool = False) -> Value:
        """Returns W x + bias at each position."""
        (weight, bias), (count, width, *steps) = self._matrices[matrix], x.shape
        z = namespace(weight, x).matmul(weight[None], x.reshape(count, width, -1))
        z = z.reshape(count, -1, *steps)
        z = z if bias is None else z + bias[None, :, None, None]
        return self.made(signal, self.maximum(z) if rectified else z)

    def activate(self, function: Callable[[Any], Any], x: Value, signal: str) -> Value:
        """Returns function(x)."""
        return self.made(signal, namespace(x).asarray(function(x)))

    def add(self, a: Value, b: Value, signal: str, factor: float = 1) -> Value:
        """Returns factor * a + b."""
        return self.made(signal, (a if factor == 1 else factor * a) + b)

    def multiply(self, a: Value, b: Value, signal: str) -> Value:
        """Returns a * b."""
        return self.made(signal, a * b)

    def maximum(self, a: Value, b: Value | None = None) -> Value:
        """Returns the larger of a and b, or of a and 0."""
        return namespace(a, b).maximum(a, 0 if b is None else b)

    def largest(self, x: Value) -> Value:
        """Returns the maximum over the first axis."""
        return x.max(0)

    def total(self, x: Value, signal: str, factor: float = 1) -> Value:
        """Returns `factor` times the sum over the first axis."""
        return self.made(signal, factor * x.sum(0))

    def scan(
        self,
        step: Step,
        start: Sequence[Value],
        signals: Sequence[str],
        x: Value,
        prepare: Callable[[Value], Value],
        state: str | None,
    ) -> Sequence[Value]:
        """Returns what is carried after each position of prepare(x)."""
        xp, first = namespace(x), list(map(self.made, signals, start))
        if state in self.state:
            pairs = zip(first, self.state[state], strict=True)
            first = [xp.where(self._is_new[None, None, None], *pair) for pair in pairs]
        loop = arrays.in_a_loop if xp is np else lax.scan
        last, each = arrays.scan(step, first, prepare(x), state is not None, loop)
        if state is not None:
            self.state[state] = last
        return list(map(self.made, signals, each))


def advance(
    graph: Graph, matrices: Matrices, x: Any, state: State, is_new: Any
) -> tuple[Any, State]:
    """Returns the outputs for frames of (time, batch, inputs), and the state after them."""
    ops = FloatOps(matrices, state, is_new)
    return arrays.to_frames(graph.run(ops, arrays.from_frames(x))[0]), ops.state


def blank_state(graph: Graph, matrices: Matrices, batch: int) -> State:
    """Returns zeros in the form of a batch's state, so that its first frames compile no more."""
    x = np.zeros((1, batch, graph.inputs), np.float32)
    shapes = jax.eval_shape(functools.partial(advance, graph), matrices, x, {}, None)[1]
    blank: State = jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), shapes)
    return blank


class Runner:
    """Runs one graph with any matrices, and compiles once for each shape of batch."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._advance = graph, jax.jit(functools.partial(advance, graph))
        self._blank: dict[int, State] = {}

    def __call__(self, matrices: Matrices, sequences: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Returns each sequence's outputs, as (time, outputs)."""
        on_device = jax.device_put(dict(matrices))

        def run(x: np.ndarray, state: State) -> tuple[Any, State]:
            if (batch := x.shape[1]) not in self._blank:
                self._blank[batch] = blank_state(self._graph, on_device, batch)
            is_new = np.full(batch, not state)
            y, state = self._advance(on_device, np.float32(x), state or self._blank[batch], is_new)
            return y, state

        return batches.run(self._graph, sequences, run)
