"""Choosing a whole model's counts and widths, by the search that a stack has."""

import functools
import math
from collections.abc import Iterator, Sequence

from brds.configs.hardware import Hardware
from brds.configs.schema import Search
from brds.search.smallest import pool, screening, walk
from brds.search.smallest.candidates import Candidate, Damage, Keep, counts_at
from brds.search.smallest.forecast import Forecast, Hopes
from brds.stages.hardware.holding import Limit
from brds.stages.smallest import options, survey
from brds.stages.whole.judge import Judge, Measurements
from brds.stages.whole.prices import Prices
from brds.stages.whole.trials import Trials
from brds.stages.whole.versions import Versions
from brds.support.errors import BrdsError

_MOST_COUNTS, _NEAR = 64, 1.01  # Of a matrix, and of damages, where a sparsity is to be met.


class Chooser:
    """Screens each matrix of the original, and walks among the candidates that this leaves.

    Args:
      hw: the settings from `settings.with_widths`.
    """

    def __init__(self, search: Search, hw: Hardware, versions: Versions, judge: Judge) -> None:
        self._search, self._hw, self._versions, self._judge = search, hw, versions, judge
        self._limit, self._usual = (
            Limit(search.tolerance, not judge.measure),
            options.usual_words(hw),
        )
        self.prices, self._journal = (
            Prices(hw, search.minimise, versions),
            versions.root.under("screen"),
        )

    @functools.cached_property
    def _pruning(self) -> list[dict[int, float]]:
        full = self._versions.full

        def damages(probes: Sequence[tuple[int, int]]) -> Iterator[float]:
            for matrix, count in probes:
                pruned = self._versions.refitted((*full[:matrix], count, *full[matrix + 1 :]))
                yield screening.as_damage(self._judge.error(pruned.matrices) ** 2)

        counts = [counts_at(width, screening.PROBED_SHARES) for width in full]
        found = screening.probed(
            self._journal, "sparsity", counts, damages, len(screening.PROBED_SHARES)
        )
        return list(map(screening.between_counts, found, full))

    @functools.cached_property
    def _rounding(self) -> list[dict[int, float]]:
        names, original = self._versions.names, self._versions.original
        if self._hw.weight_bits:  # Any figure will do, since there is nothing to weigh.
            return [{self._hw.weight_bits: 1e-9}] * len(names)

        def damages(probes: Sequence[tuple[int, int]]) -> Iterator[float]:
            for matrix, bits in probes:
                yield screening.as_damage(
                    self._judge.error(original.with_widths({names[matrix]: bits})) ** 2
                )

        widths = [screening.PROBED_WIDTHS] * len(names)
        found = screening.probed(self._journal, "widths", widths, damages, len(widths[0]))
        return list(map(screening.between_widths, found))

    def _at_sparsity(self, sparsity: float) -> Keep:
        """Returns the least damaged counts that prune at least this share of all weights."""
        versions = self._versions
        if not sparsity:
            return versions.full
        counts = [
            sorted(own, reverse=True)[:: math.ceil(len(own) / _MOST_COUNTS)]
            for own in self._pruning
        ]
        counts = [sorted({1, *own}) for own in counts]
        rows = [len(mask) for mask in versions.original.network.masks.values()]
        parts = [
            [pool.Option(rows[m] * versions.kept(m, n), self._pruning[m][n]) for n in own]
            for m, own in enumerate(counts)
        ]
        keeps = [
            tuple(map(list.__getitem__, counts, choice)) for choice in pool.front(parts, _NEAR)
        ]
        if not (enough := [keep for keep in keeps if versions.sparsity(keep) >= sparsity]):
            raise BrdsError(
                "with a weight left in every row, the model is "
                f"{versions.sparsity(keeps[0]):.1%} sparse; "
                "give a lower --sparsity"
            )
        return enough[-1]

    def _hopes(self) -> Hopes:
        """Returns what the forecast starts from. One probe of all matrices gives it its scale."""
        probe = self._versions.refitted(
            tuple(math.ceil(width / 4) for width in self._versions.full)
        )
        chip = functools.partial(self._judge.in_floats, probe.matrices)
        measured = Measurements(
            self._judge, self._limit, self._versions.root.under("probe"), chip, None
        )
        damage = screening.as_damage(self._judge.error(probe.matrices) ** 2)
        scale = survey.strain_per_damage(self._limit, measured.loss(), damage)
        return Hopes(scale, survey.GAIN_OF_IMITATION, self._usual)

    def _keeps(self, damage: Damage) -> list[Keep]:
        keeps = pool.even_keeps(damage) + pool.keeps_for_bytes(damage, self.prices.matrix_bits, 0)
        if self._search.minimise == "cycles" or self._hw.steps_per_second:
            keeps += pool.keeps_for_bytes(
                damage._replace(rounding=[]), self.prices.matrix_cycles, 8
            )
        return keeps

    def _walk(self, only: Keep | None) -> tuple[Trials, Candidate]:
        damage, first = (
            Damage([] if only else self._pruning, self._rounding),
            only or self._versions.full,
        )
        forecast = functools.partial(Forecast, damage, self._hopes())
        trials = Trials(
            self._versions, self._judge, self.prices, self._limit, forecast, self._usual
        )
        trials.start_from(first)
        for bits in () if self._hw.weight_bits else survey.LANDMARKS:
            trials.round(Candidate(first, (bits,) * len(first), self._usual))
        keeps = [only] if only else self._keeps(damage)
        widths = {keep: pool.widths_for(keep, damage, self.prices.matrix_bits) for keep in keeps}
        free = walk.Space(widths, options.words(self._hw), self.prices.cost, lambda _: True)
        # Where nothing that fits holds, the user is told how large a design would.
        found = walk.cheapest(free._replace(fits=self.prices.fits), trials) or walk.cheapest(
            free, trials
        )
        return trials, found or free.safest

    def choose(self) -> tuple[Trials, Candidate]:
        """Returns the trials, and the candidate that is to be built, which has been emulated."""
        search, root = self._search, self._versions.root
        is_given = search.keeps_sparsity or not search.tolerance
        only = self._at_sparsity(search.sparsity) if is_given else None
        if self._hw.bits_rule != "exactly":
            trials, best = self._walk(only)
        else:
            keep = only or tuple(root.journal().get("chosen", self._versions.full))
            best = Candidate(keep, (self._hw.weight_bits or 0,) * len(keep), self._usual)
            forecast = functools.partial(Forecast, Damage([], []), Hopes(0, 1, self._usual))
            trials = Trials(
                self._versions, self._judge, self.prices, self._limit, forecast, self._usual
            )
        while best not in trials.known.emulated:
            trials.advance(best)
        root.record({"chosen": best.keep})
        return trials, best
