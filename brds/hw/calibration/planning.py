"""From a choice of formats to a layer's plan: its tables, and first corrections of its biases."""

import functools
from collections.abc import Mapping

import jax
import numpy as np

from brds.hw.arithmetic.activations import Table, fit_table
from brds.hw.arithmetic.datapath import WEIGHT_FORMATS
from brds.hw.calibration import choices
from brds.hw.calibration.choices import Choice
from brds.hw.calibration.settings import Fixed, Settings
from brds.hw.design import memories
from brds.hw.design.building import Plan
from brds.hw.design.layer import Formats
from brds.hw.design.signal_graph import graph_of
from brds.nn.kinds import CANDIDATE
from brds.nn.weights import LayerMask, LayerSignals, LayerWeights, matrices

_TABLE_SAMPLES = 8192
_NUDGE = 1e-4  # For a slope.


class Planner:
    """Makes the plan that follows from any choice of one layer's formats."""

    def __init__(
        self,
        settings: Settings,
        weights: LayerWeights,
        mask: LayerMask,
        signals: LayerSignals,
        valid: np.ndarray,
        fixed: Fixed,
    ) -> None:
        self.settings, self.datapath = settings, settings.datapath
        self.weights, self.fixed, self._signals, self._valid = weights, fixed, signals, valid
        self.columns = [memories.stored_columns(np.asarray(part)) for part in matrices(mask)]
        self.cell, self.graph = weights.cell, graph_of(weights.cell)
        self.design = settings.design_of(weights, mask, fixed)
        self.geometry = self.design.geometry
        self._cached_table = functools.cache(self._table)
        self._cached_share = functools.cache(self._nonzero_share)

    @functools.cached_property
    def seen(self) -> dict[str, np.ndarray]:
        """The floating-point signals at the sample's real steps, by the datapath's names."""
        real = jax.tree.map(lambda signal: np.asarray(signal)[self._valid], self._signals)
        return choices.by_name(self.cell, real)

    @functools.cached_property
    def _samples(self) -> dict[str, np.ndarray]:
        """The inputs that each table is fitted to."""
        rng, samples = np.random.default_rng(0), {}
        for name, use in self.graph.tables.items():
            inputs = np.concatenate([self.seen[source] for source in use.signals.values()])
            samples[name] = rng.choice(inputs.ravel(), _TABLE_SAMPLES).astype(np.float64)
        return samples

    def _plan(self, frac: Formats, tables: dict[str, Table], offset: np.ndarray) -> Plan:
        least, scales = self.design.sides, self.fixed.scales
        return Plan(self.geometry, frac, tables, self.columns, offset, least, scales)

    def blank_plan(self, pins: Mapping[str, int]) -> Plan:
        """Returns a plan with the shapes of any other, without reading the signals."""
        zeros = np.zeros(self.settings.segments, np.int32)
        tables = dict.fromkeys(self.graph.tables, Table(zeros, zeros, 0))
        of_weights = {name: frac for name, frac in pins.items() if name in WEIGHT_FORMATS}
        frac = Formats(**{name: of_weights.get(name, 0) for name in self.geometry.graph.formats})
        offset = self.with_projection(np.zeros(len(self.weights.bias), np.float32))
        return self._plan(frac, tables, offset)

    def _table(self, name: str, reach: int, frac_in: int, frac_out: int, lift: float) -> Table:
        segments, function = self.settings.segments, self.cell.tables[name]
        index_bits = segments.bit_length() - 1
        shift = max(0, min(reach + frac_in + 1, self.datapath.cell.bits) - index_bits)
        shift = self.fixed.table_shifts.get(name, shift)
        return fit_table(
            self.datapath.cell,
            lambda v: function(v) + lift,
            self._samples[name],
            segments,
            shift,
            frac_in,
            frac_out,
        )

    def _nonzero_share(self, signal: str, frac: int) -> np.ndarray:
        return (np.abs(self.seen[signal]) > 2.0 ** (-frac - 1)).mean(0)

    @functools.cached_property
    def _g_bias_per_c(self) -> list[np.ndarray]:
        """The least-squares changes of g's bias that raise c by 1, and by i, at each step."""
        z_g, candidate = self.seen["z_g"].astype(np.float64), self.cell.candidate
        slope = self.seen["i"] * (candidate(z_g + _NUDGE) - candidate(z_g - _NUDGE)) / (2 * _NUDGE)
        return [
            (slope * rise).mean(0) / ((slope**2).mean(0) + 1e-3) for rise in (1, self.seen["i"])
        ]

    def drift_offset(self, choice: Choice) -> np.ndarray:
        """Returns the change of the biases that makes up what truncation takes from c."""
        offset = np.zeros((len(self.cell.definition.biased), self.geometry.hidden_size))
        if choice["drift"] or choice["lift"]:
            per_one, per_i = self._g_bias_per_c
            offset[2] = (
                (per_one * choice["drift"] - per_i * choice["lift"]) * 2.0 ** -choice["c"] / 2
            )
        return offset.ravel()

    def _row_losses(self, matrix: int, formats: tuple[str, str, str], frac: Formats) -> np.ndarray:
        """Returns each row's expected loss to flooring: half an LSB a nonzero product."""
        frac_in, frac_w, frac_out = (getattr(frac, name) for name in formats)
        columns, floats = self.columns[matrix], np.asarray(matrices(self.weights)[matrix])
        stored = np.abs(np.take_along_axis(floats, columns, 1)) > 2.0 ** (-frac_w - 1)
        products = (stored * self._cached_share(formats[0], frac_in)[columns]).sum(1)
        return products * (2.0**-frac_out - 2.0 ** -(frac_in + frac_w)) / 2

    def _truncation_loss(self, frac: Formats) -> np.ndarray:
        """Returns each sum's expected loss to flooring, in the order of the biases."""
        of_x, losses = self._row_losses(0, ("x", "wx", "z"), frac), []
        for number, sweep in enumerate(self.geometry.sweeps):
            formats = self.graph.sweep_formats(number)
            of_h = self._row_losses(1 + sweep.definition.projects, formats, frac)
            for part in sweep.definition.sums:
                sides = ((rows, n) for rows, n in ((of_x, part.x), (of_h, part.h)) if n is not None)
                losses.append(sum(rows.reshape(-1, sweep.units)[n] for rows, n in sides))
        return np.concatenate(losses)

    def with_projection(self, offset: np.ndarray) -> np.ndarray:
        """Pads an offset of the biases with a zero for each output of any projection."""
        return np.pad(offset, (0, self.geometry.projection_size or 0))

    @property
    def corrects_floor(self) -> bool:
        """Whether the biases make up for products that are rounded down."""
        return self.settings.bias_correction and self.datapath.cell.rounding == "floor"

    @property
    def measures_biases(self) -> bool:
        """Whether the biases are corrected on the sample. Rounding has seen more than that."""
        return self.settings.bias_correction and not self.datapath.is_exact

    def plan(self, choice: Choice) -> Plan:
        """Returns the plan for a choice: its formats, fitted tables and offsets of the biases."""
        frac = choices.formats_of(choice, self.cell, self.datapath)
        # Where g is saturated, as it is while c grows, its bias can make up nothing.
        lifts = {CANDIDATE: choice["lift"] * 2.0 ** -choice["c"] / 2}
        tables = {
            name: self._cached_table(
                name, choice[name], choice[use.source], choice[use.result], lifts.get(name, 0)
            )
            for name, use in self.graph.tables.items()
        }
        offset = self.with_projection(self.drift_offset(choice))
        if self.corrects_floor and not self.datapath.is_exact:
            offset += self._truncation_loss(frac)
        return self._plan(frac, tables, offset.astype(np.float32))
