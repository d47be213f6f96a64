"""The candidates worth having: those with the least screened damage for their cost."""

import bisect
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from brds.search.smallest.candidates import Bits, Damage, Keep, counts_at

# The shares of a row that may be kept. Above the first, the addresses take more than is saved.
_SHARES = (*(n / 16 for n in range(13, 1, -1)), 3 / 32, 1 / 16, 3 / 64, 1 / 32)
_GAINS = (1, 1 / 8, 1 / 64)  # The share of pruning's damage that retraining might leave.
_NEAR = 1.08  # Damages within this factor count as equal.
_NEAR_IN_COUNTS = 1.3  # The same, where each choice takes a retraining.

MatrixBits = Callable[[int, int, int], int]  # That a matrix stores, given its count and width.
LayerCycles = Callable[[int, int, int], int]  # That a layer takes, given its two counts.


class Option(NamedTuple):
    """One choice for one part of a model."""

    cost: float
    damage: float


def front(parts: Sequence[Sequence[Option]], near: float = _NEAR) -> list[tuple[int, ...]]:
    """Returns the choices of one option for each part that no cheaper choice does as well as.

    Costs add up, and so do damages. The cheapest choice is first, and the least damaged is last.

    Args:
      near: the factor by which a dearer choice must lessen the damage to be kept.
    """
    totals, choices = np.zeros((1, 2)), np.zeros((1, 0), int)
    for options in parts:
        sums = (totals[:, None] + np.array(options)[None]).reshape(-1, 2)
        order = np.lexsort((sums[:, 1], sums[:, 0]))
        least = np.minimum.accumulate(sums[order, 1])
        level = np.floor(np.log(least + 1e-300) / np.log(near)) if near > 1 else least
        is_kept = np.diff(level, prepend=np.inf) < 0
        is_kept[np.argmin(least)] = True
        earlier, own = np.divmod(order[is_kept], len(options))
        totals, choices = sums[order[is_kept]], np.column_stack([choices[earlier], own])
    return list(map(tuple, choices.tolist()))


def widths_for(keep: Keep, damage: Damage, stored: MatrixBits) -> list[Bits]:
    """Returns the widths worth giving to matrices with these counts, from the fewest bytes up."""
    widths = [sorted(own) for own in damage.rounding]
    parts = [
        [Option(stored(m, keep[m], bits), damage.rounding[m][bits]) for bits in own]
        for m, own in enumerate(widths)
    ]
    return [tuple(own[n] for own, n in zip(widths, choice, strict=True)) for choice in front(parts)]


def _usual_counts(damage: Damage) -> list[list[int]]:
    return [[*counts_at(max(own), _SHARES), max(own)] for own in damage.pruning]


def _thinned(keeps: Iterable[Keep], damage: Damage) -> list[Keep]:
    """Returns the first of each set of counts whose damages are near each other."""
    first: dict[float, Keep] = {}
    for keep in keeps:
        first.setdefault(np.log(damage.of_pruning(keep) + 1e-300) // np.log(_NEAR_IN_COUNTS), keep)
    return list(first.values())


def keeps_for_bytes(damage: Damage, stored: MatrixBits, usual_bits: int) -> list[Keep]:
    """Returns the counts of the smallest designs, however much retraining may gain.

    Args:
      usual_bits: a weight's, where widths are not chosen for each matrix.
    """
    rounding = damage.rounding or [{usual_bits: 0.0}] * len(damage.pruning)
    options = [
        list(itertools.product(*own)) for own in zip(_usual_counts(damage), rounding, strict=True)
    ]
    keeps = []
    for gain in _GAINS:
        parts = [
            [
                Option(stored(m, n, bits), gain * damage.pruning[m][n] + rounding[m][bits])
                for n, bits in own
            ]
            for m, own in enumerate(options)
        ]
        chosen = ((own[n] for own, n in zip(options, one, strict=True)) for one in front(parts))
        keeps += _thinned((tuple(count for count, _ in one) for one in chosen), damage)
    return keeps


def _most(width: int, is_quick_enough: Callable[[int], bool]) -> int:
    """Returns the highest count up to `width` that is quick enough, or 0."""
    return bisect.bisect(range(1, width + 1), False, key=lambda count: not is_quick_enough(count))


def _fullest(n: int, damage: Damage, cycles: LayerCycles, limit: int) -> tuple[int, int]:
    """Returns a layer's least damaged counts within so many cycles. They fill its lanes."""
    of_x, of_h = damage.pruning[2 * n : 2 * n + 2]

    def filled(keep_x: int) -> tuple[int, int]:
        keep_h = _most(max(of_h), lambda count: cycles(n, keep_x, count) <= limit)
        return keep_h and _most(max(of_x), lambda count: cycles(n, count, keep_h) <= limit), keep_h

    pairs = [pair for keep_x in _usual_counts(damage)[2 * n] if all(pair := filled(keep_x))]
    return min(pairs, key=lambda pair: of_x[pair[0]] + of_h[pair[1]], default=(1, 1))


def keeps_for_cycles(damage: Damage, cycles: LayerCycles) -> list[Keep]:
    """Returns the least damaged counts for each limit on the slowest layer's cycles."""
    layers = range(len(damage.pruning) // 2)
    limits = {
        max(cycles(n, *keep[2 * n : 2 * n + 2]) for n in layers) for keep in even_keeps(damage)
    }
    return [
        tuple(count for n in layers for count in _fullest(n, damage, cycles, limit))
        for limit in sorted(limits)
    ]


def even_keeps(damage: Damage) -> list[Keep]:
    """Returns the counts that prune every matrix alike, from none of it up."""
    return [
        tuple(max(1, int(share * max(own))) for own in damage.pruning) for share in (1, *_SHARES)
    ]
