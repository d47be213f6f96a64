"""Calibration's coordinate descent: one bit of one format at a time, while the error falls."""

import math
from collections.abc import Callable, Sequence

from brds.hw.calibration.choices import Choice
from brds.hw.design.signal_graph import TABLES

_WORTHWHILE = 0.98  # A smaller gain does not pay for the range that a change may give up.
_NOTICEABLE = 0.997  # For a change that gives up none.
_NARROWING = {*((name, 1) for name in "xhzcgam"), *((table, -1) for table in TABLES)}
_ROUNDS = 3

Move = dict[str, int]  # What is added to a choice.
# With few bits, products are best not shifted at all. These keep the shift as it is.
TRADES = tuple({side: change, f"w{side}": -change} for side in "xh" for change in (1, -1))


class Errors:
    """A cache of the errors of choices. `measure` may stop early once an error passes a limit."""

    def __init__(self, measure: Callable[[Choice, float], float]) -> None:
        self._measure, self._known = measure, dict[tuple[int, ...], tuple[float, bool]]()

    def of(self, choice: Choice, limit: float = math.inf) -> float:
        """Returns a choice's error, or some value above `limit` if the error exceeds that."""
        key = tuple(choice.values())
        error, is_whole = self._known.get(key, (-math.inf, False))
        if not is_whole and error <= limit:
            error = self._measure(choice, limit)
            self._known[key] = error, error <= limit
        return error

    def is_below(self, choice: Choice, limit: float) -> bool:
        """Returns whether a choice's error is less than `limit`."""
        return self.of(choice, limit) < limit


def _moved(choice: Choice, move: Move) -> Choice:
    return choice | {name: choice[name] + change for name, change in move.items()}


def best_start(errors: Errors, starts: Sequence[Choice]) -> Choice:
    """Returns the start with the least error, where a later one must be clearly better."""
    best = starts[0]
    for choice in starts[1:]:
        if errors.is_below(choice, _WORTHWHILE * errors.of(best)):
            best = choice
    return best


def descend(errors: Errors, best: Choice, moves: Sequence[Move]) -> Choice:
    """Returns the choice that repeating each move reaches, while it lowers the error enough."""

    def improves(choice: Choice, enough: float) -> bool:
        nonlocal best
        better = errors.is_below(choice, enough * errors.of(best))
        best = choice if better else best
        return better

    improves(best | {"lift": best["drift"]}, _NOTICEABLE)
    for _ in range(_ROUNDS):
        before = best
        for move in moves:
            enough = _NOTICEABLE if _NARROWING.isdisjoint(move.items()) else _WORTHWHILE
            while improves(_moved(best, move), enough):
                pass
        if best == before:
            break
    return best


def with_spare_range(errors: Errors, best: Choice, roomiest: Choice) -> Choice:
    """Returns `best` with more range where that costs next to nothing, for unseen data.

    Only the formats that `roomiest` names move, in its order, and no further than it.
    """
    allowed = errors.of(best) / _WORTHWHILE
    for name, least in roomiest.items():
        while best[name] > least and errors.of(_moved(best, {name: -1}), allowed) <= allowed:
            best = _moved(best, {name: -1})
    return best
