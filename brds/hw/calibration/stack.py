"""Choosing formats, tables and bias corrections by their measured error.

Layer by layer, a coordinate descent runs the real datapath on calibration data and keeps each
change that brings h nearer to floating point. None of it adds hardware.

A perplexity follows the error of h only to about 0.25%, since it also depends on whether errors
happen to favour the right token. Choosing by the task's score or its predictions does no better.
"""

import math
from collections.abc import Mapping

import jax
import numpy as np

from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.calibration import biases, choices, trials
from brds.hw.calibration.correction import BiasCorrector
from brds.hw.calibration.formats import FormatSearch
from brds.hw.calibration.planning import Planner
from brds.hw.calibration.settings import Fixed, Settings
from brds.hw.design.building import Plan
from brds.nn import wiring
from brds.nn.weights import Layers, LayerSignals, Masks, State
from brds.support.errors import BrdsError
from brds.support.xla import compile_meanwhile

_MANY_BITS = 16  # From here on, fitting the biases to the outputs gains nothing steady.


def _calibrate_layer(
    planner: Planner, trial_of: trials.Maker, pins: Mapping[str, int], whole_cell: bool
) -> tuple[Plan, np.ndarray]:
    """Returns a layer's plan, and the values of the h that it gives on the sample."""
    is_narrow = planner.datapath.cell.bits < _MANY_BITS
    fits_outputs = planner.measures_biases and is_narrow and not whole_cell
    # Every plan has the same shapes, so other cores compile while this one reads the signals.
    blank = trial_of(planner.blank_plan(pins))
    compile_meanwhile(trials.error, blank, math.inf, 1.0)
    compile_meanwhile(trials.measure, blank)
    if fits_outputs:
        compile_meanwhile(biases.quadratic, planner.cell, trials.measure.lower(blank).out_info[1])
    choice = FormatSearch(planner, trial_of, pins).choose()
    plan, measured, _ = BiasCorrector(planner, trial_of, fits_outputs).corrected(choice)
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
    """Returns a plan for each layer, given the float `signals` of some long sequences.

    Args:
      whole_cell: c is read too, so it keeps its range even where h would never miss it, and the
        biases are not fitted to h at its expense.
    """
    layers = jax.device_get(layers)
    if not all(np.isfinite(part).all() for part in jax.tree.leaves((layers, signals))):
        raise BrdsError("the weights or their inputs hold NaN or Inf; give finite ones")
    cells, plans = wiring.cells_of(layers), list[Plan]()
    bits, narrow = settings.datapath.cell.bits, settings.datapath.activations.bits

    def pins_of(n: int) -> dict[str, int]:
        pins = dict(settings.pins[n]) if settings.pins else {}
        if whole_cell:
            c = np.abs(np.asarray(signals[n].c))
            # A step adds at most 1 to a bounded cell, so short sequences need no range to spare.
            reach = c[0].max() + len(c) if cells[n].is_bounded else np.inf
            roomy = choices.finest(bits, min(2 * c[valid].max(), reach))
            # Half of a wide cell's further bits go to its range, for longer runs.
            spare = max(0, bits - _MANY_BITS) // 2 * settings.datapath.is_exact
            pins.setdefault("c", max(0, min(roomy - spare, bits - 2)))
        if cells[n].is_second_half:  # The halves read one stream and fill another.
            return pins | {"x": plans[-1].frac.x, "h": plans[-1].frac.h}
        if cells[n].paired:
            halves = (
                choices.roomy_h(narrow, layers[k], np.asarray(signals[k].h)) for k in (n, n + 1)
            )
            pins.setdefault("h", min(halves))
        return pins | ({"x": plans[-1].frac.h} if plans else {})

    def calibrate_entry(n: int, x: np.ndarray) -> np.ndarray:
        first, fixed = start[n] if start else None, settings.fixed[n] if settings.fixed else Fixed()
        planner = Planner(settings, layers[n], masks[n], signals[n], valid, fixed)
        wanted = trials.reference_of(cells[n], signals[n], valid, first)
        trial_of = trials.maker(settings.datapath, layers[n], x, wanted)
        plan, h = _calibrate_layer(planner, trial_of, pins_of(n), whole_cell)
        plans.append(plan)
        return h

    x = wiring.as_read(cells[0], np.asarray(signals[0].x), valid)
    wiring.through(cells, x, valid, calibrate_entry)
    return tuple(plans)
