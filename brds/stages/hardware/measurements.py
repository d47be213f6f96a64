"""What one version of a pruned stack loses."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from brds.results.run import Dense
from brds.results.verdict import Judgement
from brds.stages import verdict
from brds.stages.hardware.behaviour import Behaviour
from brds.stages.hardware.holding import Held, Limit
from brds.tasks.protocol import Metric
from brds.training.checkpoints import Checkpoints
from brds.training.model import Model
from brds.training.scoring import Evaluator, Runner, badness


def share_lost(metric: Metric, dense: float, score: float | None) -> float:
    """Returns how much worse `score` is, as a share of the dense score unless that is 0."""
    worse = badness(metric, score) - badness(metric, dense)
    return worse / abs(dense) if dense and math.isfinite(worse) else worse


class Standard(NamedTuple):
    """What every version of one pruned model is held against."""

    evaluator: Evaluator
    dense: Dense
    limit: Limit
    behaviour: Behaviour | None  # None for a task that has no verdict.


class Measurements(Held):
    """Those of a stack, in its task.

    Args:
      runner: builds what runs in the LSTM's place. By default, the model is measured in floating
        point, as the user's copy holds it.
    """

    def __init__(
        self,
        standard: Standard,
        model: Model,
        journal: Checkpoints,
        runner: Callable[[], Runner | None] = lambda: None,
    ) -> None:
        super().__init__(standard.limit, journal)
        self.standard, self._evaluator = standard, standard.evaluator
        self._model, self._runner = model, runner

    def _judge(self, split: str) -> Judgement | None:
        if self.standard.behaviour is None:
            return None
        runner = self._runner()
        model = self._model if runner else verdict.as_written(self._evaluator, self._model)
        return verdict.judge(self._evaluator, model, split, runner)

    def _behaviour(self) -> Mapping[str, float]:
        measurer = self.standard.behaviour
        return measurer.measure(self._model, self._runner()) if measurer else {}

    def score(self, split: str = "valid") -> float | None:
        """Returns the task's score, or None if the model diverged."""

        def measure() -> float | None:
            if judged := self.judgement(split):
                return judged.error
            return self._evaluator.score(self._model, split, self._runner())

        score: float | None = self._kept(f"score on {split}", measure)
        return score

    def loss(self, split: str = "valid") -> float:
        """Returns what the tolerance holds: with no verdict, a share of the task's score."""
        if self.standard.behaviour:
            return super().loss(split)
        dense = self.standard.dense
        wanted = dense.valid if split == "valid" or dense.test is None else dense.test
        return share_lost(self._evaluator.task.metric, wanted, self.score(split))
