"""Setting out the candidates that the user's settings leave open, before any walk among them."""

import functools
from collections.abc import Mapping

from brds.configs.hardware import Hardware
from brds.configs.schema import Search
from brds.search.smallest import pool, screening, walk
from brds.search.smallest.candidates import Bits, Candidate, Damage, Keep
from brds.search.smallest.forecast import Hopes
from brds.stages.hardware.holding import Limit
from brds.stages.hardware.measurements import Measurements, Standard
from brds.stages.smallest import options
from brds.stages.smallest.models import Models
from brds.stages.smallest.prices import Prices
from brds.training.scoring import Evaluator, FloatRunner

# The share of pruning's damage that retraining is first hoped to leave. A task has far more data.
GAIN_OF_IMITATION, _GAIN_OF_TRAINING = 1 / 3, 1 / 16
LANDMARKS = 4, 8
# Of the strain that the probe is taken to cause. A coarse metric may show none, and NaN too much.
_LEAST_STRAIN, _MOST_STRAIN = 0.25, 1e12


def strain_per_damage(limit: Limit, loss: float, damage: float) -> float:
    """Returns the forecast's first scale, from the loss and the damage of one probe."""
    return min(max(limit.strain(loss), _LEAST_STRAIN), _MOST_STRAIN) / damage


class Survey:
    """Screens the dense model for whatever a tolerance may choose.

    Args:
      only: the counts of the one model to find widths for. With none, any may be retrained.
    """

    def __init__(
        self, evaluator: Evaluator, search: Search, hw: Hardware, models: Models, only: Keep | None
    ) -> None:
        self._search, self._hw, self._models, self._only = search, hw, models, only
        self._screen = screening.Screen(
            evaluator, models.dense, search, models.root.under("screen")
        )
        self._given = options.given_widths(hw, len(models.dense.lstm)) if hw.is_exact else []
        self.first = only or models.full

    def _rounding(self) -> list[Mapping[int, float]]:
        if None not in self._given:  # Any figures will do, since there is nothing to weigh.
            return [screening.between_widths({min(screening.WIDTHS): 1.0})] * len(self._given)
        return [
            *self._screen.rounding(
                lambda bits: self._models.unpruned().groundwork.narrow.values(bits)
            )
        ]

    @functools.cached_property
    def damage(self) -> Damage:
        """Each matrix's, at every count and width."""
        return Damage([] if self._only else self._screen.pruning(), self._rounding())

    def hopes(self, standard: Standard) -> Hopes:
        """Returns what the forecast starts from. One probe of all matrices gives it its scale."""
        gain = GAIN_OF_IMITATION if standard.behaviour else _GAIN_OF_TRAINING
        if self._only and None not in self._given:
            return Hopes(0, gain, options.usual_words(self._hw))
        journal, dense = self._models.root.under("probe"), self._models.dense
        loss = Measurements(
            standard, dense, journal, lambda: FloatRunner(self._screen.probe)
        ).loss()
        scale = strain_per_damage(standard.limit, loss, self._screen.probe_damage())
        return Hopes(scale, gain, options.usual_words(self._hw))

    def landmarks(self) -> list[Candidate]:
        """Returns a few that are always rounded, to show the trade-off and start the forecast."""
        widths = (tuple(given or width for given in self._given) for width in LANDMARKS)
        usual = options.usual_words(self._hw)
        return [Candidate(self.first, bits, usual) for bits in widths if None in self._given]

    def _keeps(self, damage: Damage, prices: Prices) -> list[Keep]:
        keeps = pool.even_keeps(damage)
        if self._search.method == "sequential":  # It takes only an overall sparsity.
            return keeps
        keeps += pool.keeps_for_bytes(damage, prices.matrix_bits, self._hw.bits)
        if self._search.minimise == "cycles" or self._hw.steps_per_second:
            keeps += pool.keeps_for_cycles(damage, prices.layer_cycles)
        return keeps

    def space(self, prices: Prices, retrained: list[Keep]) -> walk.Space:
        """Returns the candidates, with no constraints. Those of `retrained` are among them."""
        rounding = zip(self.damage.rounding, self._given, strict=True)
        allowed = [{bits: own[bits]} if bits else own for own, bits in rounding]
        damage = self.damage._replace(rounding=allowed)
        keeps = [self._only] if self._only else [*retrained, *self._keeps(damage, prices)]
        widths = {keep: pool.widths_for(keep, damage, prices.matrix_bits) for keep in keeps}

        def stored(bits: Bits) -> tuple[int, Bits]:
            return sum(map(prices.matrix_bits, range(len(bits)), self.first, bits)), bits

        marks = (one.weight_bits for one in self.landmarks())
        widths[self.first] = sorted({*widths[self.first], *marks}, key=stored)
        return walk.Space(widths, options.words(self._hw), prices.cost, lambda _: True)
