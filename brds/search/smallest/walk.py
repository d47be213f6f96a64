"""Trying the cheapest candidate that is expected to hold, until nothing cheaper is."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from brds.search.smallest.candidates import Bits, Candidate, Keep, Known, Words
from brds.search.smallest.forecast import Forecast

MOST_RETRAININGS = 4
_WORTH_RETRAINING = 1.05  # The least factor that a new set of counts must save.
_WORTH_ROUNDING = 1.3  # The most strain that is expected of widths that are tried. That is quick.
_BOLDNESS = tuple(2**n for n in range(10))

Cost = tuple[float, float]  # What is minimised, and then the bytes.


class Space(NamedTuple):
    """The candidates.

    Attributes:
      widths: for each set of counts, the weights' widths from the cheapest up.
      cost: an estimate, which needs no retraining.
      fits: whether a candidate meets the constraints. It may be slow.
    """

    widths: Mapping[Keep, Sequence[Bits]]
    words: Sequence[Words]
    cost: Callable[[Candidate], Cost]
    fits: Callable[[Candidate], bool]

    def has(self, candidate: Candidate) -> bool:
        """Returns whether a candidate is one of these, and meets the constraints."""
        keep, bits, words = candidate
        is_listed = bits in self.widths.get(keep, ()) and words in self.words
        return is_listed and self.fits(candidate)

    @property
    def safest(self) -> Candidate:
        """The candidate that keeps the most, at the widest."""
        keep = max(self.widths, key=sum)
        return Candidate(keep, self.widths[keep][-1], max(self.words))


class Bench(Protocol):
    """Measures candidates, and adds what it finds to `known`."""

    known: Known

    def forecast(self) -> Forecast:
        """Returns the forecast from all that is known."""

    def advance(self, candidate: Candidate) -> None:
        """Makes the first of a candidate's measurements that is not yet known."""

    def test(self, candidate: Candidate) -> None:
        """Raises an emulated candidate's strains to those on test data, if it misses there."""

    def cost(self, candidate: Candidate) -> Cost:
        """Returns the true cost of a candidate that has been retrained."""


def _hopeful(
    space: Space, known: Known, forecast: Forecast
) -> Iterator[tuple[Cost, float, Candidate]]:
    """Yields the cheapest untried widths that may hold, for each of the counts and words."""
    for keep, widths in space.widths.items():
        is_new = keep not in known.pruned
        if (is_new and known.retrainings >= MOST_RETRAININGS) or forecast.pruned(keep).max() > 1:
            continue
        in_floats = forecast.rounded(keep, widths)
        is_quick = [
            bool(bits) and not is_new and (keep, bits) not in known.rounded for bits in widths
        ]
        for words, added in zip(space.words, forecast.words(keep, space.words), strict=True):
            strains = (in_floats + added).max(1)
            for n in np.flatnonzero(strains <= np.where(is_quick, _WORTH_ROUNDING, 1)).tolist():
                if (candidate := Candidate(keep, widths[n], words)) not in known.emulated:
                    first, second = space.cost(candidate)
                    yield (first * _WORTH_RETRAINING**is_new, second), strains[n], candidate
                    break


def _is_within(small: Candidate, large: Candidate) -> bool:
    ours, theirs = ((*keep, *bits, *words) for keep, bits, words in (small, large))
    return all(map(operator.le, ours, theirs))


def _next(
    space: Space, known: Known, forecast: Forecast, best: Candidate | None
) -> Candidate | None:
    """Returns the cheapest hopeful candidate that fits, if it is cheaper than `best`."""
    too_large: list[Candidate] = []
    for cost, _, candidate in sorted(_hopeful(space, known, forecast)):
        if best and cost >= space.cost(best):
            break
        if not any(_is_within(other, candidate) for other in too_large):
            if space.fits(candidate):
                return candidate
            too_large.append(candidate)
    return None


def _proposal(space: Space, bench: Bench, best: Candidate | None) -> Candidate | None:
    """Returns the next candidate to try, if any.

    Retraining may gain far more than was hoped, so the walk does not end without one, where any
    gain would make it pay.
    """
    known, forecast = bench.known, bench.forecast()
    has_retrained = len(known.pruned) > 1 or len(space.widths) == 1
    forecasts = (forecast.bolder(factor) for factor in ((1,) if has_retrained else _BOLDNESS))
    return next(filter(None, (_next(space, known, one, best) for one in forecasts)), None)


def cheapest(space: Space, bench: Bench) -> Candidate | None:
    """Returns the cheapest candidate that was found to hold, or None.

    Test data sees only that one. If it misses there, the walk goes on. Each move follows from what
    is known and nothing else, so a walk that was cut off goes on as it would have.
    """
    known = bench.known
    while True:
        holding = (one for one in known.emulated if known.holds(one) and space.has(one))
        best = min(holding, key=bench.cost, default=None)
        if candidate := _proposal(space, bench, best):
            bench.advance(candidate)
        elif best and best not in known.tested:
            bench.test(best)
        elif not best and space.safest not in known.emulated and space.fits(space.safest):
            bench.advance(space.safest)  # The forecast may be too gloomy.
        else:
            return best
