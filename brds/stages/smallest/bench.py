"""Taking the walk's candidates through their measurements, whatever kind of model they are of."""

import abc
from collections.abc import Callable

import numpy as np

from brds.search.smallest.candidates import Candidate, Keep, Known, Strain, Words
from brds.search.smallest.forecast import Forecast
from brds.stages.hardware import behaviour
from brds.stages.hardware.holding import Held

PRUNED, ROUNDED, EMULATED, TESTED = "pruned", "rounded", "emulated", "tested"
_UNFIT = "it does not fit the device, or reach the rate"


class Bench(abc.ABC):
    """What `walk.Bench` asks for, but for the costs.

    Args:
      forecast: makes the forecast from what is known.
    """

    def __init__(self, forecast: Callable[[Known], Forecast], usual_words: Words) -> None:
        self._forecast, self._usual_words, self.known = forecast, usual_words, Known()

    @abc.abstractmethod
    def _measurements(self, stage: str, candidate: Candidate) -> Held: ...

    @abc.abstractmethod
    def _take(self, stage: str, candidate: Candidate) -> None:
        """Learns one measurement, and tells the user of it."""

    @abc.abstractmethod
    def fits(self, candidate: Candidate) -> bool:
        """Returns whether a candidate meets the constraints."""

    def _strain(self, stage: str, candidate: Candidate, split: str = "valid") -> Strain:
        measured = self._measurements(stage, candidate)
        of_loss = measured.limit.strain(measured.loss(split))
        # The checks are slow. An emulated design has them anyway, so as never to be built twice.
        checks = measured.checks() if of_loss <= 1 or stage == EMULATED else ()
        shares = {check.name: check.share_of_limit for check in checks}
        return np.array([of_loss, *(shares.get(name, 0) ** 2 for name in behaviour.NAMES)])

    def _learn(self, stage: str, candidate: Candidate) -> None:
        """Makes a measurement, unless its journal has it, and adds it to what is known."""
        (keep, bits, _), known = candidate, self.known
        if stage == PRUNED:
            known.pruned[keep] = self._strain(stage, candidate)
        elif stage == ROUNDED:
            known.rounded[keep, bits] = self._strain(stage, candidate)
        elif stage == EMULATED:
            known.emulated[candidate] = self._strain(stage, candidate)
        else:
            self._learn_from_test(candidate)

    def _learn_from_test(self, candidate: Candidate) -> None:
        known = self.known
        known.tested.add(candidate)
        strains = {EMULATED: known.emulated[candidate], PRUNED: known.pruned[candidate.keep]}
        if all(self._strain(stage, candidate, "test")[0] <= 1 for stage in strains):
            return
        # With all three, the forecast lays the miss on the part that caused it.
        for stage, strain in (strains | {ROUNDED: known.in_floats(candidate)}).items():
            strain[0] = max(strain[0], self._strain(stage, candidate, "test")[0])

    def forecast(self) -> Forecast:
        """Returns the forecast from all that is known."""
        return self._forecast(self.known)

    def start_from(self, keep: Keep) -> None:
        """Measures the model with these counts in floating point, unless that is known."""
        if keep not in self.known.pruned:
            self._take(PRUNED, Candidate(keep, (), self._usual_words))

    def round(self, candidate: Candidate) -> None:
        """Measures a candidate in floating point with its weights rounded, unless that is known."""
        if self.known.lacks_rounding(candidate):
            self._take(ROUNDED, candidate)

    def advance(self, candidate: Candidate) -> None:
        """Makes the first of a candidate's measurements that is not yet known."""
        if candidate.keep in self.known.pruned and not self.known.lacks_rounding(candidate):
            self._take(EMULATED, candidate)
        else:  # Rounding is quick, so it follows any retraining at once.
            self.start_from(candidate.keep)
            self.round(candidate)

    def test(self, candidate: Candidate) -> None:
        """Raises an emulated candidate's strains to those on test data, if it misses there."""
        self._take(TESTED, candidate)

    def _furthest(self, candidate: Candidate) -> str:
        return EMULATED if candidate in self.known.emulated else ROUNDED

    def miss(self, candidate: Candidate) -> str | None:
        """Returns why a candidate that has been tried misses the tolerance, or None."""
        tested, stages = candidate in self.known.tested, (self._furthest(candidate), PRUNED)
        misses = (self._measurements(stage, candidate).miss(tested) for stage in stages)
        unfit = None if self.fits(candidate) else _UNFIT
        return next(filter(None, misses), unfit)

    def tried(self) -> list[Candidate]:
        """Returns the candidates that were emulated, and those that were only rounded."""
        emulated = {one[:2] for one in self.known.emulated}
        rounded = (one for one in self.known.rounded if one not in emulated)
        return [*self.known.emulated, *(Candidate(*one, self._usual_words) for one in rounded)]

    def rejected_on_test(self, best: Candidate) -> int:
        """Returns how many other candidates held on all but the test data."""
        return sum(not self.known.holds(one) for one in self.known.tested - {best})
