"""One pruned model's accelerator at each width, calibrated when it is first needed."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from brds.configs.schema import Hardware
from brds.hw import bundle, calibration, emulator
from brds.hw.arithmetic.datapath import Datapath
from brds.hw.calibration.head import Sample, calibrate_head
from brds.hw.design import block, head_timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.block import BlockDesign
from brds.hw.design.building import Plan, build, stored_weights
from brds.hw.design.head import Head
from brds.nn import recurrence, wiring
from brds.nn.weights import LayerSignals
from brds.results.hardware import WidthScore
from brds.results.run import Dense
from brds.stages import sizing
from brds.stages.hardware import designing
from brds.stages.hardware.behaviour import RINGING
from brds.stages.hardware.holding import Candidates
from brds.stages.hardware.narrow_weights import NarrowWeights
from brds.stages.hardware.runner import EmulatedRunner
from brds.stages.run import Run
from brds.tasks.imitation import ImitationTask
from brds.tasks.imitation.stress import LONG, LOUD
from brds.training.checkpoints import Checkpoints
from brds.training.model import Model, Pruned
from brds.training.scoring import Inputs, side_by_side

_USUAL_BITS = Hardware.bits
_ROOMY_BITS = 12  # Of activations.


class Designs:
    """Builds the accelerators of one pruned model. `bits` is always a value of `hw.width`.

    Attributes:
      candidates: their scores and checks, which `checkpoints` keeps.
    """

    def __init__(self, run: Run, pruned: Pruned, dense: Dense, checkpoints: Checkpoints) -> None:
        self.pruned, self.checkpoints, self._dense = pruned, checkpoints, dense
        self._evaluator, self._task = run.evaluator, run.task
        self._hw = self._given_hw = run.config.hw
        self._tolerance = run.config.search.tolerance
        self._calibrated: dict[int, tuple[Plan, ...]] = {}
        self._built: dict[int, Accelerator] = {}
        model = pruned.model
        self._sample = run.evaluator.sample(model.outer, "train", self._hw.calibration_size)
        self._calibration = functools.cache(self._record)
        self.candidates = self.candidates_of(model, checkpoints)
        if not wiring.streams(model.lstm):
            sampled = int(self._sample.valid.sum(0).max())
            self._hw = designing.with_buffers(self._hw, run.task, sampled)
        self._head_shape = designing.head_shape(self._hw, run.task, model)
        self._sent = sizing.host_reads(run.task, model.lstm, self._sample.valid)
        self._narrow = None
        if self._hw.is_exact:
            self._narrow = NarrowWeights(run.evaluator, pruned, run.config.search.calibration_size)

    def candidates_of(self, model: Model, journal: Checkpoints) -> Candidates:
        """Returns the measurements of `model`: the pruned one, or one fine-tuned from it."""

        def runner_at(bits: int) -> EmulatedRunner:
            return EmulatedRunner(self.build(model, bits))

        known = self._dense, self._tolerance
        return Candidates(self._evaluator, model, *known, journal, runner_at, self.pruned.model)

    def keep_scores(self, earlier: Hardware, scores: Sequence[WidthScore]) -> None:
        """Takes over an earlier try's scores at other widths, where they still hold."""
        if self._tolerance is None:  # Otherwise any width may be the one built.
            alike = designing.widths_scored_alike(earlier, self._given_hw)
            self.candidates.take_scores({s.bits: s.valid for s in scores if s.bits in alike})

    def datapath(self, bits: int) -> Datapath:
        """Returns the arithmetic at this width."""
        return sizing.datapath_of(self._hw, bits)

    def _asked(self, bits: int) -> calibration.Settings:
        return designing.settings_at(bits, self._hw, len(self.pruned.masks))

    def shapes(self, bits: int) -> list[BlockDesign]:
        """Returns the layers as the cost model sees them, before any rate has sized them."""
        designs = designing.layer_designs(self._asked(bits), self.pruned, self._head_shape)
        return block.with_sent(designs, self._sent)

    def ready(self, bits: int) -> Pruned:
        """Returns the pruned model with the weights that are to be rounded at this width."""
        if self._narrow is None:
            return self.pruned
        layers = self._narrow.layers(self._asked(bits))
        return self.pruned._replace(model=self.pruned.model._replace(lstm=layers))

    def _settings(self, bits: int) -> calibration.Settings:
        """Returns calibration's settings, with the lanes for any rate and the rows' scales."""
        settings = self._asked(bits)
        if sized := sizing.at_the_rate(self.shapes(bits), self._hw):
            settings = settings._replace(fixed=tuple(map(calibration.Fixed, sized)))
        return self._narrow.with_scales(settings) if self._narrow else settings

    def plans(self, bits: int) -> tuple[Plan, ...]:
        """Returns each layer's formats and tables at this width."""
        if bits not in self._calibrated:
            settings = self._to_pass_the_checks(self._settings(bits), bits)
            model, masks = self.ready(bits)
            sample, signals = self._calibration(self._needs_loud_inputs(bits))
            self._calibrated[bits] = calibration.calibrate(
                settings, model.lstm, masks, signals, *sample[1:], self._task.reads_cell
            )
        return self._calibrated[bits]

    def _to_mend(self, bits: int) -> set[str]:
        """Returns the checks that failed at the usual width, if a tolerance tries wider words."""
        if not self._tolerance or bits <= _USUAL_BITS:
            return set()
        return {check.name for check in self.candidates.checks(_USUAL_BITS) if not check.passed}

    def _needs_loud_inputs(self, bits: int) -> bool:
        """Returns whether to calibrate on them too, where x has the bits to spare for them."""
        if self._hw.is_exact and isinstance(self._task, ImitationTask):
            return LOUD in self._task.stress.names and self._hw.exact_widths[0] >= _ROOMY_BITS
        return LOUD in self._to_mend(bits)

    def _record(self, with_loud: bool) -> tuple[Inputs, tuple[LayerSignals, ...]]:
        """Returns the inputs to calibrate on, and the pruned model's signals for them."""
        sample = self._with_loud_inputs() if with_loud else self._sample
        return sample, recurrence.record_signals(self.pruned.model.lstm, *sample)

    def _with_loud_inputs(self) -> Inputs:
        assert isinstance(self._task, ImitationTask)
        loud, steps = self._task.stress.first_batch(LOUD), len(self._sample.x)
        (x, start), valid = loud.inputs, np.asarray(loud.valid)
        if not wiring.streams(self.pruned.model.lstm):
            steps = len(x)  # A backward layer needs its sequences whole.
        pieces = (slice(first, first + steps) for first in range(0, len(x), steps))
        return side_by_side([self._sample, *(Inputs(x[cut], valid[cut], start) for cut in pieces)])

    def _to_pass_the_checks(
        self, settings: calibration.Settings, bits: int
    ) -> calibration.Settings:
        """Gives x the range of the checks, and spends any extra bits on those that failed."""
        if not ((self._tolerance or self._hw.is_exact) and isinstance(self._task, ImitationTask)):
            return settings
        failed = self._to_mend(bits)
        if LONG in failed:  # The cell state takes half of the extra bits as range.
            finer = (bits - _USUAL_BITS) // 2
            pins = (
                {"c": plan.frac.c + finer} if plan.geometry.cell.definition.has_c else {}
                for plan in self.plans(_USUAL_BITS)
            )
            settings = settings._replace(pins=tuple(pins))
        return settings._replace(x_peak=self._task.stress.peak, fine_sums=RINGING in failed)

    def build(self, model: Model, bits: int) -> Accelerator:
        """Returns the accelerator for the weights of `model`, in the pruned model's formats."""
        is_tuned = model is not self.pruned.model
        if is_tuned or bits not in self._built:
            weights = model.lstm if is_tuned else self.ready(bits).model.lstm
            layers = build(self.datapath(bits), self.plans(bits), weights)
            built = layers.with_head(self._head(model, layers, bits)).sending(self._sent)
            return built if is_tuned else self._built.setdefault(bits, built)
        return self._built[bits]

    def in_floats(self, model: Model, bits: int) -> Model:
        """Returns the floats that `build` stands for. A fine-tuned model's are those it stores."""
        if model is self.pruned.model or not self._hw.is_exact:
            return model
        pairs = zip(self.plans(bits), model.lstm, strict=True)
        layers = tuple(stored_weights(self.datapath(bits), *pair) for pair in pairs)
        return model._replace(lstm=jax.tree.map(np.float32, layers))

    def _head(self, model: Model, accelerator: Accelerator, bits: int) -> Head | None:
        hw, shape = self._hw, self._head_shape
        if shape is None or (floats := self._task.chip_head(model.outer)) is None:
            return None
        is_tuned = model is not self.pruned.model
        if is_tuned and not self._needs_loud_inputs(bits):
            x, valid, start = self._evaluator.sample(model.outer, "train", hw.calibration_size)
        else:
            x, valid, start = self._calibration(self._needs_loud_inputs(bits))[0]
        layers = self.in_floats(model, bits).lstm
        first = recurrence.first_state(layers, x.shape[1], start)
        h = recurrence.run_compiled(layers, x, first, valid).outputs[-1]
        x_words, first = (
            accelerator.to_words(x),
            emulator.first_state(accelerator, x.shape[1], start),
        )
        h_words = emulator.run_entries(accelerator, x_words, first, jax.device_put(valid))[0][-1]
        sample = Sample(*(np.asarray(part)[valid] for part in (x_words, h_words, x, h)))
        sized = head_timing.sized(shape, [layer.geometry for layer in accelerator.layers])
        like = bundle.load(hw.like).head if hw.like and bits == hw.width else None
        return calibrate_head(accelerator, floats, sized, sample, hw.bias_correction, like)
