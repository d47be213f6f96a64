"""Retraining a pruned network, from end to end, to give the original's outputs."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from brds.nn.network import floats
from brds.nn.network.graph import Matrices, Matrix, Network
from brds.support import progress

_VALIDATIONS = 6
_MOST_VALUES = 2**20  # That a batch works with, unless one sample has more.
_OF_A_BIAS = 0.1  # The size that its rate is relative to.


class Settings(NamedTuple):
    """How a network is retrained."""

    steps: int
    rate: float  # Adam's highest, as a share of the RMS of a matrix's weights.
    streams: int  # In a batch.
    unroll: int
    noise: float  # That is added to the inputs, as a share of each one's deviation.
    seed: int


class _Batch(NamedTuple):
    x: np.ndarray  # (time, batch, inputs)
    is_real: np.ndarray
    is_new: np.ndarray  # For each stream, whether a sequence starts here.


def _batches(
    sequences: Sequence[np.ndarray], shape: tuple[int, int], settings: Settings
) -> Iterator[_Batch]:
    """Yields batches in which each stream goes on through a sequence, and then takes another."""
    rng, (time, streams) = np.random.default_rng(settings.seed), shape
    deviation = np.concatenate(sequences).std(0)

    def pieces() -> Iterator[tuple[np.ndarray, bool]]:
        while True:
            sequence = sequences[int(rng.integers(len(sequences)))]
            # A long one starts anywhere, so that all of it is seen.
            start = rng.integers(len(sequence) - time) if len(sequence) > 4 * time else 0
            for first in range(start, min(len(sequence), start + 16 * time), time):
                yield sequence[first : first + time], first == start

    for parts in zip(*(pieces() for _ in range(streams)), strict=True):
        x, is_real = np.zeros((*shape, len(deviation)), np.float32), np.zeros(shape, bool)
        for n, (piece, _) in enumerate(parts):
            x[: len(piece), n], is_real[: len(piece), n] = piece, True
        levels = settings.noise * rng.random((streams, 1)) * deviation
        x += levels * rng.standard_normal(x.shape, np.float32)
        yield _Batch(x, is_real, np.array([is_new for _, is_new in parts]))


def _sizes(network: Network) -> dict[str, Matrix]:
    """Returns what each number's update is multiplied by, which is 0 where it must not change."""

    def of(name: str, weight: np.ndarray, bias: np.ndarray | None) -> Matrix:
        mask = network.masks[name] & (name not in network.fixed_weights)
        size = np.sqrt(np.mean(weight[network.masks[name]] ** 2))
        of_bias = (
            None if bias is None else np.float32(_OF_A_BIAS * (name not in network.fixed_biases))
        )
        return Matrix(np.float32(size * mask), of_bias)

    return {name: of(name, *matrix) for name, matrix in network.matrices.items()}


class Retrainer:
    """Retrains any pruned versions of one network, with one compiled step.

    Args:
      importance: what each output's squared error is multiplied by.
    """

    def __init__(
        self,
        original: Network,
        sequences: Sequence[np.ndarray],
        importance: np.ndarray,
        settings: Settings,
    ) -> None:
        self._original, self._sequences, self._settings = original, sequences, settings
        graph, self._importance = original.graph, np.float32(importance)
        time = min(settings.unroll, max(map(len, sequences)))
        wanted = settings.streams * min(4, settings.unroll // time)  # Short samples come in more.
        self._shape = time, max(1, min(wanted, _MOST_VALUES // (time * graph.values)))
        self._advance = functools.partial(floats.advance, graph)
        rates = optax.cosine_onecycle_schedule(max(settings.steps, 10), settings.rate, 0.1)
        self._optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(rates))
        self._compiled_step = jax.jit(self._step)

    def _step(self, carried: Any, original: Matrices, sizes: Matrices, batch: _Batch) -> Any:
        matrices, moments, state, theirs = carried
        wanted, theirs = self._advance(original, batch.x, theirs, batch.is_new)

        def loss(matrices: Matrices) -> tuple[jax.Array, Any]:
            y, after = self._advance(matrices, batch.x, state, batch.is_new)
            return jnp.mean((y - wanted) ** 2 @ self._importance, where=batch.is_real), after

        gradients, state = jax.grad(loss, has_aux=True)(matrices)
        updates, moments = self._optimizer.update(
            jax.tree.map(jnp.multiply, gradients, sizes), moments
        )
        return (
            optax.apply_updates(matrices, jax.tree.map(jnp.multiply, updates, sizes)),
            moments,
            state,
            theirs,
        )

    def retrain(self, network: Network, error: Callable[[Matrices], float]) -> Network:
        """Returns the network as it was when `error` was least, which may be as it is given."""
        steps, best = self._settings.steps, dict(network.matrices)
        if not steps:
            return network
        least, blank = error(best), floats.blank_state(network.graph, best, self._shape[1])
        carried = best, self._optimizer.init(best), blank, blank
        fixed = jax.device_put((dict(self._original.matrices), _sizes(network)))
        batches = itertools.islice(_batches(self._sequences, self._shape, self._settings), steps)
        with progress.bar("Retraining", steps) as bar:
            for done, batch in enumerate(batches, 1):
                carried = self._compiled_step(carried, *fixed, batch)
                if (
                    not (steps - done) % math.ceil(steps / _VALIDATIONS)
                    and (now := error(carried[0])) < least
                ):
                    least, best = now, jax.device_get(carried[0])
                bar.update()
        return network._replace(matrices=best)
