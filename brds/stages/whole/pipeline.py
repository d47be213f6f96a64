"""From a whole model's file to its pruned copy, its bundle and its results."""

import dataclasses
import hashlib
import time
from pathlib import Path
from typing import Any

import numpy as np

from brds.configs.schema import hardware_of
from brds.datasets.series import arrays, doubts
from brds.hw.bundle import Target, naming, sampling, whole
from brds.hw.network.building import Design
from brds.interop.whole import lifting
from brds.report import network as report
from brds.results.network import NetworkFacts
from brds.results.records import joined
from brds.results.run import Begun, WholeModel
from brds.results.verdict import OutputError, Verdict
from brds.stages import sizing
from brds.stages.run import Run
from brds.stages.smallest.models import borrow
from brds.stages.whole import exporting, recording, settings
from brds.stages.whole.axes import in_order
from brds.stages.whole.choosing import Chooser
from brds.stages.whole.examples import Examples
from brds.stages.whole.judge import Judge
from brds.stages.whole.versions import Versions
from brds.stages.workdir import resuming
from brds.stages.workdir.folder import TRIED
from brds.support import files, progress, xla
from brds.support.errors import BrdsError
from brds.tasks.imitation import InMemory
from brds.tasks.imitation.sources import add_to

_GOLDEN_CYCLES, _GOLDEN_STEPS = 200_000, range(2, 33)
_REPORTED_VALUES, _REPORTED_STEPS = 2**23, 512


class _Compression:
    """A run whose model and inputs have been read and checked. Only `finish` writes anything."""

    def __init__(self, run: Run) -> None:
        self._run, self._began, config = run, time.monotonic(), run.config
        self._hw = settings.with_widths(config.hw, bool(config.search.tolerance))
        path, inputs = Path(str(config.model.path)), Path(str(config.data.path))
        given, rate = arrays.read_named(inputs, config.data)
        source = lifting.open_model(path, config.model.gates)
        digest = add_to(hashlib.sha256(source.content), given.values()).hexdigest()
        for folder in filter(None, (run.workdir, run.lender)):
            if (earlier := folder.results()) and earlier.data.get("sha256") != digest:
                raise BrdsError(
                    f"{folder.path} was made from another model or other inputs; "
                    "use a new --workdir alone"
                )
        ports = source.ports(given)
        samples = ports.samples(in_order(ports, given, config.data.assume, inputs.name))
        self._lifted = lifted = lifting.lift(source, ports, samples)
        self._examples = examples = Examples(lifted, config.data, inputs.name)
        self._judge = Judge(
            lifted, examples, config.model, config.data.labels, run.in_memory or InMemory()
        )
        has_steps = lifted.harness.interface.has_steps
        facts: dict[str, Any] = {
            "source": f"{path.name} with {inputs.name}",
            "read": doubts.described(examples.frames)
            if has_steps
            else f"{len(examples.frames):,} samples",
            "sha256": digest,
            "copy": f"pruned_{path.name}",
        } | ({"sample_rate": rate} if rate else {})
        self.begun = Begun(
            task=config.task,
            seed=config.seed,
            metric="relative error",
            higher_is_better=False,
            data=facts,
            model=(),
        )

    def _some_frames(self) -> np.ndarray:
        """Returns validation data as (time, batch, inputs), of a bounded size."""
        frames, room = (
            self._judge.frames("valid"),
            max(1, _REPORTED_VALUES // self._lifted.network.graph.values),
        )
        steps = min(*map(len, frames), _REPORTED_STEPS, room)
        return np.stack([one[:steps] for one in frames[: room // steps]], 1)

    def finish(self) -> WholeModel:
        """Chooses the design, and writes its pruned copy, and its bundle unless it is refused."""
        run, lifted, judge, config = self._run, self._lifted, self._judge, self._run.config
        versions = Versions(
            lifted.network, self._examples, judge, config, run.checkpoints.under(TRIED)
        )
        chooser = Chooser(config.search, self._hw, versions, judge)
        trials, best = chooser.choose()
        design, measured, pruned = (
            trials.design(best),
            trials.emulated(best),
            versions.at(best.keep).network,
        )
        copy = lifted.copy_with(pruned)
        written = judge.judgement(judge.outputs(judge.in_floats(pruned.matrices), "test"), "test")
        chain = design.chain
        points = [trials.point(one) for one in trials.tried() if one != best]
        points.append(
            dataclasses.replace(
                trials.point(best),
                bytes=chain.stored_bytes,
                cycles=chain.cycles_per_step,
                chosen=True,
            )
        )
        valid, test = map(measured.judgement, ("valid", "test"))
        assert valid and test
        facts = NetworkFacts(
            settings=dataclasses.asdict(config.hw),
            tolerance=config.search.tolerance,
            minimise=config.search.minimise,
            has_steps=lifted.harness.interface.has_steps,
            blocks=tuple(recording.blocks(lifted.network, design, self._some_frames())),
            host=tuple(recording.host_nodes(lifted.parting)),
            cost=chooser.prices.estimate(chain),
            dense_cycles=chooser.prices.chain(best._replace(keep=versions.full)).cycles_per_step,
            rejected_on_test=trials.rejected_on_test(best),
        )
        results = joined(
            WholeModel,
            self.begun,
            seconds={"compress": round(time.monotonic() - self._began, 2)},
            sparsity=versions.sparsity(best.keep),
            size=recording.size(lifted, design),
            output=OutputError(valid=valid.error, test=test.error),
            verdict=Verdict(
                basis=judge.basis(),
                written=written,
                curve=(),
                emulated=test,
                checks=measured.checks(),
            ),
            frontier=tuple(sorted(points, key=lambda point: (point.bytes, point.activation_bits))),
            network=facts,
        )
        if not report.refusal(results, run.workdir.path):
            files.write_bytes(run.workdir.path / results.data["copy"], copy)
            self._export(design)
        return results

    def _export(self, design: Design) -> None:
        steps = int(
            np.clip(
                _GOLDEN_CYCLES // design.chain.cycles_per_step, _GOLDEN_STEPS[0], _GOLDEN_STEPS[-1]
            )
        )
        frames = np.concatenate(self._judge.frames("valid") + self._judge.frames("test"))[:steps]
        exported = whole.Bundle(
            design, design.network.to_words(frames), exporting.host_files(self._lifted.harness)
        )
        hw, folder = self._hw, self._run.workdir.bundle
        whole.save(exported, folder, hw.name, Target(hw.device, hw.mhz))
        sampling.save_sample_rate(folder, self.begun.data.get("sample_rate"))


def _is_done(run: Run) -> bool:
    found, search = run.workdir.results(), run.config.search
    if not (isinstance(found, WholeModel) and run.workdir.bundle.is_dir()):
        return False
    facts = found.network
    return (hardware_of(facts.settings), facts.tolerance, facts.minimise) == (
        run.config.hw,
        search.tolerance,
        search.minimise,
    )


def run_stages(run: Run) -> None:
    """Compresses the run's model, unless that is done. All that can be checked is checked first."""
    workdir, config = run.workdir, run.config
    settings.require_a_meaning(config)
    naming.check_name(config.hw.name)
    sizing.device_of(config.hw)
    sizing.require_a_likely_clock(config.hw)
    with xla.full_float32():
        compression = _Compression(run)
        with workdir.locked():
            resuming.check(workdir, config)
            if not _is_done(run):
                workdir.remove_hardware_outputs()
                workdir.remove_synthesis()
                (workdir.path / compression.begun.data["copy"]).unlink(missing_ok=True)
                workdir.save_config(config)
                workdir.save_results(compression.begun)
                borrow(run)
                progress.note(f"Read: {compression.begun.data['read']}")
                workdir.save_results(compression.finish())
            from brds.report import page  # Matplotlib is slow to import, and only this needs it.

            page.write(
                results := workdir.results_at(WholeModel), workdir.synthesis(), workdir.report_file
            )
    if refusal := report.refusal(results, workdir.path):
        raise BrdsError(refusal)
