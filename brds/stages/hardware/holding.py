"""Holding a tolerance: whether a design meets it, and the narrowest words that do."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from brds.configs.schema import Hardware
from brds.hw.arithmetic.datapath import MAX_WEIGHT_BITS, MIN_WEIGHT_BITS
from brds.hw.arithmetic.fixed_point import MAX_BITS, MIN_BITS
from brds.report.verdict import fault_of, share
from brds.results.records import from_plain, to_plain
from brds.results.run import Dense
from brds.results.verdict import Check, Judgement
from brds.stages import tolerance, verdict
from brds.stages.hardware.behaviour import Behaviour
from brds.tasks.imitation import ImitationTask
from brds.training.checkpoints import Checkpoints
from brds.training.model import Model
from brds.training.scoring import Evaluator, Runner

_WIDENING = 8  # Bits that are added at a time, where the usual width misses.
_SPLIT_NAMES = {"valid": "validation", "test": "test"}


def _score_name(bits: int | None, split: str = "valid") -> str:
    return f"score on {split} at {bits}"


class Choice(NamedTuple):
    bits: int
    rejected_on_test: int  # Narrower widths that passed every other check.


class Candidates:
    """One pruned model at each `hw.width`, with every measurement kept in a journal.

    A width of None is the model in floating point, as the user's copy holds it.

    Args:
      allowed: the tolerance. With none, only `checks` and `loss` mean anything.
      runner_at: builds the emulator for a width, if the accelerator can run this model.
      pruned: the model that checks compare with, if `model` was fine-tuned from it.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        model: Model,
        dense: Dense,
        allowed: float | None,
        journal: Checkpoints,
        runner_at: Callable[[int], Runner] | None = None,
        pruned: Model | None = None,
    ) -> None:
        self._evaluator, self._model, self._dense = evaluator, model, dense
        self._allowed, self._runner_at, self._journal = allowed or math.inf, runner_at, journal
        self._behaviour = None
        if isinstance(task := evaluator.task, ImitationTask):
            self._behaviour = Behaviour(evaluator, task, model, pruned or model, allowed)

    def _runner(self, bits: int | None) -> Runner | None:
        return self._runner_at(bits) if bits and self._runner_at else None

    def _kept(self, name: str, measure: Callable[[], Any]) -> Any:
        if name not in self._journal.journal():
            self._journal.record({name: measure()})
        return self._journal.journal()[name]

    def judgement(self, bits: int | None, split: str) -> Judgement | None:
        """Returns what the verdict says of a width, or None for a task that has no verdict."""
        if self._behaviour is None:
            return None

        def measure() -> Any:
            model = self._model if bits else verdict.as_written(self._evaluator, self._model)
            return to_plain(verdict.judge(self._evaluator, model, split, self._runner(bits)))

        return from_plain(self._kept(f"judged on {split} at {bits}", measure), Judgement)

    def score(self, bits: int | None, split: str = "valid") -> float | None:
        """Returns the task's score, or None if the model diverged."""

        def measure() -> float | None:
            if judged := self.judgement(bits, split):
                return judged.error
            return self._evaluator.score(self._model, split, self._runner(bits))

        score: float | None = self._kept(_score_name(bits, split), measure)
        return score

    def scores(self) -> dict[int, float | None]:
        """Returns the validation score of each width that has one so far."""
        known, widths = self._journal.journal(), range(MIN_WEIGHT_BITS, MAX_BITS + 1)
        return {bits: known[name] for bits in widths if (name := _score_name(bits)) in known}

    def take_scores(self, scores: Mapping[int, float | None]) -> None:
        """Records validation scores that were measured elsewhere."""
        self._journal.record({_score_name(bits): score for bits, score in scores.items()})

    def loss(self, bits: int | None, split: str = "valid") -> float:
        """Returns what the tolerance holds."""
        score, dense = self.score(bits, split), self._dense
        if not (judged := self.judgement(bits, split)):
            wanted = dense.valid if split == "valid" or dense.test is None else dense.test
            return tolerance.loss(self._evaluator.task.metric, wanted, score)
        loss = judged.error if judged.dense_metric is None else judged.metric_loss
        # Many designs are tried on validation data, so there a margin allows for luck.
        loss = judged.loss_bound if split == "valid" else loss
        return math.inf if loss is None else loss

    def checks(self, bits: int | None, to_the_end: bool = True) -> tuple[Check, ...]:
        """Returns the checks beyond the samples: all of them, or up to the first that fails."""
        if self._behaviour is None:
            return ()
        name = f"checks at {bits}"
        known = self._journal.journal().get(name)
        if known is None or (to_the_end and not known["whole"]):
            made, whole = [], True
            for check in self._behaviour.checks(self._runner(bits)):
                made.append(to_plain(check))
                if not (whole := to_the_end or check.passed):
                    break
            self._journal.record({name: {"made": made, "whole": whole}})
        return from_plain(self._journal.journal()[name]["made"], tuple[Check, ...])

    def _excess(self, bits: int | None, split: str) -> str | None:
        loss = self.loss(bits, split)
        said = f"it may lose {share(loss)} on {_SPLIT_NAMES[split]} data"
        return said if loss > self._allowed else None

    def miss(self, bits: int | None, tested: bool = False) -> str | None:
        """Returns why this width misses the tolerance, or None if it holds.

        Test data is looked at only if `tested`, and only when all else has passed.
        """
        if excess := self._excess(bits, "valid"):
            return excess
        if failed := [check for check in self.checks(bits, to_the_end=False) if not check.passed]:
            return fault_of(failed[0])
        return self._excess(bits, "test") if tested else None

    def _widths(self, hw: Hardware) -> list[int]:
        """Returns `hw.width`, and then the wider words that may be tried if that misses."""
        if hw.bits_rule != "any" or self.miss(None):  # No words can make up for pruning.
            return [hw.width]
        most = MAX_WEIGHT_BITS if hw.is_exact else MAX_BITS
        return [*range(hw.width, most, _WIDENING), most]

    def widest(self, hw: Hardware, tested: bool = False) -> int:
        """Returns the first of the allowed widths that holds, or else the last."""
        if not self.miss(hw.width, tested):
            return hw.width
        widths = [hw.width] if tested and self.miss(None, tested) else self._widths(hw)
        return next((bits for bits in widths if not self.miss(bits, tested)), widths[-1])

    def narrowest(self, hw: Hardware) -> Choice:
        """Returns the narrowest words that hold, or the widest allowed if none do.

        They are found on validation data, and then widened until they hold on test data too.
        """
        if hw.bits_rule == "exactly":
            return Choice(hw.width, 0)
        enough = self.widest(hw)
        if self.miss(enough):
            return Choice(enough, 0)
        least = hw.width + 1 if enough > hw.width else MIN_WEIGHT_BITS if hw.is_exact else MIN_BITS
        first = tolerance.furthest(range(enough, least - 1, -1), lambda bits: not self.miss(bits))
        if not self.miss(first, tested=True):
            return Choice(first, 0)
        widths = range(first, self.widest(hw, tested=True) + 1)
        bits = next((bits for bits in widths if not self.miss(bits, tested=True)), widths[-1])
        return Choice(bits, sum(not self.miss(narrower) for narrower in range(first, bits)))
