"""Holding any version of a network against the original, by the whole model's outputs."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brds.configs.schema import Model
from brds.datasets.series import arrays
from brds.interop.runtimes.base import joined
from brds.interop.whole.lifting import Lifted
from brds.nn.network import floats
from brds.nn.network.graph import Matrices
from brds.results.verdict import Basis, Judgement
from brds.stages.hardware import behaviour
from brds.stages.hardware.holding import Held, Limit
from brds.stages.whole.examples import Examples
from brds.tasks.imitation import InMemory, judging, own_metric
from brds.tasks.imitation.own_metric import Case
from brds.training.checkpoints import Checkpoints

Chip = Callable[
    [Sequence[np.ndarray]], list[np.ndarray]
]  # From sequences of frames to its outputs.
Outputs = list[list[np.ndarray]]  # Each of the model's, for each sample.


class Judge:
    """Of several outputs the worst counts, so that a large one cannot hide harm to a small one."""

    def __init__(
        self,
        lifted: Lifted,
        examples: Examples,
        model: Model,
        labels: str | None,
        in_memory: InMemory,
    ) -> None:
        self._lifted, self._examples, self._in_memory = lifted, examples, in_memory
        self._runner = floats.Runner(lifted.network.graph)
        self.original = self.in_floats(lifted.network.matrices)
        self._labels = arrays.read_labels(Path(labels), len(examples.samples)) if labels else None
        self._wanted = functools.cache(functools.partial(self.outputs, self.original))
        self._of_original = functools.cache(functools.partial(self._on_check, self.original))
        rows = judging.rows_of(
            [own[0] for own in self._wanted("valid") + self._wanted("test")], examples.stepwise
        )
        is_one = len(lifted.harness.interface.ports.outputs) == 1
        self._decide, self._is_certain = judging.find_decisions(
            rows, model.classifier if is_one else False
        )
        self.measure = None
        if model.metric:
            function: Any = in_memory.metric or own_metric.load(model.metric)
            cases = self._cases(self._wanted("valid"), "valid", joined)
            self.measure = own_metric.Measure(function, model.metric.rpartition(":")[2], cases)

    def in_floats(self, matrices: Matrices) -> Chip:
        """Returns the network with these matrices, in floating point."""
        return functools.partial(self._runner, matrices)

    def samples(self, split: str) -> list[Any]:
        """Returns the samples of a split."""
        return [
            self._examples.samples[stretch.clip]
            for stretch in self._examples.splits.stretches[split]
        ]

    def frames(self, split: str) -> list[np.ndarray]:
        """Returns what they give the chip."""
        return [
            self._examples.frames[stretch.clip]
            for stretch in self._examples.splits.stretches[split]
        ]

    def outputs(self, chip: Chip, split: str) -> Outputs:
        """Returns the model's outputs on a split, with `chip` in the network's place."""
        return self._lifted.harness.outputs(self.samples(split), chip(self.frames(split)))

    def _cases(
        self, outputs: Outputs, split: str, choose: Callable[[Sequence[np.ndarray]], np.ndarray]
    ) -> list[Case]:
        examples, cases = self._examples, []
        each = zip(examples.splits.stretches[split], outputs, self._wanted(split), strict=True)
        for (clip, _, first, stop), ours, theirs in each:
            label = None if self._labels is None else self._labels[clip]
            parts: list[Any] = [choose(ours), choose(theirs), examples.samples[clip][0], label]
            steps = (len(examples.frames[clip]),) if examples.stepwise else None
            cases.append(
                Case(*(one[first:stop] if np.shape(one)[:1] == steps else one for one in parts))
            )
        return cases

    def _each_output(self, outputs: Outputs, split: str) -> list[list[Case]]:
        choices = map(operator.itemgetter, range(len(outputs[0])))
        return [self._cases(outputs, split, choose) for choose in choices]

    def error(self, matrices: Matrices) -> float:
        """Returns the relative error with these matrices, on validation data."""
        each = self._each_output(self.outputs(self.in_floats(matrices), "valid"), "valid")
        return float(np.max(list(map(judging.relative_error, each))))

    def judgement(self, outputs: Outputs, split: str) -> Judgement:
        """Returns how far a split's outputs are from the original's."""
        splits, stepwise = self._examples.splits, self._examples.stepwise
        doubt = judging.doubt_of(splits.sequences(split), splits.tails)
        each = (
            [self._cases(outputs, split, joined)]
            if self.measure
            else self._each_output(outputs, split)
        )
        found = (
            judging.judge(cases, doubt, stepwise, self._decide, self.measure) for cases in each
        )
        return max(found, key=lambda one: math.inf if one.loss_bound is None else one.loss_bound)

    @functools.cached_property
    def _chips_outputs(self) -> np.ndarray:
        return np.concatenate(self.original(self.frames("valid")), dtype=np.float64)

    @property
    def importance(self) -> np.ndarray:
        """For each of the chip's outputs, the weight that makes its tensor's error relative."""
        sizes = [math.prod(one.shape) for one in self._lifted.harness.interface.from_chip]
        squares = np.add.reduceat((self._chips_outputs**2).mean(0), np.cumsum([0, *sizes[:-1]]))
        return np.repeat(1 / np.maximum(squares, 1e-12), sizes)

    def _on_check(self, chip: Chip, name: str) -> list[np.ndarray]:
        sequences, judged = self._examples.checks[name]
        return [y[-judged:] for y in chip(sequences)]

    def behaviour(self, chip: Chip, near: Chip | None) -> dict[str, float]:
        """Returns how the chip's outputs differ beyond the samples, from `near` or the original."""
        theirs = functools.partial(self._on_check, near) if near else self._of_original
        ours, level = (
            functools.partial(self._on_check, chip),
            behaviour.rms([self._chips_outputs]) or 1,
        )
        return behaviour.figures(self._examples.checks, ours, theirs, self._of_original, level)

    def basis(self) -> Basis:
        """Returns what the verdict rests on."""
        splits = self._examples.splits
        return Basis(
            judged="model",
            sequences=splits.sequences("test"),
            steps=splits.steps("test"),
            stepwise=self._examples.stepwise,
            tails=splits.tails,
            certain_classifier=self._is_certain,
            own_state=False,
            in_memory=bool(self._in_memory.metric),
            metric=self.measure.described if self.measure else None,
            advice=None,
        )


class Measurements(Held):
    """Those of one version of the network.

    Args:
      chip: builds it.
      near: what it is checked against beyond the samples, if that is not the original.
    """

    def __init__(
        self,
        judge: Judge,
        limit: Limit,
        journal: Checkpoints,
        chip: Callable[[], Chip],
        near: Chip | None,
    ) -> None:
        super().__init__(limit, journal)
        self._judging, self._chip, self._near = judge, chip, near

    def _judge(self, split: str) -> Judgement:
        return self._judging.judgement(self._judging.outputs(self._chip(), split), split)

    def _behaviour(self) -> Mapping[str, float]:
        return self._judging.behaviour(self._chip(), self._near)
