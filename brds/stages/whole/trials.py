"""Measuring a whole model's candidates. Each figure is kept, so a later walk repeats none."""

import functools
from collections.abc import Callable

import numpy as np

from brds.hw.network import emulator
from brds.hw.network.building import Design
from brds.report import frontier
from brds.results.network import NetworkPoint
from brds.search.smallest.candidates import Candidate, Known, Words
from brds.search.smallest.forecast import Forecast
from brds.search.smallest.walk import Cost
from brds.stages.hardware.holding import Held, Limit
from brds.stages.smallest.bench import EMULATED, PRUNED, ROUNDED, TESTED, Bench
from brds.stages.smallest.models import short_name
from brds.stages.whole.judge import Chip, Judge, Measurements
from brds.stages.whole.prices import Prices
from brds.stages.whole.versions import Versions
from brds.support import progress

_REMEMBERED = 3


class Trials(Bench):
    """The bench for a whole model."""

    def __init__(
        self,
        versions: Versions,
        judge: Judge,
        prices: Prices,
        limit: Limit,
        forecast: Callable[[Known], Forecast],
        usual_words: Words,
    ) -> None:
        super().__init__(forecast, usual_words)
        self._versions, self._judge, self._prices, self._limit = versions, judge, prices, limit
        self._in_words = functools.lru_cache(_REMEMBERED)(versions.in_words)

    def _chip(self, stage: str, candidate: Candidate) -> Chip:
        if stage == EMULATED:
            return functools.partial(emulator.run_floats, self._in_words(candidate))
        bits = self._versions.by_name(candidate.weight_bits) if stage == ROUNDED else {}
        return self._judge.in_floats(self._versions.at(candidate.keep).with_widths(bits))

    def _measurements(self, stage: str, candidate: Candidate) -> Held:
        keep, bits, words = candidate
        settings = {PRUNED: (), ROUNDED: bits, EMULATED: (*bits, *words[:3])}[stage]
        # A tolerance covers pruning too. A given sparsity loses what it loses.
        near = None if self._limit.tolerance else self._chip(PRUNED, candidate)
        name = f"{stage}{'_alone' * bool(near)}_{short_name(settings)}"
        chip = functools.partial(self._chip, stage, candidate)
        return Measurements(
            self._judge, self._limit, self._versions.folder(keep).under(name), chip, near
        )

    def emulated(self, candidate: Candidate) -> Held:
        """Returns a candidate's measurements through the emulator."""
        return self._measurements(EMULATED, candidate)

    def _take(self, stage: str, candidate: Candidate) -> None:
        self._learn(stage, candidate)
        if stage == PRUNED:
            self.known.retrainings += candidate.keep != self._versions.full
        elif self._limit.tolerance:
            point = self.point(candidate)
            progress.note(
                frontier.progress_line(point, frontier.network_widths(point), stage == TESTED)
            )

    def fits(self, candidate: Candidate) -> bool:
        """Returns whether a candidate reaches any rate that is asked, and fits any named device."""
        return self._prices.fits(candidate)

    def cost(self, candidate: Candidate) -> Cost:
        """Returns a candidate's cost, which retraining does not change."""
        return self._prices.cost(candidate)

    def design(self, candidate: Candidate) -> Design:
        """Returns a candidate as it is built."""
        return self._prices.built(self._in_words(candidate))

    def point(self, candidate: Candidate) -> NetworkPoint:
        """Returns what results.json records of a candidate that has been tried."""
        (keep, bits, words), versions = candidate, self._versions
        chain, stage = self._prices.chain(candidate), self._furthest(candidate)
        return NetworkPoint(
            sparsity=versions.sparsity(keep),
            weight_bits=round(float(np.average(bits, weights=versions.weights(keep))), 2),
            activation_bits=words.activation_bits,
            bytes=chain.stored_bytes,
            cycles=chain.cycles_per_step,
            loss=self._measurements(stage, candidate).loss(),
            cell_bits=words.cell_bits,
            segments=words.segments,
            emulated=stage == EMULATED,
            missed=self.miss(candidate) if self._limit.tolerance else None,
            keep=versions.by_name(tuple(versions.kept(*own) for own in enumerate(keep))),
            matrix_bits=versions.by_name(bits),
        )
