"""The stages in order. Each reads the workdir and adds to it, and does nothing if it is done."""

import contextlib
import dataclasses
from collections.abc import Sequence

from brds.report import data
from brds.results.run import Emulated, Searched, Trained
from brds.stages import export, preflight, retraining, search, train
from brds.stages.comparisons import stage as comparisons
from brds.stages.run import Run
from brds.stages.smallest.choosing import Chooser
from brds.stages.whole import pipeline as whole
from brds.stages.workdir import resuming
from brds.support import hosts, plugins, progress, xla
from brds.support.errors import BrdsError

_HARDWARE_STAGES = ("emulate", "export")


def _why_no_hardware(run: Run) -> str | None:
    results = run.workdir.results()
    found = results.search.stopped if isinstance(results, Searched) else None
    return found or retraining.why_no_hardware(run.config.search)


@plugins.blamed()
def run_stages(run: Run, stages: Sequence[str]) -> None:
    """Runs those of `stages` that are not yet done.

    All that can be checked is checked first, and only then is the workdir locked and changed.
    """
    workdir, config = run.workdir, run.config
    resuming.check(workdir, config)
    if config.model.scope == "chip":  # A whole model has one stage, which does the work of all.
        whole.run_stages(run)
        return
    preflight.check_order(run, stages)
    run.config = config = resuming.with_saved_code(workdir, config, "search" in stages)
    if reason := _why_no_hardware(run):
        if stages[0] in _HARDWARE_STAGES:
            raise BrdsError(f"{reason}; search with --config.search.pattern=row")
        stages = [stage for stage in stages if stage not in _HARDWARE_STAGES]
    with xla.full_float32():  # Only a training step may use less.
        data_hash = None
        if not (export.is_emulated(run) and stages[0] == "export"):  # That needs no data.
            data_hash = run.task.facts.get("sha256")
            resuming.check(workdir, config, data_hash)
            preflight.check_new_work(run, stages)
        with workdir.locked(), contextlib.closing(run.curves):
            resuming.check(workdir, config, data_hash)
            search.forget_another_goal(run)
            saved = workdir.saved_config()
            # Finished hardware keeps its settings on file until new hardware replaces it.
            hw = saved.hw if saved and workdir.has_reached(Emulated) else config.hw
            workdir.save_config(dataclasses.replace(config, hw=hw))
            if data_hash and run.is_text and not workdir.has_reached(Trained):
                progress.note("\n".join(data.lines(run.task.facts)))
            _in_order(run, stages)


def _in_order(run: Run, stages: Sequence[str]) -> None:
    workdir, wanted = run.workdir, set(stages)
    train.run_stage(run)
    chooser = Chooser(run)
    if "search" in wanted:
        search.run_stage(run, chooser)
        had_report = hosts.exists(workdir.report_file)
        if comparisons.run_stage(run) and had_report:
            wanted.add("report")
    if _why_no_hardware(run):  # Of a user's pattern, that is known only now.
        wanted -= set(_HARDWARE_STAGES)
    has_hardware = bool(wanted & set(_HARDWARE_STAGES))
    if has_hardware and not export.is_emulated(run):
        # New hardware deletes these, so those that the user had are made again.
        outputs = {"export": workdir.bundle, "report": workdir.report_file}
        wanted |= {stage for stage, path in outputs.items() if hosts.exists(path)}
        export.emulate(run, chooser)
    refusal = export.refusal(run) if has_hardware else None
    if "export" in wanted and not refusal:
        export.export(run)
    if "report" in wanted:
        _write_report(run)
    if refusal:
        raise BrdsError(refusal)


@hosts.by_leader
def _write_report(run: Run) -> None:
    from brds.report import page  # Matplotlib is slow to import, and only this needs it.

    page.write(run.workdir.results_at(Trained), run.workdir.synthesis(), run.workdir.report_file)
