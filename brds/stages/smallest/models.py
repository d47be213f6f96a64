"""The pruned models that have been tried for a tolerance. They are kept, to serve any other."""

import dataclasses
import functools
import hashlib
import shutil
from collections.abc import Sequence
from typing import NamedTuple

from brds.configs.schema import Search
from brds.nn.weights import sizes
from brds.pruning import budget
from brds.results.records import from_plain, to_plain
from brds.results.run import Trained
from brds.results.search import SearchResults
from brds.search.smallest.candidates import Keep
from brds.stages import retraining
from brds.stages.hardware.groundwork import Groundwork
from brds.stages.hardware.measurements import Measurements
from brds.stages.run import Run
from brds.stages.workdir import resuming
from brds.stages.workdir.folder import TRIED
from brds.support import files, hosts
from brds.training.checkpoints import Checkpoints
from brds.training.model import Pruned


def short_name(numbers: Sequence[int]) -> str:
    """Returns a name for a folder, which stays short however many numbers there are."""
    return hashlib.sha256(repr(tuple(numbers)).encode()).hexdigest()[:8]


def keep_of(keep_x: Sequence[int], keep_h: Sequence[int]) -> Keep:
    """Returns each layer's two counts in turn."""
    return tuple(count for pair in zip(keep_x, keep_h, strict=True) for count in pair)


class Retrained(NamedTuple):
    """A pruned model, with the folder in which all its designs' measurements are kept."""

    groundwork: Groundwork
    results: SearchResults
    journals: Checkpoints

    @property
    def in_floats(self) -> Measurements:
        """Its measurements as the pruned copy holds it."""
        model = self.groundwork.pruned.model
        return Measurements(self.groundwork.standard, model, self.journals.under("floats"))


@hosts.by_leader
def borrow(run: Run) -> None:
    """Copies what the workdir of the dense model has tried, if it retrained in the same way."""
    lender, ours = run.lender, run.workdir.checkpoints / TRIED
    if not lender or ours.exists() or not (theirs := lender.checkpoints / TRIED).exists():
        return
    if (saved := lender.saved_config()) and resuming.retrain_alike(saved, run.config):
        with files.replacing_folder(ours) as copy:
            shutil.copytree(theirs, copy, dirs_exist_ok=True)


class Models:
    """Retrains a model when it is first asked for, and loads it after that."""

    def __init__(self, run: Run) -> None:
        self._run, self.root = run, run.checkpoints.under(TRIED)
        self.dense = run.dense_model(run.workdir)
        self._shapes = sizes(self.dense.lstm)
        self.full: Keep = tuple(width for size in self._shapes for width in (size.x, size.h))
        self._scores = run.workdir.results_at(Trained).dense
        self.load = functools.cache(self._load)

    def sparsity_of(self, keep: Keep) -> float:
        """Returns the share of all weights that these counts prune."""
        pair = budget.given_pair(self._shapes, keep[::2], keep[1::2])
        return budget.overall_sparsity(self._shapes, pair)

    def name_of(self, keep: Keep) -> str:
        """Returns the name of the model with these counts."""
        return f"at_{self.sparsity_of(keep):.3f}_{short_name(keep)}"

    def search_for(self, keep: Keep) -> Search:
        """Returns the settings that retrain the model with these counts."""
        search, sparsity = self._run.config.search, self.sparsity_of(keep)
        if search.method == "sequential" or not sparsity:  # The paper's walk finds its own pair.
            return dataclasses.replace(search, sparsity=sparsity, spar_x=(), keep_x=(), keep_h=())
        return dataclasses.replace(search, spar_x=(), keep_x=keep[::2], keep_h=keep[1::2])

    def save(self, name: str, pruned: Pruned, results: SearchResults) -> None:
        """Keeps a model under this name."""
        folder = self.root.under(name)
        folder.save({"pruned": pruned}, 0)
        folder.record({"results": to_plain(results)})
        folder.delete("search")

    def retrain(self, name: str, search: Search) -> Retrained:
        """Returns the model of this name, which `search` makes unless it has been made."""
        folder, curves = self.root.under(name), self._run.curves
        if "results" not in folder.journal():
            with curves.prefixed(f"{name}_"):
                found = retraining.retrain(self._run, self.dense, search, folder.under("search"))
                self.save(name, *found)
        return self.load(name)

    def unpruned(self) -> Retrained:
        """Returns the model that keeps every weight."""
        return self.retrain(self.name_of(self.full), self.search_for(self.full))

    def _load(self, name: str) -> Retrained:
        folder = self.root.under(name)
        pruned = folder.load("pruned", self._run.trainer.outline.pruned)
        results = from_plain(folder.journal()["results"], SearchResults)
        return Retrained(Groundwork(self._run, pruned, self._scores), results, folder)
