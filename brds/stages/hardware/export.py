"""What the hardware stages keep in the workdir: a design's results, and then its bundle."""

from pathlib import Path

from brds.configs.schema import hardware_of
from brds.hw import bundle
from brds.hw.bundle import sampling
from brds.report import verdict
from brds.results.records import joined
from brds.results.run import Emulated, Searched
from brds.results.verdict import OutputError
from brds.stages.hardware import designing
from brds.stages.hardware.designs import Designs
from brds.stages.hardware.emulate import Emulation
from brds.stages.run import Run
from brds.support import files, hosts


def is_emulated(run: Run) -> bool:
    """Returns whether the workdir has the results of a design with this run's settings."""
    found = run.workdir.results()
    return isinstance(found, Emulated) and hardware_of(found.hardware.settings) == run.config.hw


def emulate(run: Run) -> None:
    """Designs and scores the hardware, and replaces the results of any earlier design."""
    workdir, hw = run.workdir, run.config.hw
    name, known = designing.design_name(hw), workdir.results_at(Searched)
    checkpoints = run.checkpoints.under("hardware")
    with run.clock.timing("emulate"):
        designs = Designs(run, run.pruned_model(workdir), known.dense, checkpoints.under(name))
        earlier = None
        if isinstance(known, Emulated):
            earlier = hardware_of(known.hardware.settings)
            designs.keep_scores(earlier, known.hardware.widths)
        results, found = Emulation(run, designs, known).run()
    # Outputs of other settings must never stand beside these results.
    workdir.remove_hardware_outputs()
    if earlier is None or designing.design_name(earlier) != name:
        workdir.remove_synthesis()
    workdir.save_config(run.config)
    is_output = found is not None and found.basis.judged != "h"
    output = joined(OutputError, results.fixed_point) if is_output else None
    workdir.add_results(Emulated, results, verdict=found, output=output)
    checkpoints.keep_only(name)


def refusal(run: Run) -> str | None:
    """Returns why the emulated design is not handed over, if no design holds the tolerance."""
    if run.config.hw.bits_rule == "exactly":
        return None
    return verdict.refusal(run.workdir.results_at(Emulated), run.workdir.path)


@hosts.by_leader
def _copy_bundle(source: Path, run: Run, sample_rate: int | None) -> None:
    target = bundle.Target(run.config.hw.device, run.config.hw.mhz)
    with files.replacing_folder(run.workdir.bundle) as folder:
        bundle.copy_with_new_kit(source, folder, target)
        sampling.save_sample_rate(folder, sample_rate)


def export(run: Run) -> None:
    """Copies the emulated design's bundle to `hw/`, with the RTL, C and drivers."""
    results = run.workdir.results_at(Emulated)
    source = run.checkpoints.root / "hardware" / results.hardware.design / "bundle"
    _copy_bundle(source, run, results.data.get("sample_rate"))
    if not hosts.exists(run.workdir.pruned_file):
        run.write_for_the_user(run.pruned_model(run.workdir).model)
