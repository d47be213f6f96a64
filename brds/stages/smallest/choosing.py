"""Choosing a run's pruned model, and then its widths, for a tolerance."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

from brds.results.records import joined
from brds.results.run import Searched
from brds.results.search import FrontierPoint, SearchResults
from brds.search.smallest import walk
from brds.search.smallest.candidates import Candidate, Keep
from brds.search.smallest.forecast import Forecast
from brds.stages.hardware.design import Design
from brds.stages.run import Run
from brds.stages.smallest import options, recording
from brds.stages.smallest.models import Models, borrow, keep_of
from brds.stages.smallest.prices import Prices
from brds.stages.smallest.survey import Survey
from brds.stages.smallest.trials import Trials
from brds.training.model import Pruned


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
        self._run, self._search = run, run.config.search
        self._hw = options.with_datapath(run.config.hw, self._search)

    @functools.cached_property
    def _models(self) -> Models:
        return Models(self._run)

    def _walk(self, only: Mapping[Keep, str]) -> tuple[Trials, Candidate]:
        """Returns the trials, and the candidate that is chosen.

        Args:
          only: the one model to find widths for, by its counts. If empty, any may be retrained.
        """
        search, hw, models = self._search, self._hw, self._models
        survey = Survey(self._run.evaluator, search, hw, models, next(iter(only), None))
        groundwork = (models.load(only[survey.first]) if only else models.unpruned()).groundwork
        prices = Prices(hw, search.minimise, groundwork)
        forecast = functools.partial(Forecast, survey.damage, survey.hopes(groundwork.standard))
        trials = Trials(search, models, prices, only, forecast)
        trials.start_from(survey.first)
        for candidate in survey.landmarks():
            trials.round(candidate)
        free = survey.space(prices, list(trials.known.pruned))
        bound = free if hw.bits_rule == "exactly" else free._replace(fits=prices.fits)
        # Where nothing that fits holds, the user is told how large a design would.
        return trials, walk.cheapest(bound, trials) or walk.cheapest(free, trials) or free.safest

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

    def model(self) -> tuple[Pruned, SearchResults]:
        """Returns the pruned model of the smallest design, and the results of the whole search."""
        borrow(self._run)
        trials, best = self._walk(self._given_model())
        self._models.root.record({"chosen": [best.keep, trials.name_of(best.keep)]})
        groundwork, results, _ = trials.model(best.keep)
        facts = dataclasses.replace(
            results.search,
            tolerance=self._search.tolerance,
            minimise=self._search.minimise,
            dense_cycles=trials.prices.cycles(best._replace(keep=self._models.full)),
            tried=recording.models(trials),
        )
        frontier = recording.frontier(trials, best, self._search, self._hw)
        return groundwork.pruned, dataclasses.replace(results, search=facts, frontier=frontier)

    def design(self) -> Chosen:
        """Returns the smallest design for the workdir's pruned model."""
        workdir, root = self._run.workdir, self._models.root
        if "chosen" not in root.journal():  # The workdir has only the model, and not its trials.
            results = joined(SearchResults, workdir.results_at(Searched))
            self._models.save("chosen", self._run.pruned_model(workdir), results)
            root.record({"chosen": [keep_of(results.best.keep_x, results.best.keep_h), "chosen"]})
        keep, name = root.journal()["chosen"]
        trials, best = self._walk({tuple(keep): name})
        return Chosen(
            design=trials.design(best),
            frontier=recording.frontier(trials, best, self._search, self._hw),
            rejected_on_test=trials.rejected_on_test(best),
            fits=trials.prices.fits(best),
        )
