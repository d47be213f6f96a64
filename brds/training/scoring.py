"""Running a task's layers around an LSTM: its scores, and the inputs that reach it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from brds.nn import recurrence
from brds.nn.weights import Activity, Layers, State
from brds.support import hosts, xla
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch, Metric, Params
from brds.training import parallel
from brds.training.model import Model

_FEW_STREAMS, _FEW_SEQUENCES = 16, 4


Assessment = TypeVar("Assessment")


class Runner(Protocol):
    """Whatever runs in the LSTM's place when a model is scored: floats, or the emulator."""

    @property
    def runs_head(self) -> bool:
        """Whether the last of its outputs are those of the task's `chip_head`."""

    def first_state(self, batch: int, start: State | None) -> State:
        """Returns the floats `start`, or else the layers' initial state, in the runner's form."""

    def __call__(self, x: Array, state: State, valid: Array) -> tuple[Activity, State]:
        """Returns the layers' outputs in floats, and the state to go on from."""


@dataclasses.dataclass(frozen=True)
class FloatRunner:
    """Runs the layers in floating point."""

    layers: Layers
    runs_head = False

    def first_state(self, batch: int, start: State | None) -> State:
        """Returns `start`, or else the layers' initial state."""
        return recurrence.first_state(self.layers, batch, start)

    def __call__(self, x: Array, state: State, valid: Array) -> tuple[Activity, State]:
        activity = recurrence.run_compiled(self.layers, x, state, valid)
        return activity, activity.state


class Inputs(NamedTuple):
    """Whole sequences as they reach the LSTM, and their first state, if not the layers' own."""

    x: np.ndarray
    valid: np.ndarray
    start: State | None


def badness(metric: Metric, score: float | None) -> float:
    """Returns a sort key that puts the best score first, and those of diverged models last."""
    if score is None or not math.isfinite(score):
        return math.inf
    return -score if metric.higher_is_better else score


class Evaluator:
    """Runs a task's own layers, compiled once, around any `Runner`.

    Only with `use_workers` does a CPU score several models at once: a user's task may not be
    thread-safe.
    """

    def __init__(self, task: BaseTask, use_workers: bool = False) -> None:
        self.task, self._use_workers = task, use_workers
        self._encode = jax.jit(task.encode)
        self._predict = jax.jit(
            lambda outer, activity, batch: task.predict(outer, task.read(activity), batch)
        )
        self._predict_from_head = jax.jit(
            lambda _, activity, batch: task.predict_from_head(activity.outputs[-1], batch)
        )

    def score(self, model: Model, split: str, runner: Runner | None = None) -> float:
        """Returns the task's metric, through `runner` or else the model's floating-point LSTM."""
        return hosts.agree(self._score(model, split, runner))

    def score_each(
        self, models: Sequence[Model], size: int | None = None, split: str = "valid"
    ) -> list[float]:
        """Returns each model's score, using all devices; with `size`, on that many time steps."""
        score = functools.partial(self._score, split=split, runner=None, size=size)
        return parallel.score_each(score, models, self._use_workers)

    def _score(
        self, model: Model, split: str, runner: Runner | None, size: int | None = None
    ) -> float:
        return float(self.assess(self.task.score, model, split, runner, size))

    def assess(
        self,
        judge: Callable[[Iterable[tuple[Any, Batch]]], Assessment],
        model: Model,
        split: str,
        runner: Runner | None = None,
        size: int | None = None,
    ) -> Assessment:
        """Returns `judge` of the task's predictions on a split, or on its first `size` steps."""

        def batches() -> Iterator[Batch]:
            seen = 0
            for batch in self.task.eval_batches(split):
                if size is not None and seen >= size:
                    return
                seen += int(np.sum(batch.valid))
                yield batch

        with xla.full_float32():
            return judge(self.predictions(model, batches(), runner))

    def predictions(
        self, model: Model, batches: Iterable[Batch], runner: Runner | None = None
    ) -> Iterator[tuple[Any, Batch]]:
        """Yields the task's prediction for each batch, beside that batch."""
        model, state = jax.device_put(model), None
        run = runner or FloatRunner(model.lstm)
        predict = self._predict_from_head if run.runs_head else self._predict
        for batch in batches:
            valid = jax.device_put(batch.valid)
            if state is None or not batch.continues:
                state = run.first_state(valid.shape[1], self.task.initial_state(batch))
            activity, state = run(self._encode(model.outer, batch), state, valid)
            yield jax.device_get(predict(model.outer, activity, batch)), batch

    def inputs(
        self, outer: Params, split: str, size: int, sparing: bool = False, settled: bool = False
    ) -> Iterator[Inputs]:
        """Yields the LSTM's inputs over `size` real steps of a split, or all if that is less.

        Args:
          sparing: take only a few sequences of each batch. A small sample is then still long
            enough, or varied enough, to show how far the cell state grows.
          settled: take training data from the task's `settled_batch`.

        Yields:
          Whole sequences: batches that continue each other are joined.
        """
        task, outer = self.task, jax.device_put(outer)
        if split == "train":
            batch_of = task.settled_batch if settled else task.train_batch
            batches: Iterable[Batch] = map(batch_of, range(task.steps_per_epoch))
        else:
            batches = task.eval_batches(split)
        few = _FEW_STREAMS if task.train_batch(1).continues else _FEW_SEQUENCES
        taken = slice(few if sparing else None)
        pieces: list[Inputs] = []
        for batch in batches:
            if pieces and not batch.continues:
                yield _joined(pieces)
                pieces = []
            x, valid = np.asarray(self._encode(outer, batch)), np.asarray(batch.valid)
            start = jax.tree.map(lambda part: np.asarray(part)[taken], task.initial_state(batch))
            pieces.append(Inputs(x[:, taken], valid[:, taken], start))
            size -= int(valid[:, taken].sum())
            if size <= 0:
                break
        yield _joined(pieces)

    def sample(self, outer: Params, split: str, size: int) -> Inputs:
        """Returns a few sequences from each batch of `inputs`, padded into one batch."""
        return side_by_side(list(self.inputs(outer, split, size, sparing=True)))


def side_by_side(batches: Sequence[Inputs]) -> Inputs:
    """Returns several batches as one, with the shorter ones padded."""
    xs, valids, starts = zip(*batches, strict=True)
    longest = max(map(len, valids))

    def padded(part: np.ndarray) -> np.ndarray:
        return np.pad(part, [(0, longest - len(part))] + [(0, 0)] * (part.ndim - 1))

    x, valid = (np.concatenate(list(map(padded, part)), 1) for part in (xs, valids))
    return Inputs(x, valid, jax.tree.map(lambda *parts: np.concatenate(parts), *starts))


def _joined(pieces: list[Inputs]) -> Inputs:
    xs, valids, starts = zip(*pieces, strict=True)
    return Inputs(np.concatenate(xs), np.concatenate(valids), starts[0])
