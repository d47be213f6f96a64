"""The hardware stage: calibrate a pruned model, and measure its task through the emulator."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np

from brds.configs.recipes import finetuning_rate
from brds.configs.schema import Hardware
from brds.hw import bundle, emulator
from brds.hw.arithmetic.fixed_point import MAX_BITS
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
from brds.stages.hardware import designing
from brds.stages.hardware.designs import Designs
from brds.stages.hardware.holding import Candidates, Choice
from brds.stages.hardware.size import size_of
from brds.stages.run import Run
from brds.support import hosts, progress
from brds.tasks.protocol import Params
from brds.training import finetuning, parallel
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
    """Chooses the width of word, fine-tunes if asked to, and measures and saves that design."""

    def __init__(self, run: Run, designs: Designs, searched: Searched) -> None:
        self._run, self._designs, self._searched = run, designs, searched
        self._hw, self._tolerance = run.config.hw, run.config.search.tolerance
        self._tuned = designs.checkpoints.under("finetuned")

    def _unscored_widths(self, chosen: int) -> list[int]:
        scored = self._designs.candidates.scores()
        # Wider words wait for the checks at the usual width, which only this thread records.
        most = Hardware.bits if self._tolerance else MAX_BITS
        wanted = set(self._hw.other_widths) - {*scored, chosen}
        return sorted(bits for bits in wanted if bits <= most)

    def _miss(self, candidates: Candidates, bits: int) -> str | None:
        return candidates.miss(bits, tested=True) if self._tolerance else None

    def _finetune(self, bits: int) -> tuple[Model, Finetuned]:
        """Returns the better of the models before and after, and what each scored."""
        run, designs, recovery = self._run, self._designs, self._searched.search.recovery
        config, metric, steps = run.config, run.task.metric, self._hw.finetune_steps
        before, after, holds = designs.candidates.score(bits), None, False
        model = finetuning.finetune(
            run.trainer,
            designs.ready(bits),
            designs.datapath(bits),
            designs.plans(bits),
            designs.checkpoints,
            steps,
            finetuning_rate(config.search, config.train, self._hw),
            offset=dense_steps(run.task, config.train) + self._searched.best.steps,
            unvaried=bool(recovery and recovery.variation_harmed),
        )
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
            tuned = designs.candidates_of(model, self._tuned)
            after = tuned.score(bits)
            holds = not self._miss(tuned, bits) or bool(self._miss(designs.candidates, bits))
        kept = holds and badness(metric, after) < badness(metric, before)
        facts = Finetuned(steps=steps, before=before, after=after, kept=kept)
        return model if kept else designs.pruned.model, facts

    def _measure(
        self, chosen: Candidates, choice: Choice, finetuned: Finetuned | None
    ) -> tuple[FixedPoint, Verdict | None]:
        bits, verdict = choice.bits, self._searched.verdict
        rejected = sum(tried.rejected_on_test for tried in self._searched.search.tried)
        activation_bits, cell_bits = self._hw.exact_widths if self._hw.is_exact else (None, None)
        fixed_point = FixedPoint(
            bits=bits,
            valid=chosen.score(bits),
            test=chosen.score(bits, "test"),
            loss=chosen.loss(bits),
            finetuned=finetuned,
            missed=self._miss(chosen, bits),
            rejected_on_test=choice.rejected_on_test + rejected,
            activation_bits=activation_bits,
            cell_bits=cell_bits,
        )
        return fixed_point, verdict and dataclasses.replace(
            verdict, emulated=chosen.judgement(bits, "test"), checks=chosen.checks(bits)
        )

    def _facts(
        self, model: Model, accelerator: Accelerator, bits: int, layers: tuple[LayerReport, ...]
    ) -> HardwareFacts:
        hw = self._hw
        decision_steps = sizing.steps_of_a_decision(self._run.task, model.outer)
        return HardwareFacts(
            settings=dataclasses.asdict(hw),
            design=designing.design_name(hw),
            widths=tuple(
                WidthScore(bits=width, valid=score)
                for width, score in sorted(self._designs.candidates.scores().items())
                if width in (bits, *hw.other_widths) or self._tolerance
            ),
            layers=layers,
            cost=sizing.cost_of(accelerator.designs, hw, decision_steps),
        )

    def run(self) -> tuple[HardwareResults, Verdict | None]:
        """Writes the bundle, and returns its results, with the verdict of a task that has one."""
        hw, designs, evaluator = self._hw, self._designs, self._run.evaluator
        model, chosen, finetuned = designs.pruned.model, designs.candidates, None
        with progress.bar("Emulating", 3 + len(hw.other_widths)) as bar:
            choice = chosen.narrowest(hw) if self._tolerance else Choice(hw.width, 0)
            sizing.require_the_rate(designs.shapes(choice.bits), hw)
            designing.require_the_circuit(designs.build(model, choice.bits), hw)
            # Each of these mostly compiles, which leaves a core free.
            with parallel.meanwhile(designs.plans, self._unscored_widths(choice.bits)):
                if hw.finetune_steps:
                    model, finetuned = self._finetune(choice.bits)
                    if finetuned.kept:
                        chosen = designs.candidates_of(model, self._tuned)
                bar.update()
                accelerator = designs.build(model, choice.bits)
                # Not on training data: the formats were chosen not to overflow on that.
                sample = evaluator.sample(model.outer, "valid", hw.calibration_size)
                floats = designs.in_floats(model, choice.bits)
                inspect = functools.partial(_inspect, floats, accelerator)
                with parallel.meanwhile(inspect, [sample]) as inspected:
                    fixed_point, verdict = self._measure(chosen, choice, finetuned)
                    bar.update()
                    host = dict(evaluator.task.host_weights(model.outer))
                    _save(accelerator, sample, host, designs.checkpoints.root / "bundle", hw.name)
                bar.update()
            for other in hw.other_widths:
                designs.candidates.score(other)
                bar.update()
        hardware = self._facts(model, accelerator, choice.bits, inspected[0])
        size = size_of(accelerator, evaluator.task.host_bytes(model.outer, hw.head))
        return HardwareResults(fixed_point=fixed_point, size=size, hardware=hardware), verdict
