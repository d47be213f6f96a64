"""Whether one version of a model holds a tolerance, from figures that are each measured once."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from brds.report.figures import share
from brds.report.verdict import fault_of
from brds.results.records import from_plain, to_plain
from brds.results.verdict import Check, Judgement
from brds.stages.hardware import behaviour
from brds.training.checkpoints import Checkpoints

_SPLIT_NAMES = {"valid": "on validation data", "test": "once test data is counted"}


def _loss_and_bound(judged: Judgement) -> tuple[float, float]:
    loss = judged.error if judged.dense_metric is None else judged.metric_loss
    return (
        (math.inf, math.inf)
        if loss is None or judged.loss_bound is None
        else (judged.error_weight * loss, judged.loss_bound)
    )


def _confirmed(valid: Judgement, test: Judgement) -> float:
    """Returns the loss on test data, or if higher, the top of the interval for both splits.

    The search favours designs that were lucky on validation data, which test data so corrects.
    """
    (first, first_top), (second, second_top) = map(_loss_and_bound, (valid, test))
    mean, top = (first + second) / 2, (first_top + second_top) / 2
    return max(second, mean + (top - mean) / math.sqrt(2)) if math.isfinite(top) else math.inf


class Limit(NamedTuple):
    """What a loss is held to."""

    tolerance: float | None
    is_an_error: bool  # The loss is the outputs' relative error, and no metric's.

    def strain(self, loss: float) -> float:
        """Returns a loss as a share of the tolerance, which is squared if the loss is an error."""
        ratio = loss / (self.tolerance or math.inf)
        return math.inf if math.isnan(ratio) else ratio * ratio if self.is_an_error else ratio


class Held(abc.ABC):
    """Measures a model when first asked, and keeps each figure in a journal.

    No figure depends on the tolerance, so a journal serves any.
    """

    def __init__(self, limit: Limit, journal: Checkpoints) -> None:
        self.limit, self._journal = limit, journal

    @abc.abstractmethod
    def _judge(self, split: str) -> Judgement | None: ...

    @abc.abstractmethod
    def _behaviour(self) -> Mapping[str, float]:
        """Returns the figures that `behaviour.checks` reads."""

    def _kept(self, name: str, measure: Callable[[], Any]) -> Any:
        if name not in self._journal.journal():
            self._journal.record({name: measure()})
        return self._journal.journal()[name]

    def judgement(self, split: str) -> Judgement | None:
        """Returns what the verdict says of the model, or None for a task that has no verdict."""
        plain = self._kept(f"judged on {split}", lambda: to_plain(self._judge(split)))
        return plain and from_plain(plain, Judgement)

    def loss(self, split: str = "valid") -> float:
        """Returns what the tolerance holds."""
        valid, judged = self.judgement("valid"), self.judgement(split)
        assert valid and judged
        # Many designs are tried on validation data, so there a margin allows for luck.
        return _loss_and_bound(judged)[1] if split == "valid" else _confirmed(valid, judged)

    def checks(self) -> tuple[Check, ...]:
        """Returns the checks beyond the samples."""
        tolerance = self.limit.tolerance if self.limit.is_an_error else None
        return behaviour.checks(self._kept("behaviour", self._behaviour), tolerance)

    def _excess(self, split: str) -> str | None:
        loss, allowed = self.loss(split), self.limit.tolerance or math.inf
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
