"""The search stage: one search at a sparsity, or the search for the smallest design."""

import dataclasses

from brds.results.records import joined
from brds.results.run import Searched, Trained
from brds.results.search import SearchResults
from brds.stages import retraining, verdict
from brds.stages.run import Run
from brds.stages.smallest.choosing import Chooser
from brds.stages.workdir.resuming import asks_anew, search_alike
from brds.support import hosts
from brds.training.model import Pruned


def _keep(run: Run, pruned: Pruned) -> None:
    if run.config.search.tolerance:
        for made_for_another_goal in ("pruned", "hardware"):
            run.checkpoints.delete(made_for_another_goal)
    run.checkpoints.save({"pruned": pruned}, 0)
    run.write_for_the_user(pruned.model)


def _take_the_lenders(run: Run) -> bool:
    """Takes the search too from the workdir of the dense model, if it is the one asked for."""
    lender = run.lender
    saved = lender and lender.saved_config()
    if not (lender and saved and isinstance(results := lender.results(), Searched)):
        return False
    if not search_alike(saved, run.config):
        return False
    if run.config.search.tolerance:  # Its choice of model depends on the hardware.
        return False
    with run.clock.timing("search"):
        _keep(run, run.pruned_model(lender))
    found = results.verdict and dataclasses.replace(results.verdict, emulated=None, checks=())
    run.workdir.add_results(Searched, joined(SearchResults, results), verdict=found)
    return True


def forget_another_goal(run: Run) -> None:
    """Takes the workdir back to its dense model, if it was searched for another tolerance.

    What that search tried is kept, so asking for it again repeats none of it.
    """
    workdir, results = run.workdir, run.workdir.results()
    if results and asks_anew(results, run.config.search):
        workdir.remove_hardware_outputs()
        workdir.remove_synthesis()
        hosts.by_leader(workdir.surface_file.unlink)(missing_ok=True)
        workdir.save_results(joined(Trained, results))


def run_stage(run: Run, chooser: Chooser) -> None:
    """Gives the workdir its pruned model, unless it has one."""
    workdir, search = run.workdir, run.config.search
    if workdir.has_reached(Searched) or _take_the_lenders(run):
        return
    dense = run.dense_model(workdir)
    with run.clock.timing("search"):
        if search.tolerance:
            pruned, results = chooser.model()
        else:
            pruned, results = retraining.retrain(
                run, dense, search, run.checkpoints.under("search")
            )
        found = verdict.of_search(run.evaluator, dense, pruned.model, search)
        _keep(run, pruned)
    workdir.add_results(Searched, results, verdict=found)
    run.checkpoints.delete("search")
