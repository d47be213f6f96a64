"""What all the designs of one pruned model share. Each part is made when it is first needed."""

import functools

import numpy as np

from brds.configs.hardware import Hardware
from brds.nn import recurrence, wiring
from brds.nn.weights import LayerSignals
from brds.results.run import Dense
from brds.stages import sizing
from brds.stages.hardware import designing
from brds.stages.hardware.behaviour import Behaviour
from brds.stages.hardware.holding import Limit
from brds.stages.hardware.measurements import Standard
from brds.stages.hardware.narrow_weights import NarrowWeights
from brds.stages.run import Run
from brds.tasks.imitation import ImitationTask
from brds.tasks.imitation.stress import LOUD
from brds.training.model import Pruned
from brds.training.scoring import Inputs, side_by_side


class Groundwork:
    """A pruned model with the samples that calibrate it, and the standard that it is held to."""

    def __init__(self, run: Run, pruned: Pruned, dense: Dense) -> None:
        self.pruned, self.evaluator, self.task = pruned, run.evaluator, run.task
        self._config, behaviour, is_an_error = run.config, None, False
        tolerance = run.config.search.tolerance
        if isinstance(task := run.task, ImitationTask):
            # A tolerance covers pruning too. A given sparsity loses what it loses.
            behaviour = Behaviour(run.evaluator, task, pruned.model, with_pruning=bool(tolerance))
            is_an_error = not task.measure
        self.standard = Standard(run.evaluator, dense, Limit(tolerance, is_an_error), behaviour)
        self.calibration = functools.cache(self._record)

    @functools.cached_property
    def _sample(self) -> Inputs:
        size = self._config.hw.calibration_size
        return self.evaluator.sample(self.pruned.model.outer, "train", size)

    @functools.cached_property
    def narrow(self) -> NarrowWeights:
        """Its weights, for rounding to any widths."""
        return NarrowWeights(self.evaluator, self.pruned, self._config.search.calibration_size)

    @functools.cached_property
    def sent(self) -> frozenset[tuple[int, str]]:
        """What the chip must send beside its last h."""
        return frozenset(sizing.host_reads(self.task, self.pruned.model.lstm, self._sample.valid))

    def with_buffers(self, hw: Hardware) -> Hardware:
        """Returns `hw` with buffers for the longest sequence, if a layer needs them."""
        if wiring.streams(self.pruned.model.lstm):
            return hw
        return designing.with_buffers(hw, self.task, int(self._sample.valid.sum(0).max()))

    def _record(self, with_loud: bool) -> tuple[Inputs, tuple[LayerSignals, ...]]:
        """Returns the inputs to calibrate on, and the pruned model's signals for them."""
        sample = self._with_loud_inputs() if with_loud else self._sample
        return sample, recurrence.record_signals(self.pruned.model.lstm, *sample)

    def _with_loud_inputs(self) -> Inputs:
        assert isinstance(self.task, ImitationTask)
        loud, steps = self.task.stress.first_batch(LOUD), len(self._sample.x)
        (x, start), valid = loud.inputs, np.asarray(loud.valid)
        if not wiring.streams(self.pruned.model.lstm):
            steps = len(x)  # A backward layer needs its sequences whole.
        pieces = (slice(first, first + steps) for first in range(0, len(x), steps))
        return side_by_side([self._sample, *(Inputs(x[cut], valid[cut], start) for cut in pieces)])
