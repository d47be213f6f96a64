"""Choosing a head's formats, stage by stage, on the words that the emulator gives it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from brds.hw.arithmetic.activations import fit_table
from brds.hw.arithmetic.fixed_point import Arithmetic, to_floats
from brds.hw.calibration.choices import finest
from brds.hw.design import head as design
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.head import Head, HeadShape, Stage, StageShape
from brds.hw.emulator.head import run_stage
from brds.nn.head import FloatHead, activation, apply

_MOST_STEPS = 4096
_WORTHWHILE = 0.6  # Of the squared error, for a format that leaves unseen data less room.
_REACH = {"tanh": 2, "sigmoid": 3}  # As powers of two. Other tables cover every word.


class Sample(NamedTuple):
    """Real steps of the first layer's x and the last one's h, as words and floats, one a row."""

    x_words: np.ndarray
    h_words: np.ndarray
    x: np.ndarray
    h: np.ndarray


class _Values(NamedTuple):
    words: np.ndarray
    frac: int
    wanted: np.ndarray  # What floating point has in their place.


class _StageCalibrator:
    def __init__(
        self, arithmetic: Arithmetic, step: Any, shape: StageShape, v: _Values, x: _Values
    ) -> None:
        self._arithmetic, self._step, self._shape, self._v, self._x = arithmetic, step, shape, v, x
        self._wanted = np.asarray(apply([step], v.wanted, x.wanted))  # type: ignore[arg-type]

    def results(self, stage: Stage) -> _Values:
        """Returns a stage's output words, beside their floating-point values."""
        v, x = self._v, self._x
        shifts = stage.shifts(v.frac, x.frac)
        words = run_stage(self._arithmetic, stage, shifts, v.words.T, x.words.T)
        return _Values(np.asarray(words).T, stage.frac, self._wanted)

    def _excess(self, stage: Stage) -> np.ndarray:
        return to_floats(self.results(stage).words, stage.frac) - self._wanted

    def error(self, stage: Stage) -> float:
        """Returns the mean squared error of a stage's outputs."""
        return float(np.mean(self._excess(stage) ** 2))

    def _linear(self, frac: int, frac_w: int, corrects: bool) -> Stage:
        weight, bias = self._step
        bias = np.zeros(len(weight)) if bias is None else np.asarray(bias)

        def with_bias(bias: np.ndarray) -> Stage:
            parts = zip((np.asarray(weight), bias[:, None]), (frac_w, frac), strict=True)
            rows = np.concatenate([self._arithmetic.to_words(*part) for part in parts], 1)
            return Stage(self._shape, frac, frac_w, rows)

        plain = with_bias(bias)
        if not corrects:
            return plain
        return min(plain, with_bias(bias - np.median(self._excess(plain), 0)), key=self.error)

    def _table(self, frac: int, shift: int | None) -> Stage:
        bits, v, segments = self._arithmetic.bits, self._v, self._shape.segments
        if v.frac < 0:
            raise design.unbuildable(f"the inputs of {self._step} are too large for {bits} bits")
        span = min(bits, _REACH.get(self._step, bits) + v.frac + 1)
        function: Any = activation(self._step)
        table = fit_table(
            self._arithmetic,
            lambda z: np.asarray(function(z.astype(np.float32)), np.float64),
            np.random.default_rng(0).choice(v.wanted.ravel(), _MOST_STEPS).astype(np.float64),
            segments,
            max(0, span - segments.bit_length() + 1) if shift is None else shift,
            v.frac,
            frac,
        )
        return Stage(self._shape, frac, table=table)

    def _largest_sum(self) -> float:
        """Returns the largest magnitude of any running sum, which must fit too."""
        weight, total, largest = np.asarray(self._step.weight), np.float32(0), 0.0
        for column, values in zip(weight.T, self._v.wanted.T, strict=True):
            total = total + values[:, None] * column[None]
            largest = max(largest, float(np.abs(total).max()))
        return largest

    def options(self, corrects: bool, least: int | None, like: Stage | None) -> Iterator[Stage]:
        """Yields the stage in each format worth trying, from the widest range down."""
        bits, kind, v = self._arithmetic.bits, self._shape.kind, self._v
        frac_w, tight = 0, finest(bits, self._wanted)
        if kind == design.LINEAR:
            frac_w = like.frac_w or 0 if like else finest(bits, self._step.weight)
            tight = min(tight, finest(bits, self._largest_sum()))
        most = {design.LINEAR: v.frac + frac_w, design.RELU: v.frac, design.TABLE: bits - 2}.get(
            kind, min(v.frac, self._x.frac)
        )
        near = (frac if least is None else max(frac, least) for frac in range(tight - 1, tight + 2))
        for frac in [like.frac] if like else sorted({min(frac, most) for frac in near}):
            if kind == design.LINEAR:
                yield self._linear(frac, frac_w, corrects)
            elif kind == design.TABLE:
                yield self._table(frac, like.table.shift if like and like.table else None)
            else:
                yield Stage(self._shape, v.frac if kind == design.RELU else frac)


def calibrate_head(
    accelerator: Accelerator,
    floats: FloatHead,
    shape: HeadShape,
    sample: Sample,
    corrects: bool = True,
    like: Head | None = None,
) -> Head:
    """Quantises a float head, stage by stage, to follow the accelerator's layers.

    With `corrects`, biases make up the median error. `like` is a head whose formats to keep.
    """
    arithmetic, layers = accelerator.datapath.cell, accelerator.layers
    floats, left = design.on_the_chip(floats, sample.h.shape[1])
    taken = np.random.default_rng(0).permutation(len(sample.x))[:_MOST_STEPS]
    x = _Values(sample.x_words[taken], layers[0].frac.x, sample.x[taken])
    v = _Values(sample.h_words[taken], layers[-1].frac.h, sample.h[taken])
    stages: list[Stage] = []
    for number, (step, own) in enumerate(zip(floats.steps, shape.stages, strict=True)):
        calibrator = _StageCalibrator(arithmetic, step, own, v, x)
        feeds_table = any(later.kind == design.TABLE for later in shape.stages[number + 1 :][:2])
        pinned = like.stages[number] if like and like.shape == shape else None
        best, *finer = calibrator.options(corrects, 0 if feeds_table else None, pinned)
        for option in finer:
            if calibrator.error(option) < _WORTHWHILE * calibrator.error(best):
                best = option
        stages.append(best)
        v = calibrator.results(best)
    return Head(tuple(stages), shape.gives, left)
