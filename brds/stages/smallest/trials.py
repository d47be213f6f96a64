"""Measuring candidates for the walk, with a log of its steps from which any later walk starts."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from brds.configs.schema import Search
from brds.hw.design.block import BlockDesign
from brds.report import frontier
from brds.results.records import from_plain, to_plain
from brds.results.search import FrontierPoint
from brds.search.smallest.candidates import Candidate, Keep, Known, Strain
from brds.search.smallest.forecast import Forecast
from brds.search.smallest.walk import Cost
from brds.stages import retraining, sizing
from brds.stages.hardware import behaviour, designing
from brds.stages.hardware.design import Design
from brds.stages.hardware.measurements import Measurements
from brds.stages.hardware.size import stored_bytes
from brds.stages.smallest.models import Models, Retrained, short_name
from brds.stages.smallest.prices import Prices, cycles_of
from brds.support import progress
from brds.training.scoring import FloatRunner

_PRUNED, _ROUNDED, _EMULATED, _TESTED = "pruned", "rounded", "emulated", "tested"
_REMEMBERED_DESIGNS = 3
_UNFIT = "it does not fit the device, or reach the rate"


class _Step(NamedTuple):
    """One measurement of a candidate, and what it was made under."""

    stage: str
    candidate: Candidate
    model: str
    design: str
    tolerance: float | None


class Trials:
    """The walk's `Bench`.

    Args:
      names: of any models that were not retrained from their counts alone.
      forecast: makes the forecast from what is known.
    """

    def __init__(
        self,
        search: Search,
        models: Models,
        prices: Prices,
        names: Mapping[Keep, str],
        forecast: Callable[[Known], Forecast],
    ) -> None:
        self._search, self._models, self.prices = search, models, prices
        self._names, self._forecast, self.known = names, forecast, Known()
        self._has_hardware = not retraining.why_no_hardware(search)
        self.design = functools.lru_cache(_REMEMBERED_DESIGNS)(self._design)
        self._shapes = functools.cache(self._sized)
        self._log = from_plain(models.root.journal().get("steps", []), list[_Step])
        for step in filter(self._still_holds, self._log):
            self._learn(step)

    def name_of(self, keep: Keep) -> str:
        """Returns the name of the model with these counts."""
        return self._names.get(keep) or self._models.name_of(keep)

    def model(self, keep: Keep) -> Retrained:
        """Returns the model with these counts, and retrains it if need be."""
        return self._models.retrain(self.name_of(keep), self._models.search_for(keep))

    def _design(self, candidate: Candidate) -> Design:
        model = self.model(candidate.keep)
        return Design(model.groundwork, self.prices.settings(candidate), model.journals)

    def _step(self, stage: str, candidate: Candidate) -> _Step:
        is_built = stage in (_EMULATED, _TESTED)
        design = designing.design_name(self.prices.settings(candidate)) if is_built else ""
        return _Step(stage, candidate, self.name_of(candidate.keep), design, self._search.tolerance)

    def _still_holds(self, step: _Step) -> bool:
        """Returns whether an earlier step was made with the model and hardware of today's."""
        if step.stage != _PRUNED and bool(step.candidate.weight_bits) != self.prices.hw.is_exact:
            return False
        now = self._step(step.stage, step.candidate)
        return now == step if step.stage == _TESTED else now[:-1] == step[:-1]

    def _measurements(self, stage: str, candidate: Candidate) -> Measurements:
        model, bits = self.model(candidate.keep), candidate.weight_bits
        if stage == _EMULATED and self._has_hardware:
            return self.design(candidate).measured
        if stage != _ROUNDED or not bits:
            return model.in_floats
        groundwork, pairs = model.groundwork, list(zip(bits[::2], bits[1::2], strict=True))
        return Measurements(
            groundwork.standard,
            groundwork.pruned.model,
            model.journals.under(f"rounded_{short_name(bits)}"),
            lambda: FloatRunner(jax.device_put(groundwork.narrow.values(pairs))),
        )

    def _strain(self, stage: str, candidate: Candidate, split: str = "valid") -> Strain:
        measured = self._measurements(stage, candidate)
        of_loss = measured.standard.strain(measured.loss(split))
        # The checks are slow. An emulated design has them anyway, so as never to be built twice.
        checks = measured.checks() if of_loss <= 1 or stage == _EMULATED else ()
        shares = {check.name: check.share_of_limit for check in checks}
        return np.array([of_loss, *(shares.get(name, 0) ** 2 for name in behaviour.NAMES)])

    def _learn(self, step: _Step) -> None:
        """Makes a step's measurement, unless its journal has it, and adds it to what is known."""
        (keep, bits, _), known, stage = (candidate := step.candidate), self.known, step.stage
        if stage == _PRUNED:
            is_ours = step.tolerance == self._search.tolerance
            known.retrainings += is_ours and self._models.sparsity_of(keep) > 0
            known.pruned[keep] = self._strain(stage, candidate)
        elif stage == _ROUNDED:
            known.rounded[keep, bits] = self._strain(stage, candidate)
        elif stage == _EMULATED:
            known.emulated[candidate] = self._strain(stage, candidate)
        else:
            self._learn_from_test(candidate)

    def _learn_from_test(self, candidate: Candidate) -> None:
        known = self.known
        known.tested.add(candidate)
        strains = {_EMULATED: known.emulated[candidate], _PRUNED: known.pruned[candidate.keep]}
        if all(self._strain(stage, candidate, "test")[0] <= 1 for stage in strains):
            return
        # With all three, the forecast lays the miss on the part that caused it.
        for stage, strain in (strains | {_ROUNDED: known.in_floats(candidate)}).items():
            strain[0] = max(strain[0], self._strain(stage, candidate, "test")[0])

    def _take(self, stage: str, candidate: Candidate) -> None:
        self._learn(step := self._step(stage, candidate))
        self._log.append(step)
        self._models.root.record({"steps": to_plain(self._log)})
        if stage != _PRUNED and self._has_hardware:
            progress.note(frontier.progress_line(self.point(candidate), stage == _TESTED))

    def forecast(self) -> Forecast:
        """Returns the forecast from all that is known."""
        return self._forecast(self.known)

    def start_from(self, keep: Keep) -> None:
        """Measures the model with these counts in floating point, unless that is known."""
        if keep not in self.known.pruned:
            self._take(_PRUNED, Candidate(keep, (), self.prices.usual_words))

    def round(self, candidate: Candidate) -> None:
        """Measures a candidate in floating point with its weights rounded, unless that is known."""
        if self.known.lacks_rounding(candidate):
            self._take(_ROUNDED, candidate)

    def advance(self, candidate: Candidate) -> None:
        """Makes the first of a candidate's measurements that is not yet known."""
        if candidate.keep in self.known.pruned and not self.known.lacks_rounding(candidate):
            self._take(_EMULATED, candidate)
        else:  # Rounding is quick, so it follows any retraining at once.
            self.start_from(candidate.keep)
            self.round(candidate)

    def test(self, candidate: Candidate) -> None:
        """Raises an emulated candidate's strains to those on test data, if it misses there."""
        self._take(_TESTED, candidate)

    def cost(self, candidate: Candidate) -> Cost:
        """Returns the true cost of a candidate that has been retrained."""
        if not self._has_hardware:
            return self.prices.cost(candidate)
        return self.prices.cost_of(self._shapes(candidate))

    def _furthest(self, candidate: Candidate) -> str:
        return _EMULATED if candidate in self.known.emulated else _ROUNDED

    def miss(self, candidate: Candidate) -> str | None:
        """Returns why a candidate that has been tried misses the tolerance, or None."""
        tested, stages = candidate in self.known.tested, (self._furthest(candidate), _PRUNED)
        misses = (self._measurements(stage, candidate).miss(tested) for stage in stages)
        unfit = None if self.prices.fits(candidate) else _UNFIT
        return next(filter(None, misses), unfit)

    def _sized(self, candidate: Candidate) -> list[BlockDesign]:
        design = self._design(candidate)
        return sizing.at_the_rate(design.shapes, design.hw) or design.shapes

    def point(self, candidate: Candidate) -> FrontierPoint:
        """Returns what results.json records of a candidate that has been tried."""
        shapes, stage = self._shapes(candidate), self._furthest(candidate)
        geometries, hw = [shape.geometry for shape in shapes], self.prices.settings(candidate)
        x, h = zip(*hw.matrix_bits(len(shapes)), strict=True)
        weights = [g.stored_weights(side) for side in "xh" for g in geometries]
        return FrontierPoint(
            sparsity=self.model(candidate.keep).results.search.achieved_sparsity,
            weight_bits=round(float(np.average([*x, *h], weights=weights)), 2),
            activation_bits=candidate.words.activation_bits,
            bytes=stored_bytes(shapes),
            cycles=cycles_of(shapes),
            loss=self._measurements(stage, candidate).loss(),
            keep_x=tuple(g.keep_x for g in geometries),
            keep_h=tuple(g.keep_h for g in geometries),
            weight_bits_x=x,
            weight_bits_h=h,
            cell_bits=candidate.words.cell_bits,
            segments=hw.segments,
            datapath=shapes[0].datapath.name,
            emulated=stage == _EMULATED,
            missed=self.miss(candidate),
        )

    def tried(self) -> list[Candidate]:
        """Returns the candidates that were emulated, and those that were only rounded."""
        emulated = {one[:2] for one in self.known.emulated}
        rounded = (one for one in self.known.rounded if one not in emulated)
        tried = [
            *self.known.emulated,
            *(Candidate(*one, self.prices.usual_words) for one in rounded),
        ]
        return tried if self._has_hardware else []
