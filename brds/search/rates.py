"""Finding a learning rate by a few short trials."""

import math
from collections.abc import Callable

from brds.training import lessons

MOST_TRIALS = 7
_TRIAL_STEPS = (10, lessons.KEPT_STEPS)  # At least, and at most: so trials share all their lessons.
_RUN_OVER_TRIAL = 12
_ENOUGH = 0.75


def trial_steps(steps: int) -> int:
    least, most = _TRIAL_STEPS
    return min(steps, most, max(least, steps // _RUN_OVER_TRIAL))


def find_rate(first: float, gain: Callable[[float], float], boldly: bool = True) -> float:
    """Doubles and halves `first` until the choice has a trial on both sides, or they run out.

    Args:
      gain: how much a trial at a rate improves the score; -inf if it diverges.
      boldly: take the highest rate that has most of the best gain, and not the best. With enough
        data, a long run does best at a higher rate than a short one.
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
