"""Whether a command may go on with the run in a workdir, and with which config."""

import dataclasses
import shlex
from typing import Any

from brds.configs import loading, own_code, parsing, recipes
from brds.configs.schema import Config, Search
from brds.results.run import Begun, Searched
from brds.stages.workdir.folder import TRIED, Workdir
from brds.support.errors import BrdsError

DENSE_FIELDS = ("task", "data.", "model.", "train.")
# These change no result. The data's hash, not its place, says whether it is the same.
_FREE_FIELDS = (
    "data.name",
    "data.path",
    "data.labels",
    "model.path",
    "model.gates",
    "data.encoding",
    "data.columns",
    "data.assume",
    "train.checkpoint_seconds",
    "search.chunk",
)
# These say which design is wanted for a tolerance, and not how a model is retrained.
_GOALS = ("search.tolerance", "search.minimise")
_SIZES = ("search.sparsity", "search.keeps_sparsity", "search.keep_x", "search.keep_h")
# These add to a search and leave its own results alone, so they may be asked for afterwards.
COMPARISONS = ("search.surface", "search.smaller_dense")
_HASH = "search.code_hash"
# Answers about the data, which need be given only once.
_REMEMBERED = ("data.padding", "data.run_up", "data.columns", "data.assume")


def continued(config: Config, workdir: Workdir, lender: Workdir | None = None) -> Config:
    """Returns `config`, with the answers and the recipe that it leaves unset as the run had them.

    Args:
      lender: the workdir of the dense model, whose answers hold too.
    """
    values, saved = loading.as_values(config), workdir.saved_values()
    for earlier in filter(None, (saved, lender.saved_values() if lender else {})):
        values |= {name: earlier[name] for name in _REMEMBERED if values[name] in (None, ())}
    if saved and not config.search.recipe and not recipes.is_the_papers(config.search):
        values["search.recipe"] = saved["search.recipe"]
    config = parsing.build(Config, values)
    return dataclasses.replace(config, search=own_code.with_code_hash(config.search))


def _differing(old: Config, new: Config, prefixes: tuple[str, ...]) -> dict[str, tuple[Any, Any]]:
    before, after = (
        loading.as_values(dataclasses.replace(config, search=recipes.settled(config.search)))
        for config in (old, new)
    )
    if "search.recipe".startswith(prefixes) and before["search.recipe"] != after["search.recipe"]:
        # Much else follows from it, which the user never gave.
        chosen = ("search.recipe", "search.method", "search.criterion")
        before = {k: v for k, v in before.items() if k in chosen or not k.startswith("search.")}
    return {
        name: (before[name], after[name])
        for name in before
        if name.startswith(prefixes) and name not in _FREE_FIELDS and before[name] != after[name]
    }


def differences(old: Config, new: Config, prefixes: tuple[str, ...]) -> str:
    """Returns in words how `new` departs from `old` under these prefixes; empty if it does not."""
    found = _differing(old, new, prefixes).items()
    return ", ".join(f"{name}={before} (not {after})" for name, (before, after) in found)


def flags_to_match(old: Config, new: Config, prefixes: tuple[str, ...]) -> str:
    """Returns the flags that would make `new` the same as `old` under these prefixes."""
    found = _differing(old, new, prefixes).items()
    return shlex.join(f"--config.{name}={parsing.as_flag(before)}" for name, (before, _) in found)


def search_alike(old: Config, new: Config) -> bool:
    """Returns whether two runs would find the same pruned model from the same dense one."""
    return _differing(old, new, ("seed", "precision", "search.")).keys() <= {*COMPARISONS}


def retrain_alike(old: Config, new: Config) -> bool:
    """Returns whether the models that one run tried for its tolerance would serve the other."""
    differing = _differing(old, new, ("seed", "precision", "search."))
    return differing.keys() <= {*_GOALS, *_SIZES, *COMPARISONS}


def asks_anew(results: Begun | None, search: Search) -> bool:
    """Returns whether these results were searched for another tolerance or another cost."""
    if not (isinstance(results, Searched) and search.tolerance):
        return False
    return (results.search.tolerance, results.search.minimise) != (
        search.tolerance,
        search.minimise,
    )


def _has_begun_searching(workdir: Workdir) -> bool:
    begun = ((workdir.checkpoints / name).exists() for name in (TRIED, "search"))
    return any(begun) or workdir.has_reached(Searched)


def with_saved_code(workdir: Workdir, config: Config, will_search: bool) -> Config:
    """Returns `config` with the hash of the methods that the workdir was searched by.

    A command that searches is refused if the user has edited those since.
    """
    saved = workdir.saved_config()
    if not saved or not _has_begun_searching(workdir):
        return config
    if will_search and config.search.code_hash not in (None, saved.search.code_hash):
        files = sorted({one.source for one in own_code.methods_of(config.search).values()})
        raise BrdsError(
            f"{' or '.join(files)} has changed since {workdir.path} was searched; use a new "
            f"--workdir with --dense_from={workdir.path}, or brds export to go on with its model"
        )
    search = dataclasses.replace(config.search, code_hash=saved.search.code_hash)
    return dataclasses.replace(config, search=search)


def check(workdir: Workdir, config: Config, data_hash: str | None = None) -> None:
    """Refuses a run that would mix its work with another's. `config` is from `continued`."""
    path = workdir.path
    if path.exists() and not path.is_dir():
        raise BrdsError(f"{path} is a file; give a folder as --workdir")
    saved = workdir.saved_config()
    if saved is None:
        ours = workdir.results_file, workdir.checkpoints, workdir.pruned_file, workdir.bundle
        for found in (*ours, workdir.report_file):
            if found.exists():
                raise BrdsError(f"{found} is not from a brds run here; use a new --workdir")
        return
    if conflict := differences(saved, config, ("seed", "precision", *DENSE_FIELDS)):
        raise BrdsError(
            f"{path} was made with {conflict}; use a new --workdir, or leave out "
            "--config and its overrides to resume"
        )
    results = workdir.results()
    # What it tried for one tolerance serves any other.
    has_tried = (workdir.checkpoints / TRIED).exists() and bool(config.search.tolerance)
    free = {
        name: loading.as_values(config)[name] for name in (*COMPARISONS, _HASH, *_GOALS * has_tried)
    }
    saved = parsing.build(Config, loading.as_values(saved) | free)
    if _has_begun_searching(workdir) and (conflict := differences(saved, config, ("search.",))):
        raise BrdsError(
            f"{path} was searched with {conflict}; use a new --workdir, with "
            f"--dense_from={path} to reuse its dense model"
        )
    if data_hash and results and results.data.get("sha256", data_hash) != data_hash:
        raise BrdsError(
            f"{path} was made from other data ({results.data.get('source')} as it was read "
            "then); give that again, or use a new --workdir"
        )
