"""The time and the memory of a sweep's step, by its number of candidates."""

import statistics
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from brds.configs.schema import Train
from brds.stages.check.sample import RandomText
from brds.training import parallel
from brds.training.loop import Trainer
from brds.training.step import TrainState

_LEAST_SECONDS, _LEAST_STEPS = 1.0, 3
_MOST_CPU_BYTES = 2**31  # A CPU reports no limit of its own.


class Timing(NamedTuple):
    candidates: int
    seconds: float | None  # The median of a step; None if that many do not fit.
    bytes: int  # On each device.


def _seconds(trainer: Trainer, state: TrainState, width: int) -> float:
    group, batch = parallel.scatter([state], width), trainer.task.train_batch(0)
    rate, times = np.float32(1e-3), list[float]()
    while len(times) <= _LEAST_STEPS or sum(times[1:]) < _LEAST_SECONDS:  # The first compiles.
        began = time.perf_counter()
        group, _ = jax.block_until_ready(trainer.step(group, batch, np.int32(len(times)), rate))
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def timings(task: RandomText, counts: Sequence[int]) -> Iterator[Timing]:
    """Yields a timing for each count, which is rounded up to fill the devices, as a sweep's is."""
    trainer = task.trainer(Train())
    state = jax.device_get(trainer.start(task.pruned()))
    for width in sorted({parallel.group_width(trainer.step_bytes, n, n) for n in counts}):
        needed = trainer.step_bytes(width)
        if jax.default_backend() == "cpu":
            fits = needed * jax.device_count() <= _MOST_CPU_BYTES
        else:
            fits = parallel.group_width(trainer.step_bytes, None, width) >= width
        yield Timing(width, _seconds(trainer, state, width) if fits else None, needed)
