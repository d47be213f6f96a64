"""Falling back: where retraining made a model worse, the model from before it is kept."""

import dataclasses
from collections.abc import Callable

from brds.search.ledger import Ledger, rung_key
from brds.training.model import Pruned
from brds.training.scoring import Evaluator

_CLEAR_MARGIN = 0.02  # A lead this large on a sample needs no check on all the validation data.


@dataclasses.dataclass
class Fallback:
    """Tracks which of each candidate's models to keep.

    A model is named by its candidate and its steps, and has been scored at that rung.
    """

    ledger: Ledger
    evaluator: Evaluator
    model_at: Callable[[str, int], Pruned]
    last_step: int  # Only this rung was scored on all the validation data, if there is a sample.
    sample_size: int | None
    _kept_steps: dict[str, int] = dataclasses.field(default_factory=dict)

    def _kept(self, name: str) -> tuple[str, int]:
        return name, self._kept_steps.get(name, self.last_step)

    def kept_model(self, name: str) -> Pruned:
        """Returns the candidate's last model, or the earlier one that it has gone back to."""
        return self.model_at(*self._kept(name))

    def _scored(self, name: str, steps: int, in_full: bool) -> str:
        """Returns the key of a model's score on all validation data, or else on the sample."""
        key = rung_key(name, steps)
        if self.sample_size is not None and in_full != (steps == self.last_step):
            key += " in full" if in_full else " on the sample"
            if key not in self.ledger.scores:
                model = self.model_at(name, steps).model
                size = None if in_full else self.sample_size
                self.ledger.record(key, self.evaluator.score_each([model], size)[0])
        return key

    def _beats(self, early: tuple[str, int], late: tuple[str, int]) -> bool:
        def both(in_full: bool) -> list[float]:
            return [self.ledger.badness(self._scored(*model, in_full)) for model in (early, late)]

        before, after = both(in_full=False)
        if after + _CLEAR_MARGIN * abs(after) < before:
            return False
        before, after = both(in_full=True)
        return before < after

    def offer(self, name: str, steps: int, against: str) -> bool:
        """Returns whether `name` after `steps` beats the model of `against`; if so, keeps it."""
        better = self._beats((name, steps), self._kept(against))
        if better:
            self._kept_steps[name] = steps
            self.ledger.fall_back(name, steps, self._scored(name, steps, in_full=True))
        return better
