"""Adding the comparisons that the config asks for to a workdir that has been searched."""

import dataclasses
from typing import Any

from brds.report import surface as surface_report
from brds.results.run import Searched
from brds.stages.comparisons import smaller, surface
from brds.stages.run import Run
from brds.support import files, hosts


def _keep(run: Run, name: str, **found: Any) -> None:
    run.workdir.save_results(dataclasses.replace(run.workdir.results_at(Searched), **found))
    run.checkpoints.delete(name)


def run_stage(run: Run) -> bool:
    """Adds those that the workdir lacks, and returns whether there were any.

    A report would lack them too, and is deleted.
    """
    workdir, search = run.workdir, run.config.search
    results, ratios = workdir.results_at(Searched), surface.ratios_of(search)
    lacks_smaller = search.smaller_dense and not results.smaller_dense
    lacks_surface = ratios and not (results.surface and results.surface.ratios == ratios)
    if lacks_smaller or lacks_surface:
        hosts.by_leader(workdir.report_file.unlink)(missing_ok=True)
    if lacks_smaller:
        with run.clock.timing("smaller_dense"):
            baseline = smaller.measure(run, results)
        _keep(run, "smaller", smaller_dense=baseline)
    if lacks_surface:
        with run.clock.timing("surface"):
            found = surface.measure(run)
        hosts.by_leader(files.write_bytes)(workdir.surface_file, surface_report.as_csv(found))
        _keep(run, "surface", surface=found)
    return bool(lacks_smaller or lacks_surface)
