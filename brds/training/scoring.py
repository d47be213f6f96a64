"""Running a task's layers around an LSTM: its scores, and the inputs that reach it."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array

from brds.nn import recurrence
from brds.nn.weights import Layers, State
from brds.support import hosts
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch, Metric, Params
from brds.training import parallel
from brds.training.model import Model

_FEW_STREAMS, _FEW_SEQUENCES = 16, 4


class Runner(Protocol):
    """The seam: whatever stands in the LSTM's place when a model is scored."""

    def zero_state(self, batch: int) -> State: ...

    def __call__(self, x: Array, state: State, valid: Array) -> tuple[Array, State]: ...


_run_stack = jax.jit(recurrence.run_stack)


@dataclasses.dataclass(frozen=True)
class FloatRunner:
    layers: Layers

    def zero_state(self, batch: int) -> State:
        return recurrence.zero_state(self.layers, batch)

    def __call__(self, x: Array, state: State, valid: Array) -> tuple[Array, State]:
        return _run_stack(self.layers, x, state, valid)


def badness(metric: Metric, score: float | None) -> float:
    """Orders scores best first, and those of diverged models last."""
    if score is None or not math.isfinite(score):
        return math.inf
    return -score if metric.higher_is_better else score


class Evaluator:
    """Runs a task's own layers, compiled once, around any `Runner`."""

    def __init__(self, task: BaseTask) -> None:
        self.task = task
        self._encode = jax.jit(task.encode)
        self._predict = jax.jit(task.predict)

    def score(self, model: Model, split: str, runner: Runner | None = None) -> float:
        """The task's metric, through `runner` or else the model's floating-point LSTM."""
        return hosts.agree(self._score(model, split, runner))

    def score_each(self, models: Sequence[Model], size: int | None = None) -> list[float]:
        """Validation scores, over all devices; with `size`, on only that many time steps."""
        return parallel.score_each(lambda model: self._score(model, "valid", None, size), models)

    def _score(
        self, model: Model, split: str, runner: Runner | None, size: int | None = None
    ) -> float:
        model = jax.device_put(model)
        run = runner or FloatRunner(model.lstm)

        def predictions() -> Iterator[tuple[Any, Batch]]:
            state, seen = None, 0
            for batch in self.task.eval_batches(split):
                if size is not None and seen >= size:
                    return
                seen += int(np.sum(batch.valid))
                valid = jax.device_put(batch.valid)
                if state is None or not batch.continues:
                    state = run.zero_state(valid.shape[1])
                h, state = run(self._encode(model.outer, batch), state, valid)
                yield jax.device_get(self._predict(model.outer, h, batch)), batch

        with jax.default_matmul_precision("highest"):
            return float(self.task.score(predictions()))

    def inputs(
        self, outer: Params, split: str, size: int, sparing: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The LSTM's inputs over `size` real steps of a split, or all of it if that is less.

        Args:
          sparing: take only a few sequences of each batch. A small sample is then still long
            enough, or varied enough, to show how far the cell state grows.

        Yields:
          (x, valid) of whole sequences: batches that continue each other are joined.
        """
        task, outer = self.task, jax.device_put(outer)
        if split == "train":
            batches: Iterable[Batch] = map(task.train_batch, range(task.steps_per_epoch))
        else:
            batches = task.eval_batches(split)
        few = _FEW_STREAMS if task.train_batch(1).continues else _FEW_SEQUENCES
        taken = slice(few if sparing else None)
        pieces: list[tuple[np.ndarray, np.ndarray]] = []
        for batch in batches:
            if pieces and not batch.continues:
                yield _joined(pieces)
                pieces = []
            x, valid = np.asarray(self._encode(outer, batch)), np.asarray(batch.valid)
            pieces.append((x[:, taken], valid[:, taken]))
            size -= int(valid[:, taken].sum())
            if size <= 0:
                break
        yield _joined(pieces)

    def sample(self, outer: Params, split: str, size: int) -> tuple[np.ndarray, np.ndarray]:
        """A sparing sample of `inputs`, padded into one (x, valid)."""
        groups = list(self.inputs(outer, split, size, sparing=True))
        longest = max(len(valid) for _, valid in groups)

        def padded(part: np.ndarray) -> np.ndarray:
            return np.pad(part, [(0, longest - len(part))] + [(0, 0)] * (part.ndim - 1))

        x, valid = (
            np.concatenate(list(map(padded, part)), 1) for part in zip(*groups, strict=True)
        )
        return x, valid


def _joined(pieces: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    x, valid = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return x, valid
