"""Finding a learning rate by a few short trials."""

import dataclasses
import functools
import math
from collections.abc import Callable

from tqdm import tqdm

from brds.pruning.budget import Pair
from brds.search.ledger import Ledger, rung_key
from brds.search.retrainers import Retrainer
from brds.training import teacher
from brds.training.scoring import Evaluator
from brds.training.step import TrainState

MOST_TRIALS = 7
FIRST_IMITATION_RATE = 0.025  # Of the first trial.
_LEAST_TRIAL_STEPS = 10
_RUN_OVER_TRIAL = 12
_ENOUGH = 0.75


def trial_steps(steps: int) -> int:
    """Returns the length of a trial for a phase of `steps`. All of it fits the teacher's cache."""
    return min(steps, teacher.CACHED_STEPS, max(_LEAST_TRIAL_STEPS, steps // _RUN_OVER_TRIAL))


def find_rate(first: float, gain: Callable[[float], float], boldly: bool = True) -> float:
    """Returns a rate found by doubling and halving `first`.

    It stops when the chosen rate has a trial on both sides, or after `MOST_TRIALS`.

    Args:
      gain: how much a trial at a rate improves the score; -inf if it diverges.
      boldly: take the highest rate that has most of the best gain, and not the best. With enough
        data and damage to mend, a long run does best at a higher rate than a short one.
    """
    gains = {first: gain(first)}
    while True:
        rates = sorted(gains)
        best = max(rates, key=gains.__getitem__)
        chosen = best
        if boldly and 0 < gains[best] < math.inf:
            chosen = max(rate for rate in rates if gains[rate] >= _ENOUGH * gains[best])
        if len(gains) == MOST_TRIALS:
            return chosen
        if chosen == rates[-1] and gains[chosen] > 0:
            gains[2 * chosen] = gain(2 * chosen)
        elif chosen == rates[0]:
            gains[chosen / 2] = gain(chosen / 2)
        else:
            return chosen


@dataclasses.dataclass
class Trials:
    """Short runs of a phase on the candidate `name`. The ledger keeps their scores.

    Attributes:
      score_size: the time steps of validation data that score a trial; None for all.
      offset: added to the step to choose batches, as in the phase itself.
      width: that of the sweep's groups, so that their compiled pruning is reused.
      boldly: as for `find_rate`.
    """

    phase: Retrainer
    name: str
    pair: Pair
    ledger: Ledger
    evaluator: Evaluator
    score_size: int | None
    offset: int
    width: int
    bar: tqdm
    boldly: bool

    @functools.cached_property
    def _first_state(self) -> TrainState:
        return self.phase.begin({self.name: self.pair}, self.width)[0]

    def gain(self, rate: float, kind: str = "trial", skipped: int = 0) -> float:
        """Returns how much a trial at `rate` improves the score, or -inf if it diverges.

        Args:
          kind: starts the trial's name in the ledger and the curves.
          skipped: how many batches to pass over first.
        """
        phase, steps = self.phase, self.phase.steps[: trial_steps(len(self.phase.steps))]
        trial = f"{kind}_{self.name}_from_{steps.start}_at_{rate:.3g}"
        if trial not in self.ledger.scores:
            self.bar.total += len(steps)
            state = phase.trainer.train(
                {trial: self._first_state},
                steps,
                phase.schedule(rate, steps),
                None,
                self.bar,
                offset=self.offset + skipped,
                after_step=phase.hook({trial: self.pair}, 1, steps),
            )[trial]
            (score,) = self.evaluator.score_each([phase.result(state).model], self.score_size)
            self.ledger.record(trial, score, (trial, steps.stop))
        before, after = map(self.ledger.badness, (rung_key(self.name, steps.start), trial))
        return before - after if after < math.inf else -math.inf

    def best_rate(self, first: float, kind: str = "trial") -> float:
        """Returns the rate that `find_rate` chooses, starting from `first`."""
        gain = functools.partial(self.gain, kind=kind)
        return find_rate(first, gain, self.boldly)

    def task_rate(self, given: float | None, first: float) -> tuple[float, bool]:
        """Returns the rate for task steps, and whether the task's augmentation of inputs did harm.

        It did if a trial loses on varied inputs and one gains on unvaried inputs. The phase's
        trainer is then left drawing unvaried batches.

        Args:
          given: the user's rate, if there is one.
          first: the rate of the first trial otherwise.
        """
        trainer, task = self.phase.trainer, self.evaluator.task
        rate = given or self.best_rate(first)
        # The first epoch is never varied.
        if not task.unvaried_batch or self.gain(rate, "varied", task.steps_per_epoch) >= 0:
            return rate, False
        trainer.batches = task.unvaried_batch
        other = given or self.best_rate(first, "unvaried")
        if self.gain(other, "unvaried") > 0:
            return other, True
        trainer.batches = task.train_batch
        return rate, False
