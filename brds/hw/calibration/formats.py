"""Choosing formats, tables and bias corrections by their measured error.

Layer by layer, a coordinate descent runs the real datapath on calibration data and keeps each
change that brings h nearer to floating point. None of it adds hardware.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from brds.hw.arithmetic.activations import FUNCTIONS, INPUT_FORMATS, Table, fit_table
from brds.hw.arithmetic.fixed_point import Arithmetic, to_floats
from brds.hw.design import memories
from brds.hw.design.accelerator import Formats, Layer, Plan, build_layer
from brds.hw.design.memories import Geometry, Parallelism
from brds.hw.emulator import datapath, first_layer_state
from brds.nn.weights import LayerMask, Layers, LayerSignals, LayerState, LayerWeights, Masks, State
from brds.support.errors import BrdsError

# The seven formats' fraction bits, each table's reach as a power of two, and "drift": how many
# halves of the cell's expected truncation loss the g gate's bias makes up.
Choice = dict[str, int]

_WORTHWHILE = 0.98  # A smaller gain does not pay for the range that a change may give up.
_NOTICEABLE = 0.997  # For a change that gives up none.
_NARROWING = {*((name, 1) for name in "xhzc"), *((table, -1) for table in INPUT_FORMATS)}
_ROUNDS = 3
_BIAS_ROUNDS = 2
_TABLE_SAMPLES = 8192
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


class _Measurement(NamedTuple):
    error: Array
    z_excess: Array  # Each row's mean of z minus floating point's, where neither saturates.
    h: Array


@jax.jit
def _measure(
    arithmetic: Arithmetic,
    layer: Layer,
    x: Array,
    start: LayerState | None,
    valid: Array,
    z_float: Array,
    h_float: Array,
) -> _Measurement:
    """`z_float` and `h_float` have the batch last, as the datapath does, and so has the result."""
    state = first_layer_state(arithmetic, layer, x.shape[1], start)
    (z, h), _ = datapath.run_layer(arithmetic, layer, x, state, valid, datapath.words("z", "h"))
    limit = to_floats(jnp.int32(arithmetic.highest), layer.frac.z)
    usable = valid[:, None] & (jnp.abs(z_float) < jnp.minimum(0.75 * limit, 4))
    excess = jnp.where(usable, to_floats(z, layer.frac.z) - z_float, 0).sum((0, 2))
    error = jnp.mean((to_floats(h, layer.frac.h) - h_float) ** 2)
    return _Measurement(error, excess / (usable.sum((0, 2), jnp.float32) + _RARE), h)


@jax.jit
def _error(*arguments: Any) -> Array:
    """The error alone, for which z is never stored."""
    return _measure(*arguments).error


def _finest(bits: int, values: ArrayLike) -> int:
    """The most fraction bits with which none of `values` overflows."""
    return bits - 1 - math.frexp(max(float(np.abs(values).max()), 2.0**-20))[1]


def _formats(choice: Choice) -> Formats:
    return Formats(*(choice[name] for name in Formats._fields))


def _repair(choice: Choice, pins: Mapping[str, int]) -> Choice:
    """Applies the pins, then moves free formats until no shift is negative, where that can be."""
    choice = {**choice, **pins}

    def free(name: str, value: int) -> None:
        choice[name] = pins.get(name, value)

    free("c", max(0, choice["c"]))
    free("z", max(0, min(choice["z"], choice["x"] + choice["wx"], choice["h"] + choice["wh"])))
    for operand in "xh":
        free(f"w{operand}", max(choice[f"w{operand}"], choice["z"] - choice[operand]))
        free(operand, max(choice[operand], choice["z"] - choice[f"w{operand}"]))
    free("gate", max(choice["gate"], (max(choice["c"], choice["h"]) + 1) // 2))
    for name in "ch":
        free(name, min(choice[name], 2 * choice["gate"]))
    return choice


def _require_legal(choice: Choice) -> None:
    if fault := _formats(choice).fault():
        raise BrdsError(f"the pinned formats cannot work: {fault}; change or drop a pin")


def check_pins(pins: Sequence[Mapping[str, int]]) -> None:
    """Refuses pins that no choice of the free formats can make legal."""
    below: dict[str, int] = {}
    for layer_pins in pins:
        _require_legal(_repair(dict.fromkeys(Formats._fields, 0), {**layer_pins, **below}))
        below = {"x": layer_pins["h"]} if "h" in layer_pins else {}


class _LayerCalibrator:
    def __init__(
        self,
        settings: Settings,
        weights: LayerWeights,
        mask: LayerMask,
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
        keep_x, keep_h = (columns.shape[1] for columns in self.columns)
        lanes = memories.choose_lanes(
            keep_x, keep_h, settings.multipliers, settings.lanes_x, settings.lanes_h
        )
        sizes = weights.w_x.shape[1], weights.w_h.shape[1]
        self.geometry = Geometry(
            *sizes, keep_x, keep_h, *(fixed.parallelism or (*lanes, settings.engines))
        )
        wanted = signals.z.swapaxes(1, 2), signals.h.swapaxes(1, 2)
        self.reference = jax.device_put((start, valid, *wanted))
        self.seen = seen = LayerSignals(*(np.asarray(signal)[valid] for signal in signals))
        z_f, z_i, z_g, z_o = np.split(seen.z, 4, axis=1)
        rng = np.random.default_rng(0)
        inputs: dict[str, Any] = {
            "sigmoid": np.concatenate([z_f, z_i, z_o]),
            "tanh_z": z_g,
            "tanh_c": seen.c,
        }
        self.samples = {
            name: rng.choice(np.ravel(values), _TABLE_SAMPLES).astype(np.float64)
            for name, values in inputs.items()
        }
        # The least-squares change of g's bias that raises the cell by 1 each step.
        slope = FUNCTIONS["sigmoid"](z_i) * (1 - np.tanh(z_g) ** 2)
        self.g_bias_per_c = slope.mean(0) / ((slope**2).mean(0) + 1e-3)
        self.table = functools.cache(self._table)
        self.nonzero_share = functools.cache(self._nonzero_share)
        self.errors: dict[tuple[int, ...], float] = {}

    def _table(self, name: str, reach: int, frac_in: int, frac_out: int) -> Table:
        segments = self.settings.segments
        index_bits = segments.bit_length() - 1
        shift = max(0, min(reach + frac_in + 1, self.arithmetic.bits) - index_bits)
        shift = self.fixed.table_shifts.get(name, shift)
        return fit_table(
            self.arithmetic, name, self.samples[name], segments, shift, frac_in, frac_out
        )

    def _nonzero_share(self, side: str, frac: int) -> np.ndarray:
        return (np.abs(getattr(self.seen, side)) > 2.0 ** (-frac - 1)).mean(0)

    def _drift_offset(self, choice: Choice) -> np.ndarray:
        offset = np.zeros((4, self.geometry.hidden_size))
        offset[2] = self.g_bias_per_c * 2.0 ** -choice["c"] * choice["drift"] / 2
        return offset.ravel()

    def _truncation_loss(self, frac: Formats) -> np.ndarray:
        """Floor loses about half an LSB on each product that is not zero."""
        loss = np.zeros(len(self.weights.bias))
        sides = zip("xh", self.weights, self.columns, frac[:2], frac[2:4], strict=False)
        for side, matrix, columns, frac_in, frac_w in sides:
            stored = np.abs(np.take_along_axis(np.asarray(matrix), columns, 1)) > 2.0 ** (
                -frac_w - 1
            )
            products = (stored * self.nonzero_share(side, frac_in)[columns]).sum(1)
            loss += products * (2.0**-frac.z - 2.0 ** -(frac_in + frac_w)) / 2
        return loss

    @property
    def corrects_floor(self) -> bool:
        return self.settings.bias_correction and self.arithmetic.rounding == "floor"

    def plan(self, choice: Choice) -> Plan:
        frac = _formats(choice)
        tables = {
            name: self.table(name, choice[name], choice[source], frac.gate)
            for name, source in INPUT_FORMATS.items()
        }
        offset = self._drift_offset(choice)
        if self.corrects_floor:
            offset += self._truncation_loss(frac)
        columns_x, columns_h = self.columns
        gap_bits = (
            self.geometry.widest_gap_bits if self.settings.any_gap else self.fixed.least_gap_bits
        )
        return Plan(
            self.geometry, frac, tables, columns_x, columns_h, offset.astype(np.float32), gap_bits
        )

    def trial(self, plan: Plan) -> tuple[Any, ...]:
        layer = build_layer(self.arithmetic, plan, self.weights)
        x = self.arithmetic.to_words(self.x, plan.frac.x)
        return self.arithmetic, layer, x, *self.reference

    def error(self, choice: Choice) -> float:
        key = tuple(choice.values())
        if key not in self.errors:
            legal = _formats(choice).fault() is None and choice["drift"] >= 0
            self.errors[key] = float(_error(*self.trial(self.plan(choice)))) if legal else math.inf
        return self.errors[key]

    def starts(self) -> Iterator[Choice]:
        """First a bit of range to spare everywhere; then z and c ever more allowed to saturate."""
        bits, seen = self.arithmetic.bits, self.seen
        tight = {
            "x": _finest(bits, seen.x),
            "h": bits - 1,
            "wx": _finest(bits, self.weights.w_x),
            "wh": _finest(bits, self.weights.w_h),
            "z": _finest(bits, np.append(np.abs(seen.z).max(), self.weights.bias)),
            "gate": bits - 2,
            "c": _finest(bits, seen.c),
            "sigmoid": 3,
            "tanh_z": 2,
            "tanh_c": 2,
            "drift": 2 if self.corrects_floor else 0,
        }
        yield _repair(tight | {name: tight[name] - 1 for name in "xzc"}, self.pins)
        for whole_bits in (bits, 4, 3, 2):
            saturating = {name: max(tight[name], bits - 1 - whole_bits) for name in "zc"}
            yield _repair(tight | saturating, self.pins)

    def descend(self) -> Choice:
        best, *others = self.starts()
        roomiest = best
        _require_legal(best)

        def improves(choice: Choice, enough: float = _WORTHWHILE) -> bool:
            nonlocal best
            better = self.error(choice) < enough * self.error(best)
            best = choice if better else best
            return better

        for choice in others:
            improves(choice)
        fixed = {*self.pins, *([] if self.corrects_floor else ["drift"])}
        for _ in range(_ROUNDS):
            before = best
            for name in (name for name in before if name not in fixed):
                for change in (1, -1):
                    enough = _WORTHWHILE if (name, change) in _NARROWING else _NOTICEABLE
                    while improves(best | {name: best[name] + change}, enough):
                        pass
            if best == before:
                break
        # Unseen data may run larger, so take back any range that costs next to nothing.
        allowed = self.error(best) / _WORTHWHILE
        for name in "cxz":
            while best[name] > roomiest[name]:
                roomier = best | {name: best[name] - 1}
                if self.error(roomier) > allowed:
                    break
                best = roomier
        return best

    def calibrate(self) -> tuple[Plan, np.ndarray]:
        """The plan, and the real outputs that it gives."""
        choice = self.descend()
        plan = self.plan(choice)
        measured = _measure(*self.trial(plan))
        for _ in range(_BIAS_ROUNDS if self.settings.bias_correction else 0):
            excess = np.asarray(measured.z_excess) - self._drift_offset(choice)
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
    plans: list[Plan] = []
    x = np.asarray(signals[0].x)
    for index, (weights, mask, seen) in enumerate(zip(layers, masks, signals, strict=True)):
        pins = dict(settings.pins[index]) if settings.pins else {}
        if whole_cell:
            bits = settings.arithmetic.bits
            roomy = _finest(bits, np.asarray(seen.c)[valid]) - 1
            pins.setdefault("c", max(0, min(roomy, bits - 2)))
        if plans:
            pins["x"] = plans[-1].frac.h
        first = start[index] if start else None
        fixed = settings.fixed[index] if settings.fixed else Fixed()
        calibrator = _LayerCalibrator(settings, weights, mask, seen, valid, x, first, pins, fixed)
        plan, x = calibrator.calibrate()
        plans.append(plan)
    return tuple(plans)
