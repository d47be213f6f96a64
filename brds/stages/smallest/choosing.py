"""Setting out the candidates that a run's config leaves open, and choosing among them."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

from brds.results.records import joined
from brds.results.run import Searched
from brds.results.search import FrontierPoint, SearchResults, TriedSparsity
from brds.search.smallest import pool, screening, walk
from brds.search.smallest.candidates import Bits, Candidate, Damage, Keep
from brds.search.smallest.forecast import Forecast, Hopes
from brds.stages.hardware.design import Design
from brds.stages.hardware.measurements import Measurements
from brds.stages.run import Run
from brds.stages.smallest import models, options
from brds.stages.smallest.models import Models, keep_of
from brds.stages.smallest.prices import Prices
from brds.stages.smallest.trials import Trials
from brds.training.model import Pruned

# The share of pruning's damage that retraining is first hoped to leave. A task has far more data.
_GAIN_OF_IMITATION, _GAIN_OF_TRAINING = 1 / 3, 1 / 16
_LANDMARKS = 4, 8  # Widths that are always tried, to show the trade-off and to start the forecast.
_LEAST_STRAIN = 0.25  # That the probe is taken to cause, since a coarse metric may show none.


class Chosen(NamedTuple):
    """The design for a tolerance: the cheapest that holds it, or else the nearest."""

    design: Design
    frontier: tuple[FrontierPoint, ...]
    rejected_on_test: int  # Cheaper designs that held on all but the test data.
    fits: bool


class Chooser:
    """Chooses a run's pruned model in the search stage, and its widths in the hardware stage.

    The hardware stage walks again, over that one model. With the same settings it has nothing left
    to measure, and with others it finds the widths that suit them.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._search, self._hw = (
            run,
            run.config.search,
            options.with_datapath(run.config.hw, run.config.search),
        )

    @functools.cached_property
    def _models(self) -> Models:
        return Models(self._run)

    @functools.cached_property
    def _screen(self) -> screening.Screen:
        journal = self._models.root.under("screen")
        return screening.Screen(self._run.evaluator, self._models.dense, self._search, journal)

    @functools.cached_property
    def _given_widths(self) -> list[int | None]:
        """Each matrix's, or None where it is open. The paper's datapath has no narrow weights."""
        return (
            options.given_widths(self._hw, len(self._screen.full) // 2) if self._hw.is_exact else []
        )

    def _unpruned(self) -> models.Retrained:
        full = self._screen.full
        return self._models.retrain(self._models.name_of(full), self._models.search_for(full))

    def _damage(self, prunes: bool) -> Damage:
        """Screens what the search may choose."""
        matrices = len(self._screen.full)
        rounding: list[Mapping[int, float]] = []
        if None in self._given_widths:
            rounding += self._screen.rounding(
                lambda bits: self._unpruned().groundwork.narrow.values(bits)
            )
        elif self._hw.is_exact:
            rounding += [screening.between_widths({min(screening.WIDTHS): 1.0})] * matrices
        return Damage(self._screen.pruning() if prunes else [], rounding)

    def _loss_per_damage(self) -> float:
        """Returns the strain of the loss over the damage, for one probe of all matrices."""
        journal, dense = self._models.root.under("probe"), self._models.dense
        if "damage" not in journal.journal():
            (layers,) = self._screen.refitted([tuple(math.ceil(n / 4) for n in self._screen.full)])
            Measurements(
                self._unpruned().groundwork.standard, dense._replace(lstm=layers), journal
            ).loss()
            journal.record({"damage": self._screen.damage(layers)})
        standard = self._unpruned().groundwork.standard
        strain = standard.strain(Measurements(standard, dense, journal).loss())
        return float(min(max(strain, _LEAST_STRAIN), 1e12) / journal.journal()["damage"])

    def _keeps(self, damage: Damage, prices: Prices) -> list[Keep]:
        keeps = pool.even_keeps(damage)
        if self._search.method == "sequential":
            return keeps
        keeps += pool.keeps_for_bytes(damage, prices.matrix_bits, self._hw.bits)
        if self._search.minimise == "cycles" or self._hw.steps_per_second:
            keeps += pool.keeps_for_cycles(damage, prices.layer_cycles)
        return keeps

    def _space(self, trials: Trials, prices: Prices, damage: Damage, first: Keep) -> walk.Space:
        """Returns the candidates, with no constraints. The first few are measured at once."""
        rounding = zip(damage.rounding, self._given_widths, strict=True)
        damage = damage._replace(
            rounding=[{bits: own[bits]} if bits else own for own, bits in rounding]
        )
        trials.start_from(first)
        keeps = [*trials.known.pruned, *self._keeps(damage, prices)] if damage.pruning else [first]
        widths = {
            keep: pool.widths_for(keep, damage, prices.matrix_bits) for keep in dict.fromkeys(keeps)
        }

        def candidate(bits: Bits) -> Candidate:
            return Candidate(first, bits, prices.usual_words)

        for width in _LANDMARKS if None in self._given_widths else ():
            bits = tuple(given or width for given in self._given_widths)
            trials.round(candidate(bits))
            widths[first] = sorted(
                {*widths[first], bits}, key=lambda one: (prices.cost(candidate(one)), one)
            )
        return walk.Space(widths, options.words(self._hw), prices.cost, lambda _: True)

    def _walk(self, only: Mapping[Keep, str]) -> tuple[Trials, Candidate, bool]:
        """Returns the trials, the candidate that is chosen, and whether that fits.

        Args:
          only: the one model to find widths for, by its counts. If empty, any may be retrained.
        """
        first = next(iter(only), self._screen.full)
        groundwork = (self._models.load(only[first]) if only else self._unpruned()).groundwork
        prices, damage = Prices(self._hw, self._search.minimise, groundwork), self._damage(not only)
        hopes = Hopes(
            loss_per_damage=self._loss_per_damage()
            if not only or None in self._given_widths
            else 0,
            gain=_GAIN_OF_IMITATION if groundwork.standard.behaviour else _GAIN_OF_TRAINING,
            words=prices.usual_words,
        )
        trials = Trials(
            self._search, self._models, prices, only, functools.partial(Forecast, damage, hopes)
        )
        free = self._space(trials, prices, damage, first)
        is_bound = self._hw.bits_rule != "exactly"
        best = walk.cheapest(free._replace(fits=prices.fits), trials) if is_bound else None
        best = best or walk.cheapest(free, trials) or free.safest
        trials.price_the_rounded(free.words)
        return trials, best, prices.fits(best)

    def _given_model(self) -> dict[Keep, str]:
        """Retrains the one model whose counts or sparsity the user has fixed, if they have."""
        search = self._search
        if search.keep_x or search.keep_h:
            name = self._models.name_of(keep_of(search.keep_x, search.keep_h))
        elif search.keeps_sparsity:
            name = f"at_{search.sparsity}"
        else:
            return {}
        best = self._models.retrain(name, search).results.best
        return {keep_of(best.keep_x, best.keep_h): name}

    def _tried(self, trials: Trials, keep: Keep) -> TriedSparsity:
        model = trials.model(keep)
        tested = any(one.keep == keep for one in trials.known.tested)
        missed = model.in_floats.miss(tested)
        return TriedSparsity(
            sparsity=model.results.sparsity,
            valid=model.in_floats.score(),
            loss=model.in_floats.loss(),
            missed=missed,
            rejected_on_test=bool(missed) and not model.in_floats.miss(),
        )

    def _frontier(self, trials: Trials, best: Candidate) -> tuple[FrontierPoint, ...]:
        points = (
            dataclasses.replace(trials.point(one), chosen=one == best) for one in trials.tried()
        )
        return tuple(sorted(points, key=lambda point: (point.bytes, point.activation_bits)))

    def model(self) -> tuple[Pruned, SearchResults]:
        """Returns the pruned model of the smallest design, and the results of the whole search."""
        models.borrow(self._run)
        trials, best, _ = self._walk(self._given_model())
        self._models.root.record({"chosen": [best.keep, trials.name_of(best.keep)]})
        groundwork, results, _ = trials.model(best.keep)
        tried = sorted(
            (self._tried(trials, keep) for keep in trials.known.pruned),
            key=lambda one: one.sparsity,
        )
        facts = dataclasses.replace(
            results.search,
            tolerance=self._search.tolerance,
            minimise=self._search.minimise,
            dense_cycles=trials.cycles(best._replace(keep=self._screen.full)),
            tried=tuple(tried),
        )
        return groundwork.pruned, dataclasses.replace(
            results, search=facts, frontier=self._frontier(trials, best)
        )

    def design(self) -> Chosen:
        """Returns the smallest design for the workdir's pruned model."""
        workdir, root = self._run.workdir, self._models.root
        if "chosen" not in root.journal():  # What was tried has been deleted.
            results = joined(SearchResults, workdir.results_at(Searched))
            self._models.save("chosen", self._run.pruned_model(workdir), results)
            root.record({"chosen": [keep_of(results.best.keep_x, results.best.keep_h), "chosen"]})
        keep, name = root.journal()["chosen"]
        trials, best, fits = self._walk({tuple(keep): name})
        rejected = sum(not trials.known.holds(one) for one in trials.known.tested - {best})
        return Chosen(trials.design(best), self._frontier(trials, best), rejected, fits)
