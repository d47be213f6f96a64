"""What the hardware stages keep in the workdir: a design's results, and then its bundle."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brds.configs.schema import hardware_of
from brds.datasets.series import scaling
from brds.hw import bundle
from brds.hw.bundle import sampling
from brds.report import summary, verdict
from brds.results.hardware import HardwareResults
from brds.results.records import joined
from brds.results.run import Emulated, Searched
from brds.results.verdict import OutputError
from brds.stages.hardware import designing
from brds.stages.hardware.design import Design
from brds.stages.hardware.emulate import Emulation
from brds.stages.hardware.groundwork import Groundwork
from brds.stages.run import Run
from brds.stages.smallest.choosing import Chooser, Chosen
from brds.support import files, hosts


def is_emulated(run: Run) -> bool:
    """Returns whether the workdir has the results of a design with this run's settings."""
    found = run.workdir.results()
    return isinstance(found, Emulated) and hardware_of(found.hardware.settings) == run.config.hw


def _still_true(known: Searched, run: Run) -> dict[int, float | None]:
    """Returns an earlier design's scores at other widths, where this one would repeat them."""
    if not isinstance(known, Emulated) or run.config.search.tolerance:
        return {}
    alike = designing.widths_scored_alike(hardware_of(known.hardware.settings), run.config.hw)
    return {score.bits: score.valid for score in known.hardware.widths if score.bits in alike}


def _with_choice(results: HardwareResults, chosen: Chosen) -> HardwareResults:
    """Returns the results with what only the search for a tolerance knows."""
    fixed, cost = results.fixed_point, results.hardware.cost
    missed = fixed.missed or (None if chosen.fits else f"it {summary.fit(cost)}")
    fixed = dataclasses.replace(fixed, missed=missed, rejected_on_test=chosen.rejected_on_test)
    return dataclasses.replace(results, fixed_point=fixed)


def emulate(run: Run, chooser: Chooser) -> None:
    """Designs and scores the hardware, and replaces the results of any earlier design."""
    workdir, hw = run.workdir, run.config.hw
    known, checkpoints = workdir.results_at(Searched), run.checkpoints.under("hardware")
    with run.clock.timing("emulate"):
        if chosen := run.config.search.tolerance and chooser.design():
            design = chosen.design
        else:
            groundwork = Groundwork(run, run.pruned_model(workdir), known.dense)
            design = Design(groundwork, hw, checkpoints.under(designing.design_name(hw)))
        folder = checkpoints.under(design.name)
        results, found = Emulation(run, design, folder, known, _still_true(known, run)).run()
    # Outputs of other settings must never stand beside these results.
    workdir.remove_hardware_outputs()
    if not isinstance(known, Emulated) or design.name not in _names_of(known):
        workdir.remove_synthesis()
    workdir.save_config(run.config)
    if chosen:
        built: dict[str, Any] = {
            "bytes": results.size.bytes,
            "cycles": results.hardware.cost.cycles_per_step,
        }
        # A head's program is priced at its longest, until it is built.
        frontier = (dataclasses.replace(p, **built) if p.chosen else p for p in chosen.frontier)
        results = _with_choice(results, chosen)
        known = dataclasses.replace(known, frontier=tuple(frontier))
    is_output = found is not None and found.basis.judged != "h"
    output = joined(OutputError, results.fixed_point) if is_output else None
    workdir.add_results(Emulated, results, verdict=found, output=output, frontier=known.frontier)
    checkpoints.keep_only(design.name)


def _names_of(known: Emulated) -> tuple[str, str]:
    """Returns the name of the design that was built, and that of the settings that asked for it."""
    return known.hardware.design, designing.design_name(hardware_of(known.hardware.settings))


def refusal(run: Run) -> str | None:
    """Returns why the emulated design is not handed over, if no design holds the tolerance."""
    if run.config.hw.bits_rule == "exactly":
        return None
    return verdict.refusal(run.workdir.results_at(Emulated), run.workdir.path)


@hosts.by_leader
def _copy_bundle(source: Path, run: Run, facts: Mapping[str, Any]) -> None:
    target = bundle.Target(run.config.hw.device, run.config.hw.mhz)
    with files.replacing_folder(run.workdir.bundle) as folder:
        bundle.copy_with_new_kit(source, folder, target)
        sampling.save_sample_rate(folder, facts.get("sample_rate"))
        if run.config.task == "series":
            files.write_json(folder / scaling.FILE, facts["scaling"])


def export(run: Run) -> None:
    """Hands over the emulated design: its bundle, with the RTL, C, drivers and compact copy."""
    results = run.workdir.results_at(Emulated)
    source = run.checkpoints.root / "hardware" / results.hardware.design
    _copy_bundle(source / "bundle", run, results.data)
    if copy := results.compact:
        hosts.by_leader(files.write_bytes)(
            run.workdir.path / copy.file, (source / copy.file).read_bytes()
        )
    if not hosts.exists(run.workdir.pruned_file):
        run.write_for_the_user(run.pruned_model(run.workdir).model)
