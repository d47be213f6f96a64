"""Searching for the formats with which one layer's h comes nearest to floating point."""

import math
from collections.abc import Mapping

from brds.hw.calibration import choices, descent, trials
from brds.hw.calibration.choices import Choice
from brds.hw.calibration.planning import Planner

_FEW_BITS = 6  # Up to here a bit is so large a move that where a descent starts decides its end.
_COARSE_SHARE = 0.5  # Of the sample's steps, which is enough to judge moves so large.


class FormatSearch:
    """Runs a coordinate descent over one layer's formats, on the error of its real datapath."""

    def __init__(self, planner: Planner, trial_of: trials.Maker, pins: Mapping[str, int]) -> None:
        self._planner, self._trial_of, self._pins = planner, trial_of, pins
        self._cell, self._datapath = planner.cell, planner.datapath
        self._bits = planner.datapath.cell.bits
        limits = choices.finest_bounded(self._datapath, planner.weights, planner.seen)
        self._finest = {name: most for name, most in limits.items() if name not in pins}

    def error(self, choice: Choice, limit: float) -> float:
        """Returns the mean squared error of h, or infinity for formats that are not allowed.

        It may stop early once the error passes `limit`.
        """
        frac = choices.formats_of(choice, self._cell, self._datapath)
        fault = frac.fault(self._cell, self._datapath)
        may_clip = any(choice[name] > most for name, most in self._finest.items())
        if fault or may_clip or min(choice["drift"], choice["lift"]) < 0:
            return math.inf
        share = _COARSE_SHARE if self._bits <= _FEW_BITS else 1.0
        return float(trials.error(self._trial_of(self._planner.plan(choice)), limit, share))

    def choose(self) -> Choice:
        """Returns the best choice that descents from a few starts reach."""
        planner, bits, has_c = self._planner, self._bits, self._cell.definition.has_c
        drift = {"drift": 2 if planner.corrects_floor and has_c else 0, "lift": 0}
        guesses = choices.starts(self._datapath, planner.weights, planner.seen, self._pins)
        starts = [drift | guess for guess in guesses]
        first = starts[0]
        choices.require_legal(first, self._cell, self._datapath)
        fixed = {*self._pins, *(() if drift["drift"] else drift), *(() if has_c else "c")}
        moves = [{name: change} for name in first for change in (1, -1)]
        ranged = "cxz" if self._cell.is_bounded else "cxzgamh"
        roomiest = {name: first[name] for name in ranged if name in first}
        for_the_peak = choices.finest(self._datapath.activations.bits, planner.settings.x_peak)
        roomiest["x"] = min(roomiest["x"], for_the_peak)
        roomiest = {name: least for name, least in roomiest.items() if name not in self._pins}
        errors = descent.Errors(self.error)
        leaders = [descent.best_start(errors, starts)]
        if bits <= _FEW_BITS:
            leaders += sorted(starts, key=errors.of)[:2]
            moves += descent.TRADES
        moves = [move for move in moves if fixed.isdisjoint(move)]
        ends = (descent.descend(errors, start, moves) for start in leaders)
        return min((descent.with_spare_range(errors, end, roomiest) for end in ends), key=errors.of)
