"""Foretelling a candidate's strain from its screened damage and from what has been measured.

The strain is the sum of three parts, each learnt from one kind of measurement: what pruning leaves
after retraining, what rounding the weights adds, and what the words add.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from brds.search.smallest.candidates import Bits, Damage, Keep, Known, Strain

_FIRST_GAIN = 1 / 12  # The share of pruning's damage that retraining is first hoped to leave.
_LEAST = 0.01  # Of a part's strain. Below it, noise hides how fast the part grows.
_MOST = 256.0  # Past it, the model is broken and the strain says no more.
_LEAP = 4  # Past all that has been retrained, the limit is expected within this factor of damage.


def _logs_between(at: np.ndarray, places: Sequence[float], logs: Sequence[Strain]) -> np.ndarray:
    """Interpolates each limit's logarithms, and holds them level beyond the ends."""
    order = np.argsort(places)
    columns = np.array(logs)[order].T
    return np.stack([np.interp(at, np.array(places)[order], own) for own in columns], -1)


def _added(after: Strain, before: Strain) -> Strain:
    return np.clip(np.minimum(after, _MOST) - np.minimum(before, _MOST), _LEAST, _MOST)


class Forecast:
    """Foretells strains.

    Args:
      loss_per_damage: the strain of the loss for each unit of damage, until more is known.
      usual_bits: a width of activations that is hoped to add next to nothing.
    """

    def __init__(
        self, damage: Damage, loss_per_damage: float, usual_bits: int, known: Known
    ) -> None:
        self._damage, self._known, self._slope = damage, known, loss_per_damage
        self._loss = np.eye(len(next(iter(known.pruned.values()))))[0]
        self._of_words: dict[int, Strain] = {}
        for candidate, strain in known.emulated.items():
            added, bits = _added(strain, known.in_floats(candidate)), candidate.activation_bits
            self._of_words[bits] = np.maximum(added, self._of_words.get(bits, 0))
        self._of_words = self._of_words or {usual_bits: _LEAST * self._loss + 1e-9}

    def pruned(self, keep: Keep) -> Strain:
        """Returns the strain after retraining, in floating point."""
        if keep in self._known.pruned:
            return self._known.pruned[keep]
        damage = self._damage.of_pruning
        known = self._known.pruned.items()
        points = sorted(
            (damage(k), min(strain[0], _MOST)) for k, strain in known if self._damage.has(k)
        )
        furthest, reached = points[-1]
        if not furthest:
            return self._loss * (reached + _FIRST_GAIN * self._slope * damage(keep))
        slope = max(reached, (1 - reached) / (_LEAP - 1)) / furthest
        beyond = slope * max(0, damage(keep) - furthest)
        return self._loss * (np.interp(damage(keep), *zip(*points, strict=True)) + beyond)

    def rounded(self, keep: Keep, widths: Sequence[Bits]) -> Float[np.ndarray, "widths limits"]:
        """Returns the strain with the weights rounded to each of `widths`, in floating point."""
        known, damages = self._known, np.array(list(map(self._damage.of_rounding, widths)))
        alike = [key for key in known.rounded if key[0] == keep] or list(known.rounded)
        slopes = self._slope * self._loss
        if alike and damages.all():
            places = [np.log(self._damage.of_rounding(bits)) for _, bits in alike]
            added = (_added(known.rounded[key], known.pruned[key[0]]) for key in alike)
            logs = [np.log(strain) - place for strain, place in zip(added, places, strict=True)]
            slopes = np.exp(_logs_between(np.log(damages), places, logs))
        strains = self.pruned(keep) + damages[:, None] * slopes
        return np.array(
            [
                known.rounded.get((keep, bits), one)
                for bits, one in zip(widths, strains, strict=True)
            ]
        )

    def words(self, bits: int) -> Strain:
        """Returns what fixed point adds at this width of activations. A bit quarters it."""
        places = list(self._of_words)
        logs = _logs_between(
            np.array(bits), places, [np.log(own) for own in self._of_words.values()]
        )
        return np.exp(logs) * 4.0 ** (np.clip(bits, min(places), max(places)) - bits)
