"""The checks that come before any long work, and before a workdir is changed."""

import contextlib
import os
import shutil
from collections.abc import Sequence

from brds.configs import recipes
from brds.nn import wiring
from brds.nn.weights import sizes
from brds.results.run import Searched, Trained
from brds.search.sweep import candidate_pairs
from brds.stages import own_methods
from brds.stages.comparisons import surface
from brds.stages.hardware import designing
from brds.stages.run import Run
from brds.stages.workdir import Workdir
from brds.stages.workdir.resuming import DENSE_FIELDS, asks_anew, differences, flags_to_match
from brds.support import hosts, xla
from brds.support.errors import BrdsError
from brds.training import maps, parallel
from brds.training.checkpoints import is_plain

_SPARE_BYTES = 2_000_000  # The report, the results and the bundle's small files.


def check_order(run: Run, stages: Sequence[str]) -> None:
    """Refuses to begin at a stage whose input has not been made."""
    workdir, first = run.workdir, stages[0]
    if first == "search" and not workdir.has_reached(Trained) and not run.lender:
        raise BrdsError(f"{workdir.path} has no dense model; use brds train first, or --dense_from")
    if "search" not in stages and asks_anew(workdir.results(), run.config.search):
        raise BrdsError(f"{workdir.path} was searched for another tolerance; use brds run")
    if first in ("emulate", "export") and not workdir.has_reached(Searched):
        raise BrdsError(f"{workdir.path} has no pruned model; use brds search first, or brds run")


def check_new_work(run: Run, stages: Sequence[str]) -> None:
    """Refuses settings that suit neither the model nor this machine, and too full a disk."""
    config, task = run.config, run.task
    xla.require_precision(config.precision)
    if (hosts.count() > 1 or os.name == "nt") and not is_plain(run.checkpoints.root):
        raise BrdsError(
            f"{run.workdir.path.absolute()} has one of [ ] * ? \\ in it; use another --workdir"
        )
    model = run.trainer.outline.model
    designing.settings_for(config.hw, len(model.lstm))
    designing.head_shape(config.hw, task, model)
    if not wiring.streams(model.lstm):
        if task.train_batch(1).continues:
            raise BrdsError(
                "this task carries its state from batch to batch, so no layer can read a sequence "
                "from its end; leave out --config.model.bidirectional"
            )
        designing.with_buffers(config.hw, task)
    maps.check_layers(task, model)
    if run.lender:
        _check_lender(run, run.lender)
    will_search = "search" in stages and not run.workdir.has_reached(Searched)
    if will_search:
        designing.require_the_counts(config)
    if will_search or ("search" in stages and config.search.surface):
        shapes = sizes(model.lstm)
        pairs = [
            *candidate_pairs(shapes, recipes.settled(config.search)),
            *surface.pairs_of(shapes, config.search),
        ]
        own_methods.try_out(run, pairs)
    if config.search.smaller_dense and task.pretrained:
        raise BrdsError(
            "config.search.smaller_dense trains a narrower model from the start, and this task "
            "gives a pretrained one; leave it out"
        )
    _check_space(run, will_search)


def _check_lender(run: Run, lender: Workdir) -> None:
    saved, results = lender.saved_config(), lender.results()
    if saved is None or not isinstance(results, Trained):
        raise BrdsError(f"{lender.path} has no finished dense model; use brds train there first")
    if conflict := differences(saved, run.config, DENSE_FIELDS):
        flags = flags_to_match(saved, run.config, DENSE_FIELDS)
        raise BrdsError(f"{lender.path} was trained with {conflict}; give {flags}")
    if results.data.get("sha256") != run.task.facts.get("sha256"):
        raise BrdsError(f"{lender.path} was trained on other data; leave out --config.data.path")


def _check_space(run: Run, will_search: bool) -> None:
    workdir, search, state = run.workdir, run.config.search, run.trainer.outline
    states = 0 if workdir.has_reached(Trained) else 3  # One is on disk twice while it is replaced.
    if will_search:
        shapes = sizes(state.model.lstm)
        states += (
            max(len(candidate_pairs(shapes, search)), len(surface.pairs_of(shapes, search))) + 3
        )
        if recipes.settled(search).recipe != "plain":
            # Its states hold the hidden weights too, and finalists have one of each phase.
            states = 2 * states + 3
    written = 0
    with contextlib.suppress(FileNotFoundError):  # Another run may be at work here.
        written = sum(path.stat().st_size for path in workdir.checkpoints.rglob("*"))
    needed = max(0, states * parallel.tree_bytes(state) - written) + _SPARE_BYTES
    existing = next(p for p in (workdir.path, *workdir.path.absolute().parents) if p.exists())
    if (free := shutil.disk_usage(existing).free) < needed:
        raise BrdsError(
            f"the disk of {workdir.path} is too full: it has {free / 1e6:.1f} MB free and the "
            f"run needs {needed / 1e6:.1f} MB; free some space or use another --workdir"
        )
