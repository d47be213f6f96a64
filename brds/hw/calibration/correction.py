"""Correcting a plan's biases by the error that its datapath is measured to have."""

from typing import NamedTuple

import numpy as np

from brds.hw.calibration import biases, trials
from brds.hw.calibration.choices import Choice
from brds.hw.calibration.planning import Planner
from brds.hw.design.building import Plan

_MEAN_ROUNDS = 2
_FIT_ROUNDS = 3
_DAMPING, _CAUTION = 0.5, 4  # At first, and its factor after a step that fails.


class Tried(NamedTuple):
    """A plan, and how it did on the sample."""

    plan: Plan
    measured: trials.Measurement
    quadratic: biases.Quadratic | None  # Kept in place of the trajectory, which is large.


class BiasCorrector:
    """Changes one layer's biases, and keeps each change that lowers the error of h."""

    def __init__(self, planner: Planner, trial_of: trials.Maker, fits_outputs: bool) -> None:
        self._planner, self._trial_of, self._fits_outputs = planner, trial_of, fits_outputs

    def _kept(self, plan: Plan, measured: trials.Measurement, seen: trials.Trajectory) -> Tried:
        quadratic = biases.quadratic(self._planner.cell, seen) if self._fits_outputs else None
        return Tried(plan, measured, quadratic)

    def _better(self, tried: Tried, bias_change: np.ndarray) -> Tried | None:
        """Returns the plan with its biases changed, or None if that is no better."""
        offset = tried.plan.bias_offset + self._planner.with_projection(bias_change)
        plan = tried.plan._replace(bias_offset=offset.astype(np.float32))
        measured, seen = trials.measure(self._trial_of(plan))
        is_better = float(measured.error) < float(tried.measured.error)
        return self._kept(plan, measured, seen) if is_better else None

    def _without_mean_error(self, tried: Tried, choice: Choice) -> Tried:
        """Moves each bias against the mean error of its sum."""
        for _ in range(_MEAN_ROUNDS):
            change = self._planner.drift_offset(choice) - np.asarray(tried.measured.z_excess)
            if not (better := self._better(tried, change)):
                break
            tried = better
        return tried

    def _fitted_to_outputs(self, tried: Tried) -> Tried:
        """Takes damped Gauss-Newton steps on the error of the layer's outputs."""
        step, damping = 2.0**-tried.plan.frac.z, _DAMPING
        for _ in range(_FIT_ROUNDS):
            if tried.quadratic is None:
                break
            better = self._better(tried, biases.best_change(tried.quadratic, step, damping))
            tried, damping = (better, damping) if better else (tried, _CAUTION * damping)
        return tried

    def corrected(self, choice: Choice) -> Tried:
        """Returns the plan for `choice`, with its biases corrected unless that is turned off."""
        plan = self._planner.plan(choice)
        tried = self._kept(plan, *trials.measure(self._trial_of(plan)))
        if not self._planner.measures_biases:
            return tried
        return self._fitted_to_outputs(self._without_mean_error(tried, choice))
