"""One pruned model's accelerator under one set of hardware settings."""

import functools

import jax
import numpy as np

from brds.configs.hardware import Hardware
from brds.hw import bundle, calibration, emulator
from brds.hw.design import block
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.block import BlockDesign
from brds.hw.design.building import Plan, build, stored_weights
from brds.nn import recurrence
from brds.stages import sizing
from brds.stages.hardware import designing, head
from brds.stages.hardware.groundwork import Groundwork
from brds.stages.hardware.measurements import Measurements
from brds.stages.hardware.runner import EmulatedRunner
from brds.tasks.imitation import ImitationTask
from brds.tasks.imitation.stress import LOUD
from brds.training.checkpoints import Checkpoints
from brds.training.model import Model, Pruned

_ROOMY_BITS = 12  # Of activations.


class Design:
    """Calibrates and builds the accelerator when it is first needed.

    Args:
      journals: has a folder for each design's measurements, under its `name`.
    """

    def __init__(self, groundwork: Groundwork, hw: Hardware, journals: Checkpoints) -> None:
        self.groundwork, self.hw, self._journals = groundwork, hw, journals
        self.pruned, self._task = groundwork.pruned, groundwork.task
        self.name, self.datapath = designing.design_name(hw), sizing.datapath_of(hw)
        self.measured = self.measurements_of(self.pruned.model, journals.under(self.name))

    def at_width(self, bits: int) -> "Design":
        """Returns the same model's design at another `hw.width`."""
        hw = self.groundwork.with_buffers(self.hw).at_width(bits)
        return self if bits == self.hw.width else Design(self.groundwork, hw, self._journals)

    def measurements_of(self, model: Model, journal: Checkpoints) -> Measurements:
        """Returns the measurements of `model`: the pruned one, or one fine-tuned from it."""
        runner = functools.cache(lambda: EmulatedRunner(self.build(model)))
        return Measurements(self.groundwork.standard, model, journal, runner)

    @functools.cached_property
    def _asked(self) -> calibration.Settings:
        return designing.settings_for(self.groundwork.with_buffers(self.hw), len(self.pruned.masks))

    @functools.cached_property
    def shapes(self) -> list[BlockDesign]:
        """The layers as the cost model sees them, before any rate has sized them."""
        shape = designing.head_shape(self.hw, self._task, self.pruned.model)
        designs = head.after(designing.layer_designs(self._asked, self.pruned), shape)
        return block.with_sent(designs, self.groundwork.sent)

    @functools.cached_property
    def ready(self) -> Pruned:
        """The pruned model, with the weights that are to be rounded."""
        if not self.hw.is_exact:
            return self.pruned
        layers = self.groundwork.narrow.layers(self._asked)
        return self.pruned._replace(model=self.pruned.model._replace(lstm=layers))

    def _settings(self) -> calibration.Settings:
        """Returns calibration's settings, with the lanes for any rate and the rows' scales."""
        settings, task = self._asked, self._task
        if sized := sizing.at_the_rate(self.shapes, self.hw):
            pairs = zip(settings.fixed, sized, strict=True)
            settings = settings._replace(fixed=tuple(own._replace(design=d) for own, d in pairs))
        is_checked = self.groundwork.standard.limit.tolerance or self.hw.is_exact
        if is_checked and isinstance(task, ImitationTask):
            settings = settings._replace(x_peak=task.stress.peak)
        return self.groundwork.narrow.with_scales(settings) if self.hw.is_exact else settings

    @property
    def _needs_loud_inputs(self) -> bool:
        """Whether to calibrate on them too, where x has the bits to spare for them."""
        is_roomy = self.hw.is_exact and self.hw.exact_widths[0] >= _ROOMY_BITS
        return (
            is_roomy and isinstance(task := self._task, ImitationTask) and LOUD in task.stress.names
        )

    @functools.cached_property
    def plans(self) -> tuple[Plan, ...]:
        """Each layer's formats and tables."""
        sample, signals = self.groundwork.calibration(self._needs_loud_inputs)
        model, masks = self.ready
        return calibration.calibrate(
            self._settings(), model.lstm, masks, signals, *sample[1:], self._task.reads_cell
        )

    @functools.cached_property
    def accelerator(self) -> Accelerator:
        """The accelerator for the pruned model."""
        return self._with_head(
            self.pruned.model, build(self.datapath, self.plans, self.ready.model.lstm)
        )

    def build(self, model: Model) -> Accelerator:
        """Returns the accelerator for the weights of `model`, in the pruned model's formats."""
        if model is self.pruned.model:
            return self.accelerator
        return self._with_head(model, build(self.datapath, self.plans, model.lstm))

    def in_floats(self, model: Model) -> Model:
        """Returns the floats that `build` stands for. A fine-tuned model's are those it stores."""
        if model is self.pruned.model or not self.hw.is_exact:
            return model
        pairs = zip(self.plans, model.lstm, strict=True)
        layers = tuple(stored_weights(self.datapath, *pair) for pair in pairs)
        return model._replace(lstm=jax.tree.map(np.float32, layers))

    def _with_head(self, model: Model, layers: Accelerator) -> Accelerator:
        whole = self._with_calibrated_head(model, layers) if self.hw.head else layers
        return whole.sending(self.groundwork.sent)

    def _with_calibrated_head(self, model: Model, accelerator: Accelerator) -> Accelerator:
        hw, floats = self.hw, self._task.chip_head(model.outer)
        assert floats and self.shapes[-1].head
        if model is self.pruned.model or self._needs_loud_inputs:
            x, valid, start = self.groundwork.calibration(self._needs_loud_inputs)[0]
        else:
            x, valid, start = self.groundwork.evaluator.sample(
                model.outer, "train", hw.calibration_size
            )
        layers = self.in_floats(model).lstm
        first = recurrence.first_state(layers, x.shape[1], start)
        h = recurrence.run_compiled(layers, x, first, valid).outputs[-1]
        x_words = accelerator.to_words(x)
        first = emulator.first_state(accelerator, x.shape[1], start)
        h_words = emulator.run_entries(accelerator, x_words, first, jax.device_put(valid))[0][-1]
        sample = head.Sample(*(np.asarray(part)[valid] for part in (x_words, h_words, h)))
        like = bundle.load(hw.like).head if hw.like else None
        return head.with_calibrated_head(accelerator, floats, sample, hw, like)
