"""Choosing formats, tables and bias corrections by their measured error.

Layer by layer, a coordinate descent runs the real datapath on calibration data and keeps each
change that brings h nearer to floating point. None of it adds hardware.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.hw.arithmetic.activations import Table, fit_table
from brds.hw.arithmetic.fixed_point import Arithmetic, to_floats
from brds.hw.calibration import choices
from brds.hw.calibration.choices import Choice
from brds.hw.design import memories
from brds.hw.design.accelerator import Formats, Plan, build_layer, unsized_geometry
from brds.hw.design.geometry import Parallelism
from brds.hw.design.outline import TABLES, USUAL_FORMATS, outline_of
from brds.hw.emulator import datapath, first_layer_state
from brds.hw.emulator.decoding import Decoded, decode_layer
from brds.nn import wiring
from brds.nn.kinds import CANDIDATE
from brds.nn.weights import Layers, LayerSignals, LayerState, Mask, Masks, State, Weights, matrices
from brds.support.cpu_compiler import QUICK_COMPILE, WIDE_VECTORS, TunedJit
from brds.support.errors import BrdsError
from brds.support.xla import compile_meanwhile

_WORTHWHILE = 0.98  # A smaller gain does not pay for the range that a change may give up.
_NOTICEABLE = 0.997  # For a change that gives up none.
_NARROWING = {*((name, 1) for name in "xhzcgam"), *((table, -1) for table in TABLES)}
_FEW_BITS = 6  # Up to here a bit is so large a move that where a descent starts decides its end.
_ROUNDS = 3
_BIAS_ROUNDS = 2
_TABLE_SAMPLES = 8192
_NUDGE = 1e-4  # For a slope.
_RARE = 8  # Shrinks the correction of a row that is seldom unsaturated.


class Fixed(NamedTuple):
    """What is settled of a layer's circuit before calibration, beside its formats."""

    parallelism: Parallelism | None = None
    table_shifts: Mapping[str, int] = {}
    least_gap_bits: tuple[int, int] = (1, 1)


class Settings(NamedTuple):
    arithmetic: Arithmetic
    segments: int = 32
    multipliers: int = 84
    lanes_x: int | None = None
    lanes_h: int | None = None
    engines: int = 4
    bias_correction: bool = True
    pins: tuple[Mapping[str, int], ...] = ()  # For each layer, the formats the user has fixed.
    fixed: tuple[Fixed, ...] = ()  # For each layer.
    any_gap: bool = False
    max_steps: int | None = None


class _Measurement(NamedTuple):
    error: Array
    z_excess: Array  # Each row's mean of z minus floating point's, where neither saturates.
    h: Array


@jax.jit
def _measurement(
    arithmetic: Arithmetic,
    decoded: Decoded,
    x: Array,
    start: LayerState | None,
    valid: Array,
    z_float: Array,
    h_float: Array,
) -> _Measurement:
    """`z_float` and `h_float` have the batch last, as the datapath does, and so has the result."""
    layer, observe = decoded.layer, datapath.words("sums", "h")
    state = first_layer_state(arithmetic, layer, x.shape[1], start)
    (z, h), _ = datapath.run_layer(arithmetic, decoded, x, state, valid, observe)
    limit = to_floats(jnp.int32(arithmetic.highest), layer.frac.z)
    usable = valid[:, None] & (jnp.abs(z_float) < jnp.minimum(0.75 * limit, 4))
    excess = jnp.where(usable, to_floats(z, layer.frac.z) - z_float, 0).sum((0, 2))
    error = jnp.mean((to_floats(h, layer.frac.h) - h_float) ** 2)
    return _Measurement(error, excess / (usable.sum((0, 2), jnp.float32) + _RARE), h)


_measure = TunedJit(_measurement, WIDE_VECTORS | QUICK_COMPILE)
# The error alone, for which z is never stored.
_error = TunedJit(lambda *trial: _measurement(*trial).error, WIDE_VECTORS | QUICK_COMPILE)


class _LayerCalibrator:
    def __init__(
        self,
        settings: Settings,
        weights: Weights,
        mask: Mask,
        signals: LayerSignals,
        valid: np.ndarray,
        x: np.ndarray,
        start: LayerState | None,
        pins: Mapping[str, int],
        fixed: Fixed,
    ) -> None:
        """`x` is this layer's real input: what the fixed-point layer below gave, if any."""
        self.settings, self.arithmetic = settings, settings.arithmetic
        self.weights, self.x, self.pins, self.fixed = weights, x, pins, fixed
        self.columns = [memories.stored_columns(np.asarray(part)) for part in mask]
        self.cell, self.outline = weights.cell, outline_of(weights.cell)
        unsized = unsized_geometry(weights, mask, settings.max_steps)
        asked = settings.multipliers, settings.lanes_x, settings.lanes_h, settings.engines
        self.geometry = (
            unsized.at(fixed.parallelism) if fixed.parallelism else unsized.with_lanes(*asked)
        )
        wanted = (np.asarray(signal).swapaxes(1, 2) for signal in (signals.z, signals.h))
        self.reference = jax.device_put((start, valid, *wanted))
        # Any plan has the shapes that they compile for, while this core reads the signals.
        blank = self.trial(self._blank_plan())
        for program in (_error, _measure):
            compile_meanwhile(program, *blank)
        seen = jax.tree.map(lambda signal: np.asarray(signal)[valid], signals)
        self.seen = choices.by_name(self.cell, seen)
        rng, self.samples = np.random.default_rng(0), {}
        for name, use in self.outline.tables.items():
            inputs = np.concatenate([self.seen[source] for source in use.signals.values()])
            self.samples[name] = rng.choice(inputs.ravel(), _TABLE_SAMPLES).astype(np.float64)
        self.table = functools.cache(self._table)
        self.nonzero_share = functools.cache(self._nonzero_share)
        self.errors: dict[tuple[int, ...], float] = {}

    def _blank_plan(self) -> Plan:
        zeros = np.zeros(self.settings.segments, np.int32)
        tables = dict.fromkeys(self.outline.tables, Table(zeros, zeros, 0))
        frac = Formats(**dict.fromkeys([*USUAL_FORMATS, *self.outline.extra_formats], 0))
        offset = self._with_projection(np.zeros(len(self.weights.bias), np.float32))
        return Plan(self.geometry, frac, tables, self.columns, offset, self._least_gap_bits)

    @property
    def _least_gap_bits(self) -> tuple[int, int]:
        widest = self.geometry.widest_gap_bits
        return widest if self.settings.any_gap else self.fixed.least_gap_bits

    def _table(self, name: str, reach: int, frac_in: int, frac_out: int, lift: float) -> Table:
        segments, function = self.settings.segments, self.cell.tables[name]
        index_bits = segments.bit_length() - 1
        shift = max(0, min(reach + frac_in + 1, self.arithmetic.bits) - index_bits)
        shift = self.fixed.table_shifts.get(name, shift)
        return fit_table(
            self.arithmetic,
            lambda v: function(v) + lift,
            self.samples[name],
            segments,
            shift,
            frac_in,
            frac_out,
        )

    def _nonzero_share(self, signal: str, frac: int) -> np.ndarray:
        return (np.abs(self.seen[signal]) > 2.0 ** (-frac - 1)).mean(0)

    @functools.cached_property
    def _g_bias_per_c(self) -> list[np.ndarray]:
        """The least-squares change of g's bias that raises the cell by 1, or by i, each step."""
        z_g, candidate = self.seen["z_g"].astype(np.float64), self.cell.candidate
        slope = self.seen["i"] * (candidate(z_g + _NUDGE) - candidate(z_g - _NUDGE)) / (2 * _NUDGE)
        return [
            (slope * rise).mean(0) / ((slope**2).mean(0) + 1e-3) for rise in (1, self.seen["i"])
        ]

    def _drift_offset(self, choice: Choice) -> np.ndarray:
        offset = np.zeros((len(self.cell.definition.biased), self.geometry.hidden_size))
        if choice["drift"] or choice["lift"]:
            per_one, per_i = self._g_bias_per_c
            offset[2] = (
                (per_one * choice["drift"] - per_i * choice["lift"]) * 2.0 ** -choice["c"] / 2
            )
        return offset.ravel()

    def _row_losses(self, matrix: int, formats: tuple[str, str, str], frac: Formats) -> np.ndarray:
        """Floor loses about half an LSB on each product that is not zero."""
        frac_in, frac_w, frac_out = (getattr(frac, name) for name in formats)
        columns, floats = self.columns[matrix], np.asarray(matrices(self.weights)[matrix])
        stored = np.abs(np.take_along_axis(floats, columns, 1)) > 2.0 ** (-frac_w - 1)
        products = (stored * self.nonzero_share(formats[0], frac_in)[columns]).sum(1)
        return products * (2.0**-frac_out - 2.0 ** -(frac_in + frac_w)) / 2

    def _truncation_loss(self, frac: Formats) -> np.ndarray:
        of_x, losses = self._row_losses(0, ("x", "wx", "z"), frac), []
        for number, sweep in enumerate(self.geometry.sweeps):
            formats = self.outline.sweep_formats(number)
            of_h = self._row_losses(1 + sweep.definition.projects, formats, frac)
            for part in sweep.definition.sums:
                sides = ((rows, n) for rows, n in ((of_x, part.x), (of_h, part.h)) if n is not None)
                losses.append(sum(rows.reshape(-1, sweep.units)[n] for rows, n in sides))
        return np.concatenate(losses)

    def _with_projection(self, offset: np.ndarray) -> np.ndarray:
        return np.pad(offset, (0, self.geometry.projection_size or 0))

    @property
    def corrects_floor(self) -> bool:
        return self.settings.bias_correction and self.arithmetic.rounding == "floor"

    def plan(self, choice: Choice) -> Plan:
        frac = choices.formats_of(choice, self.cell)
        # Where g is saturated, as it is while c grows, its bias can make up nothing.
        lifts = {CANDIDATE: choice["lift"] * 2.0 ** -choice["c"] / 2}
        tables = {
            name: self.table(
                name, choice[name], choice[use.source], choice[use.result], lifts.get(name, 0)
            )
            for name, use in self.outline.tables.items()
        }
        offset = self._with_projection(self._drift_offset(choice))
        if self.corrects_floor:
            offset += self._truncation_loss(frac)
        offset = offset.astype(np.float32)
        return Plan(self.geometry, frac, tables, self.columns, offset, self._least_gap_bits)

    def trial(self, plan: Plan) -> tuple[Any, ...]:
        layer = build_layer(self.arithmetic, plan, self.weights)
        x = self.arithmetic.to_words(self.x, plan.frac.x)
        return self.arithmetic, decode_layer(layer, x.shape[1]), x, *self.reference

    def error(self, choice: Choice) -> float:
        key = tuple(choice.values())
        if key not in self.errors:
            fault = choices.formats_of(choice, self.cell).fault(self.cell, self.arithmetic.bits)
            legal = fault is None and min(choice["drift"], choice["lift"]) >= 0
            self.errors[key] = float(_error(*self.trial(self.plan(choice)))) if legal else math.inf
        return self.errors[key]

    def _descend(self, best: Choice, others: Sequence[Choice], roomiest: Choice) -> Choice:
        """From `best`, or from one of `others` that is clearly better."""

        def improves(choice: Choice, enough: float = _WORTHWHILE) -> bool:
            nonlocal best
            better = self.error(choice) < enough * self.error(best)
            best = choice if better else best
            return better

        for choice in others:
            improves(choice)
        improves(best | {"lift": best["drift"]}, _NOTICEABLE)
        fixed = {
            *self.pins,
            *([] if roomiest["drift"] else ["drift", "lift"]),
            *([] if self.cell.definition.has_c else ["c"]),
        }
        for _ in range(_ROUNDS):
            before = best
            for name in (name for name in before if name not in fixed):
                for change in (1, -1):
                    enough = _WORTHWHILE if (name, change) in _NARROWING else _NOTICEABLE
                    while improves(best | {name: best[name] + change}, enough):
                        pass
            if best == before:
                break
        return self._with_spare_range(best, roomiest)

    def _with_spare_range(self, best: Choice, roomiest: Choice) -> Choice:
        """Unseen data may run larger, so this takes back any range that costs next to nothing."""
        allowed = self.error(best) / _WORTHWHILE
        for name in "cxz" if self.cell.is_bounded else [n for n in "cxzgamh" if n in best]:
            while best[name] > roomiest[name]:
                roomier = best | {name: best[name] - 1}
                if self.error(roomier) > allowed:
                    break
                best = roomier
        return best

    def choose(self) -> Choice:
        bits, has_c = self.arithmetic.bits, self.cell.definition.has_c
        drift = {"drift": 2 if self.corrects_floor and has_c else 0, "lift": 0}
        starts = [drift | c for c in choices.starts(bits, self.weights, self.seen, self.pins)]
        roomiest, *others = starts
        choices.require_legal(roomiest, self.cell, bits)
        ends = [self._descend(roomiest, others, roomiest)]
        if bits <= _FEW_BITS:
            leaders = sorted(starts, key=self.error)[:2]
            ends += [self._descend(start, [], roomiest) for start in leaders]
        return min(ends, key=self.error)

    def calibrate(self) -> tuple[Plan, np.ndarray]:
        """The plan, and the real outputs that it gives."""
        choice = self.choose()
        plan = self.plan(choice)
        measured = _measure(*self.trial(plan))
        for _ in range(_BIAS_ROUNDS if self.settings.bias_correction else 0):
            excess = self._with_projection(
                np.asarray(measured.z_excess) - self._drift_offset(choice)
            )
            corrected = plan._replace(bias_offset=(plan.bias_offset - excess).astype(np.float32))
            again = _measure(*self.trial(corrected))
            if again.error >= measured.error:
                break
            plan, measured = corrected, again
        return plan, to_floats(np.asarray(measured.h).swapaxes(1, 2), plan.frac.h)


def calibrate(
    settings: Settings,
    layers: Layers,
    masks: Masks,
    signals: tuple[LayerSignals, ...],
    valid: np.ndarray,
    start: State | None = None,
    whole_cell: bool = False,
) -> tuple[Plan, ...]:
    """A plan for each layer, given the floating-point `signals` of some long sequences.

    Args:
      whole_cell: c is read too, so it keeps its range even where h would never miss it.
    """
    layers = jax.device_get(layers)
    if not all(np.isfinite(part).all() for part in jax.tree.leaves((layers, signals))):
        raise BrdsError("the weights or their inputs hold NaN or Inf; give finite ones")
    cells, bits, plans = wiring.cells_of(layers), settings.arithmetic.bits, list[Plan]()

    def pins_of(n: int) -> dict[str, int]:
        pins = dict(settings.pins[n]) if settings.pins else {}
        if whole_cell:
            c = np.abs(np.asarray(signals[n].c))
            # A step adds at most 1 to a bounded cell, so short sequences need no range to spare.
            reach = c[0].max() + len(c) if cells[n].is_bounded else np.inf
            roomy = choices.finest(bits, min(2 * c[valid].max(), reach))
            pins.setdefault("c", max(0, min(roomy, bits - 2)))
        if cells[n].is_second_half:  # The halves read one stream and fill another.
            return pins | {"x": plans[-1].frac.x, "h": plans[-1].frac.h}
        if cells[n].paired:
            halves = (
                choices.roomy_h(bits, layers[k], np.asarray(signals[k].h)) for k in (n, n + 1)
            )
            pins.setdefault("h", min(halves))
        return pins | ({"x": plans[-1].frac.h} if plans else {})

    def calibrate_entry(n: int, x: np.ndarray) -> np.ndarray:
        first, fixed = start[n] if start else None, settings.fixed[n] if settings.fixed else Fixed()
        plan, h = _LayerCalibrator(
            settings, layers[n], masks[n], signals[n], valid, x, first, pins_of(n), fixed
        ).calibrate()
        plans.append(plan)
        return h

    x = wiring.as_read(cells[0], np.asarray(signals[0].x), valid)
    wiring.through(cells, x, valid, calibrate_entry)
    return tuple(plans)
