"""Training batches: long runs of input with the teacher's activity, taken piece by piece."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from brds.configs.schema import Train
from brds.nn import recurrence, wiring
from brds.nn.weights import Activity, Layers, LayerState, State, matrices
from brds.tasks.buckets import Group
from brds.tasks.imitation.held_out import Stretch
from brds.tasks.imitation.sources import Clips
from brds.tasks.imitation.stress import OTHER_LEVELS_SHARE
from brds.tasks.protocol import Batch

_WINDOW = 1024  # The most steps that are run from one initial state.
_LONG_WINDOW = 2**14
_LONGEST_UNROLL = 256
_CHEAP_STEP = 2**24  # Products, under which a step's time is mostly overhead.
_PERTURBATION, _MILD_PERTURBATION = 0.3, 0.1
_FEW_FEATURES = 4  # Up to so many, the given inputs already fill most of their space.
_BLEND_OVER_SPREAD = 5 / 3  # A perturbation of 0.3 blends in up to a half.
_OFFSET_OVER_SPREAD = 5 / 6


class _Window(NamedTuple):
    x: np.ndarray
    valid: np.ndarray
    start: State | None


@jax.jit
def _states(teacher: Layers, x: Array, valid: Array, start: State | None) -> Activity:
    """Returns the teacher's activity, whose state has h and c at every step, in the order run."""
    signals, cells = recurrence.record_signals(teacher, x, valid, start), wiring.cells_of(teacher)
    outputs = (
        wiring.joined(cells, level, [signals[n].h for n in level], valid)
        for level in wiring.levels(cells)
    )
    return Activity(tuple(outputs), tuple(LayerState(entry.h, entry.c) for entry in signals))


def _perturbed(window: _Window, spread: float, rng: np.random.Generator) -> _Window:
    """Returns the window with each run blended with another, and its features scaled and offset."""
    _, size, width = window.x.shape
    others = rng.permutation(size)
    blend = rng.uniform(0, min(0.5, _BLEND_OVER_SPREAD * spread), (size, 1)).astype(np.float32)
    scale = np.exp(spread * (rng.normal(size=(size, 1)) + rng.normal(size=(size, width))))
    where_both = blend * window.valid[:, others, None]
    x = (window.x + where_both * (window.x[:, others] - window.x)) * scale.astype(np.float32)
    deviation = _OFFSET_OVER_SPREAD * spread * window.x[window.valid].std(0)
    x += (deviation * rng.normal(size=(size, width))).astype(np.float32)
    start = jax.tree.map(lambda part: part + blend * (part[others] - part), window.start)
    return _Window(x, window.valid, start)


class Windows:
    """Draws long windows of input, and cuts each into batches that carry the state over.

    Args:
      to_the_end: a sequence's last state matters, so it is taken in one piece if short.
      for_outputs: more than h is judged, which is worth longer pieces and varied inputs.
      other_levels: further samples, from which a share of the runs is drawn.
    """

    def __init__(
        self,
        teacher: Layers,
        clips: Clips,
        stretches: Sequence[Stretch],
        train: Train,
        seed: int,
        perturbation: float | None,
        to_the_end: bool,
        for_outputs: bool,
        other_levels: Sequence[Clips] = (),
    ) -> None:
        self._teacher, self._clips, self._stretches = teacher, clips, stretches
        self._seed, self._size = seed, train.batch_size
        self._others = [(clips, n) for clips in other_levels for n in range(len(clips.x))]
        self._lengths = np.array([stretch.stop for stretch in stretches])
        longest, self.unroll = int(self._lengths.max()), train.unroll
        weights = sum(matrix.size for layer in teacher for matrix in matrices(layer))
        window = _WINDOW
        if not wiring.streams(teacher):  # Each window is then a sequence, taken in one piece.
            self.unroll = window = min(longest, _WINDOW if to_the_end else _LONGEST_UNROLL)
        elif to_the_end:
            self.unroll = -(-longest // -(-longest // max(self.unroll, _LONGEST_UNROLL)))
        elif for_outputs:
            cheap = min(longest, _LONGEST_UNROLL, _CHEAP_STEP // (weights * self._size))
            self.unroll *= 1 << max(0, (cheap // self.unroll).bit_length() - 1)
        self.products = weights * self.unroll * self._size  # Of one batch.
        self.is_cheap = self.products <= _CHEAP_STEP
        self.spread = perturbation
        if self.spread is None:
            few = teacher[0].w_x.shape[1] <= _FEW_FEATURES
            usual = _MILD_PERTURBATION if few else _PERTURBATION
            self.spread = usual * (for_outputs and not to_the_end)
        self._from_the_start = to_the_end or clips.starts is not None
        self._pieces = -(-min(longest, window) // self.unroll)
        window = self._pieces * self.unroll * self._size
        self.steps_per_epoch = self._pieces * -(-int(self._lengths.sum()) // window)
        self._taught = functools.lru_cache(maxsize=1)(self._teach)

    def _draw(self, rng: np.random.Generator, length: int) -> _Window:
        size, runs = self._size, []
        chosen = rng.choice(len(self._lengths), size, p=self._lengths / self._lengths.sum())
        samples = [
            (self._clips, self._stretches[n].clip, self._stretches[n].stop) for n in chosen.tolist()
        ]
        for row in np.flatnonzero(rng.random(size) < OTHER_LEVELS_SHARE) if self._others else ():
            clips, n = self._others[rng.integers(len(self._others))]
            samples[row] = clips, n, len(clips.x[n])
        for clips, n, steps in samples:
            # With few sequences, random starts keep the rows of a batch from being all alike.
            varied = len(self._lengths) >= size or self._from_the_start
            shortest = length if varied else min(length, steps) // 2
            start = rng.integers(max(0, steps - shortest) + 1)
            runs.append(clips.x[n][start : min(steps, start + length)])
        x, valid = Group(np.arange(size), length, size).pad(runs)
        starts = (jax.tree.map(operator.itemgetter(n), clips.starts) for clips, n, _ in samples)
        return _Window(x, valid, jax.tree.map(lambda *parts: np.stack(parts), *starts))

    def _teach(self, number: int, spread: float | None) -> tuple[_Window, Activity]:
        rng = np.random.default_rng([self._seed, number])
        window = self._draw(rng, self._pieces * self.unroll)
        # Refit and calibration see the first epoch, which so stays as it was given.
        if spread and number * self._pieces >= self.steps_per_epoch:
            window = _perturbed(window, spread, rng)
        return window, jax.device_get(_states(self._teacher, *window))

    def long_batch(self, number: int) -> Batch:
        """Returns inputs with no targets, in windows so long that their starts hardly count."""
        length = min(int(self._lengths.max()), _LONG_WINDOW)
        x, valid, start = self._draw(np.random.default_rng([self._seed, number]), length)
        return Batch((x, start), None, valid)

    def batch(self, step: int, varied: bool = True) -> Batch:
        """Returns a step's batch, whose targets are the teacher's `Activity`."""
        number, piece = divmod(step, self._pieces)
        (x, valid, start), (outputs, states) = self._taught(number, self.spread if varied else 0)
        steps = slice(piece * self.unroll, (piece + 1) * self.unroll)
        last = np.minimum(valid.sum(0), steps.stop) - 1, np.arange(self._size)
        wanted = Activity(
            tuple(h[steps] for h in outputs), jax.tree.map(lambda part: part[last], states)
        )
        return Batch((x[steps], start), wanted, valid[steps], continues=piece > 0)
