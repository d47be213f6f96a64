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
from brds.search.smallest.candidates import Candidate, Keep, Known
from brds.search.smallest.forecast import Forecast
from brds.search.smallest.walk import Cost
from brds.stages import retraining, sizing
from brds.stages.hardware import designing
from brds.stages.hardware.design import Design
from brds.stages.hardware.measurements import Measurements
from brds.stages.hardware.size import stored_bytes
from brds.stages.smallest.bench import EMULATED, PRUNED, ROUNDED, TESTED, Bench
from brds.stages.smallest.models import Models, Retrained, short_name
from brds.stages.smallest.prices import Prices, cycles_of
from brds.support import progress
from brds.training.scoring import FloatRunner

_REMEMBERED_DESIGNS = 3


class _Step(NamedTuple):
    """One measurement of a candidate, and what it was made under."""

    stage: str
    candidate: Candidate
    model: str
    design: str
    tolerance: float | None


class Trials(Bench):
    """The bench for a stack.

    Args:
      names: of any models that were not retrained from their counts alone.
    """

    def __init__(
        self,
        search: Search,
        models: Models,
        prices: Prices,
        names: Mapping[Keep, str],
        forecast: Callable[[Known], Forecast],
    ) -> None:
        super().__init__(forecast, prices.usual_words)
        self._search, self._models, self.prices, self._names = search, models, prices, names
        self._has_hardware = not retraining.why_no_hardware(search)
        self.design = functools.lru_cache(_REMEMBERED_DESIGNS)(self._design)
        self._shapes = functools.cache(self._sized)
        self._log = from_plain(models.root.journal().get("steps", []), list[_Step])
        for step in filter(self._still_holds, self._log):
            self._learn_step(step)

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
        is_built = stage in (EMULATED, TESTED)
        design = designing.design_name(self.prices.settings(candidate)) if is_built else ""
        return _Step(stage, candidate, self.name_of(candidate.keep), design, self._search.tolerance)

    def _still_holds(self, step: _Step) -> bool:
        """Returns whether an earlier step was made with the model and hardware of today's."""
        if step.stage != PRUNED and bool(step.candidate.weight_bits) != self.prices.hw.is_exact:
            return False
        now = self._step(step.stage, step.candidate)
        return now == step if step.stage == TESTED else now[:-1] == step[:-1]

    def _measurements(self, stage: str, candidate: Candidate) -> Measurements:
        model, bits = self.model(candidate.keep), candidate.weight_bits
        if stage == EMULATED and self._has_hardware:
            return self.design(candidate).measured
        if stage != ROUNDED or not bits:
            return model.in_floats
        groundwork, pairs = model.groundwork, list(zip(bits[::2], bits[1::2], strict=True))
        return Measurements(
            groundwork.standard,
            groundwork.pruned.model,
            model.journals.under(f"rounded_{short_name(bits)}"),
            lambda: FloatRunner(jax.device_put(groundwork.narrow.values(pairs))),
        )

    def _learn_step(self, step: _Step) -> None:
        if step.stage == PRUNED and step.tolerance == self._search.tolerance:
            self.known.retrainings += self._models.sparsity_of(step.candidate.keep) > 0
        self._learn(step.stage, step.candidate)

    def fits(self, candidate: Candidate) -> bool:
        """Returns whether a candidate reaches any rate that is asked, and fits any named device."""
        return self.prices.fits(candidate)

    def _take(self, stage: str, candidate: Candidate) -> None:
        self._learn_step(step := self._step(stage, candidate))
        self._log.append(step)
        self._models.root.record({"steps": to_plain(self._log)})
        if stage != PRUNED and self._has_hardware:
            point = self.point(candidate)
            progress.note(frontier.progress_line(point, frontier.widths(point), stage == TESTED))

    def cost(self, candidate: Candidate) -> Cost:
        """Returns the true cost of a candidate that has been retrained."""
        if not self._has_hardware:
            return self.prices.cost(candidate)
        return self.prices.cost_of(self._shapes(candidate))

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
            emulated=stage == EMULATED,
            missed=self.miss(candidate),
        )

    def tried(self) -> list[Candidate]:
        """Returns the designs that were tried, of which a pattern with no hardware has none."""
        return super().tried() if self._has_hardware else []
