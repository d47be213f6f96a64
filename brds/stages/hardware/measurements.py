"""What one version of a pruned model loses, and whether that holds a tolerance."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from brds.report.figures import share
from brds.report.verdict import fault_of
from brds.results.records import from_plain, to_plain
from brds.results.run import Dense
from brds.results.verdict import Check, Judgement
from brds.stages import verdict
from brds.stages.hardware import behaviour
from brds.tasks.protocol import Metric
from brds.training.checkpoints import Checkpoints
from brds.training.model import Model
from brds.training.scoring import Evaluator, Runner, badness

_SPLIT_NAMES = {"valid": "on validation data", "test": "once test data is counted"}


def share_lost(metric: Metric, dense: float, score: float | None) -> float:
    """Returns how much worse `score` is, as a share of the dense score unless that is 0."""
    worse = badness(metric, score) - badness(metric, dense)
    return worse / abs(dense) if dense and math.isfinite(worse) else worse


def _loss_and_bound(judged: Judgement) -> tuple[float, float]:
    loss = judged.error if judged.dense_metric is None else judged.metric_loss
    return (
        (math.inf, math.inf)
        if loss is None or judged.loss_bound is None
        else (loss, judged.loss_bound)
    )


def _confirmed(valid: Judgement, test: Judgement) -> float:
    """Returns the loss on test data, or if higher, the top of the interval for both splits.

    The search favours designs that were lucky on validation data, which test data so corrects.
    """
    (first, first_top), (second, second_top) = map(_loss_and_bound, (valid, test))
    mean, top = (first + second) / 2, (first_top + second_top) / 2
    return max(second, mean + (top - mean) / math.sqrt(2)) if math.isfinite(top) else math.inf


class Standard(NamedTuple):
    """What every version of one pruned model is held against."""

    evaluator: Evaluator
    dense: Dense
    tolerance: float | None
    behaviour: behaviour.Behaviour | None  # None for a task that has no verdict.
    is_an_error: bool  # The loss is the outputs' relative error, and no metric's.

    def strain(self, loss: float) -> float:
        """Returns a loss as a share of the tolerance, which is squared if the loss is an error."""
        ratio = loss / (self.tolerance or math.inf)
        return math.inf if math.isnan(ratio) else ratio * ratio if self.is_an_error else ratio


class Measurements:
    """Measures a model when first asked, and keeps each figure in a journal.

    No figure depends on the tolerance, so a journal serves any.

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
        self.standard, self._evaluator = standard, standard.evaluator
        self._model, self._journal, self._runner = model, journal, runner

    def _kept(self, name: str, measure: Callable[[], Any]) -> Any:
        if name not in self._journal.journal():
            self._journal.record({name: measure()})
        return self._journal.journal()[name]

    def judgement(self, split: str) -> Judgement | None:
        """Returns what the verdict says of the model, or None for a task that has no verdict."""
        if self.standard.behaviour is None:
            return None

        def measure() -> Any:
            runner = self._runner()
            model = self._model if runner else verdict.as_written(self._evaluator, self._model)
            return to_plain(verdict.judge(self._evaluator, model, split, runner))

        return from_plain(self._kept(f"judged on {split}", measure), Judgement)

    def score(self, split: str = "valid") -> float | None:
        """Returns the task's score, or None if the model diverged."""

        def measure() -> float | None:
            if judged := self.judgement(split):
                return judged.error
            return self._evaluator.score(self._model, split, self._runner())

        score: float | None = self._kept(f"score on {split}", measure)
        return score

    def loss(self, split: str = "valid") -> float:
        """Returns what the tolerance holds."""
        if not (judged := self.judgement(split)):
            dense = self.standard.dense
            wanted = dense.valid if split == "valid" or dense.test is None else dense.test
            return share_lost(self._evaluator.task.metric, wanted, self.score(split))
        # Many designs are tried on validation data, so there a margin allows for luck.
        valid = self.judgement("valid")
        return (
            _loss_and_bound(judged)[1]
            if split == "valid" or not valid
            else _confirmed(valid, judged)
        )

    def checks(self) -> tuple[Check, ...]:
        """Returns the checks beyond the samples."""
        standard = self.standard
        if (measurer := standard.behaviour) is None:
            return ()
        found = self._kept("behaviour", lambda: measurer.measure(self._model, self._runner()))
        return behaviour.checks(found, standard.tolerance if standard.is_an_error else None)

    def _excess(self, split: str) -> str | None:
        loss, allowed = self.loss(split), self.standard.tolerance or math.inf
        said = f"it may lose {share(loss)} {_SPLIT_NAMES[split]}"
        return said if loss > allowed else None

    def miss(self, tested: bool = False) -> str | None:
        """Returns why the model misses the tolerance, or None if it holds.

        Test data is looked at only if `tested`, and only when all else has passed.
        """
        if excess := self._excess("valid"):
            return excess
        if failed := [check for check in self.checks() if not check.passed]:
            return fault_of(failed[0])
        return self._excess("test") if tested else None
