"""The hardware stage: calibrate a pruned model, and measure its task through the emulator."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from brds.configs.recipes import finetuning_rate
from brds.hw import bundle, emulator
from brds.hw.calibration import diagnostics
from brds.hw.design.accelerator import Accelerator
from brds.interop.torch import state_dicts
from brds.nn import recurrence
from brds.results.hardware import (
    Finetuned,
    FixedPoint,
    HardwareFacts,
    HardwareResults,
    LayerReport,
    WidthScore,
)
from brds.results.records import joined
from brds.results.run import Searched
from brds.results.verdict import Verdict
from brds.stages import sizing
from brds.stages.hardware import compact, designing
from brds.stages.hardware.design import Design
from brds.stages.hardware.measurements import Measurements
from brds.stages.hardware.size import size_of
from brds.stages.run import Run
from brds.support import hosts, progress
from brds.tasks.protocol import Params
from brds.training import finetuning, parallel
from brds.training.checkpoints import Checkpoints
from brds.training.loop import dense_steps
from brds.training.model import Model
from brds.training.scoring import Inputs, badness

HOST_WEIGHTS = "host.safetensors"
_GOLDEN_STEPS = (8, 32)  # At least, and at most.


def _golden_inputs(x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Returns the start of the longest sequence, or if that is too short, of several joined."""
    least, most = _GOLDEN_STEPS
    longest = valid.sum(0).argmax()
    steps = x[valid[:, longest], longest]
    if len(steps) < least:
        steps = np.resize(x.swapaxes(0, 1)[valid.T], (least, x.shape[2]))
    return steps[:most]


@hosts.by_leader
def _save(accelerator: Accelerator, sample: Inputs, host: Params, folder: Path, name: str) -> None:
    golden_x = _golden_inputs(sample.x, sample.valid)[: emulator.most_steps(accelerator)]
    bundle.save(accelerator, accelerator.to_words(golden_x), folder, name)
    state_dicts.save(folder / HOST_WEIGHTS, host)


def _inspect(model: Model, accelerator: Accelerator, sample: Inputs) -> tuple[LayerReport, ...]:
    signals = recurrence.record_signals(model.lstm, *sample)
    reports = diagnostics.diagnose(accelerator, model.lstm, signals, sample.valid, sample.start)
    return tuple(
        joined(LayerReport, bundle.describe(accelerator.datapath, layer, index), report)
        for index, (layer, report) in enumerate(zip(accelerator.layers, reports, strict=True))
    )


class Emulation:
    """Fine-tunes a design if asked to, and measures and saves it.

    Args:
      checkpoints: the design's own folder, which gets its bundle.
      scores: those of other widths that are already known.
    """

    def __init__(
        self,
        run: Run,
        design: Design,
        checkpoints: Checkpoints,
        searched: Searched,
        scores: Mapping[int, float | None],
    ) -> None:
        self._run, self._design, self._checkpoints = run, design, checkpoints
        self._hw, self._tolerance = design.hw, run.config.search.tolerance
        self._searched, self._scores = searched, dict(scores)

    def _miss(self, measured: Measurements) -> str | None:
        return measured.miss(tested=True) if self._tolerance else None

    def _finetune(self) -> tuple[Model, Measurements, Finetuned]:
        """Returns the better of the models before and after, and what each scored."""
        run, design, recovery = self._run, self._design, self._searched.search.recovery
        config, metric, steps = run.config, run.task.metric, self._hw.finetune_steps
        before, after, holds = design.measured.score(), None, False
        model = finetuning.finetune(
            run.trainer,
            design.ready,
            design.datapath,
            design.plans,
            self._checkpoints,
            steps,
            finetuning_rate(config.search, config.train, self._hw),
            offset=dense_steps(run.task, config.train) + self._searched.best.steps,
            unvaried=bool(recovery and recovery.variation_harmed),
        )
        tuned = design.measurements_of(model, self._checkpoints.under("finetuned"))
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
            after = tuned.score()
            holds = not self._miss(tuned) or bool(self._miss(design.measured))
        kept = holds and badness(metric, after) < badness(metric, before)
        facts = Finetuned(steps=steps, before=before, after=after, kept=kept)
        return (model, tuned, facts) if kept else (design.pruned.model, design.measured, facts)

    def _measure(
        self, measured: Measurements, finetuned: Finetuned | None
    ) -> tuple[FixedPoint, Verdict | None]:
        hw, verdict = self._hw, self._searched.verdict
        activation_bits, cell_bits = hw.exact_widths if hw.is_exact else (None, None)
        least = min(map(min, hw.matrix_bits(len(self._design.shapes))))
        fixed_point = FixedPoint(
            bits=hw.width,
            valid=measured.score(),
            test=measured.score("test"),
            loss=measured.loss(),
            finetuned=finetuned,
            missed=self._miss(measured),
            activation_bits=activation_bits,
            cell_bits=cell_bits,
            least_bits=least if least < hw.width else None,
        )
        return fixed_point, verdict and dataclasses.replace(
            verdict, emulated=measured.judgement("test"), checks=measured.checks()
        )

    def _facts(
        self, model: Model, accelerator: Accelerator, layers: tuple[LayerReport, ...]
    ) -> HardwareFacts:
        decision_steps = sizing.steps_of_a_decision(self._run.task, model.outer)
        scores = self._scores | {self._hw.width: self._design.measured.score()}
        return HardwareFacts(
            settings=dataclasses.asdict(self._run.config.hw),
            design=self._design.name,
            widths=tuple(WidthScore(bits=bits, valid=scores[bits]) for bits in sorted(scores)),
            layers=layers,
            cost=sizing.cost_of(accelerator.designs, self._hw, decision_steps),
        )

    def _other_widths(self) -> list[Design]:
        """Returns the designs that are yet to be scored. A tolerance has its frontier instead."""
        wanted = set() if self._tolerance else set(self._hw.other_widths)
        return list(map(self._design.at_width, sorted(wanted - {*self._scores, self._hw.width})))

    def run(self) -> tuple[HardwareResults, Verdict | None]:
        """Writes the bundle, and returns its results, with the verdict of a task that has one."""
        hw, design, evaluator = self._hw, self._design, self._run.evaluator
        model, measured, finetuned = design.pruned.model, design.measured, None
        others = self._other_widths()
        with progress.bar("Emulating", 3 + len(others)) as bar:
            sizing.require_the_rate(design.shapes, hw)
            designing.require_the_circuit(design.accelerator, hw)
            # Each of these mostly compiles, which leaves a core free.
            with parallel.meanwhile(lambda other: other.plans, others):
                if hw.finetune_steps:
                    model, measured, finetuned = self._finetune()
                bar.update()
                accelerator = design.build(model)
                # Not on training data: the formats were chosen not to overflow on that.
                sample = evaluator.sample(model.outer, "valid", hw.calibration_size)
                inspect = functools.partial(_inspect, design.in_floats(model), accelerator)
                with parallel.meanwhile(inspect, [sample]) as inspected:
                    fixed_point, verdict = self._measure(measured, finetuned)
                    bar.update()
                    host = dict(evaluator.task.host_weights(model.outer))
                    _save(accelerator, sample, host, self._checkpoints.root / "bundle", hw.name)
                bar.update()
            for other in others:
                self._scores[other.hw.width] = other.measured.score()
                bar.update()
        hardware = self._facts(model, accelerator, inspected[0])
        size = size_of(accelerator, evaluator.task.host_bytes(model.outer, hw.head))
        copy = compact.write(design, model, self._checkpoints.root)
        results = HardwareResults(
            fixed_point=fixed_point, size=size, hardware=hardware, compact=copy
        )
        return results, verdict
