"""Foretelling a candidate's strain from its screened damage and from what has been measured.

The strain is the sum of three parts, each learnt from one kind of measurement: what pruning leaves
after retraining, what rounding the weights adds, and what the words add.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from brds.search.smallest.candidates import Bits, Damage, Keep, Known, Strain, Words

_LEAST = 0.01  # Of a part's strain. Below it, noise hides how fast the part grows.
_MOST = 256.0  # Past it, the model is broken and the strain says no more.
_LEAP = 16  # Past all that has been retrained, the limit is expected within this factor of damage.


def _between(at: np.ndarray, places: Sequence[float], strains: Sequence[Strain]) -> np.ndarray:
    """Interpolates each limit's figures, and holds them level beyond the ends."""
    order = np.argsort(places)
    columns = np.array(strains)[order].T
    return np.stack([np.interp(at, np.array(places)[order], own) for own in columns], -1)


def _added(after: Strain, before: Strain) -> Strain:
    return np.clip(np.minimum(after, _MOST) - np.minimum(before, _MOST), _LEAST, _MOST)


class Hopes(NamedTuple):
    """What the forecast assumes until it has measurements."""

    loss_per_damage: float  # In strain.
    gain: float  # The share of pruning's damage that retraining leaves.
    words: Words  # These add next to nothing.


class Forecast:
    """Foretells strains, from all that is `known`."""

    def __init__(self, damage: Damage, hopes: Hopes, known: Known) -> None:
        self._damage, self._known = damage, known
        self._slope, self._gain, self._usual = hopes
        self._loss = np.eye(len(next(iter(known.pruned.values()))))[0]

    def bolder(self, factor: float) -> "Forecast":
        """Returns a forecast that hopes for so many times more from the first retraining."""
        return Forecast(
            self._damage, Hopes(self._slope, self._gain / factor, self._usual), self._known
        )

    def pruned(self, keep: Keep) -> Strain:
        """Returns the strain after retraining, in floating point."""
        if keep in self._known.pruned:
            return self._known.pruned[keep]
        of_pruning, known = self._damage.of_pruning, self._known.pruned
        in_order = sorted(known, key=of_pruning)
        places, damage = list(map(of_pruning, in_order)), of_pruning(keep)
        strains = [np.minimum(known[other], _MOST) for other in in_order]
        if not places[-1]:
            return strains[-1] + self._gain * self._slope * damage * self._loss
        slopes = np.maximum(strains[-1], (1 - strains[-1]) / (_LEAP - 1)) / places[-1]
        return _between(np.array(damage), places, strains) + slopes * max(0, damage - places[-1])

    def rounded(self, keep: Keep, widths: Sequence[Bits]) -> Float[np.ndarray, "widths limits"]:
        """Returns the strain with the weights rounded to each of `widths`, in floating point."""
        known, damages = self._known, np.array(list(map(self._damage.of_rounding, widths)))
        alike = [key for key in known.rounded if key[0] == keep] or list(known.rounded)
        slopes = self._slope * self._loss
        if alike and damages.all():
            places = [np.log(self._damage.of_rounding(bits)) for _, bits in alike]
            added = (_added(known.rounded[key], known.pruned[key[0]]) for key in alike)
            logs = [np.log(strain) - place for strain, place in zip(added, places, strict=True)]
            slopes = np.exp(_between(np.log(damages), places, logs))
        strains = self.pruned(keep) + damages[:, None] * slopes
        return np.array(
            [
                known.rounded.get((keep, bits), one)
                for bits, one in zip(widths, strains, strict=True)
            ]
        )

    def words(self, keep: Keep, options: Sequence[Words]) -> Float[np.ndarray, "options limits"]:
        """Returns what fixed point adds with each of these words.

        Once a model is retrained, only its own trials count: another's fault need not be shared.
        """
        known, added = self._known, dict[float, Strain]()
        for one, strain in known.emulated.items():
            if one.keep == keep or keep not in known.pruned:
                own, bits = _added(strain, known.in_floats(one)), one.words.precision
                added[bits] = np.maximum(own, added.get(bits, 0))
        added.setdefault(self._usual.precision, np.full(len(self._loss), _LEAST))
        places, wanted = list(added), np.array([words.precision for words in options])
        logs = _between(wanted, places, list(map(np.log, added.values())))
        return np.exp(logs) * 4.0 ** (np.clip(wanted, min(places), max(places)) - wanted)[:, None]
