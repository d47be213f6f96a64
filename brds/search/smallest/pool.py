"""The candidates worth having: those with the least screened damage for their cost."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from brds.search.smallest.candidates import Bits, Damage, Keep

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
    options = [list(itertools.product(*own)) for own in zip(damage.pruning, rounding, strict=True)]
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


def keeps_for_cycles(damage: Damage, cycles: LayerCycles) -> list[Keep]:
    """Returns the least damaged counts for each limit on the slowest layer's cycles."""
    layers = []
    for n, (x, h) in enumerate(zip(damage.pruning[::2], damage.pruning[1::2], strict=True)):
        pairs = sorted(itertools.product(x, h), key=lambda pair: x[pair[0]] + h[pair[1]])
        layers.append([(cycles(n, *pair), pair) for pair in pairs])
    least = max(min(options)[0] for options in layers)
    limits = sorted({taken for options in layers for taken, _ in options if taken >= least})
    return [
        tuple(n for options in layers for n in next(p for taken, p in options if taken <= limit))
        for limit in limits
    ]


def even_keeps(damage: Damage) -> list[Keep]:
    """Returns the counts that prune every matrix about alike."""
    widest = max(damage.pruning, key=len)

    def nearest(counts: Iterable[int], share: float) -> int:
        wanted = share * max(counts)
        return min(counts, key=lambda count: abs(count - wanted))

    shares = (count / max(widest) for count in widest)
    return [tuple(nearest(own, share) for own in damage.pruning) for share in shares]
