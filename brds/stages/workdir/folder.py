"""The files of a workdir: where each is, and reading and writing its config and results."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import filelock

from brds.configs import loading
from brds.configs.schema import Config
from brds.results import run
from brds.results.records import from_plain, joined, to_plain
from brds.results.run import Begun
from brds.results.synthesis import Synthesis
from brds.stages.workdir import migrate
from brds.stages.workdir.migrate import CONFIG_FORMAT, RESULTS_FORMAT, SYNTHESIS_FORMAT
from brds.support import files, hosts, paths
from brds.support.errors import BrdsError, first_line

Stage = TypeVar("Stage", bound=Begun)
TRIED = "tried"  # The folder of checkpoints with all that has been tried for any tolerance.


@hosts.as_the_leader_sees
def _read_if_there(path: Path, newest: int) -> dict[str, Any] | None:
    return files.read_versioned(path, newest) if path.is_file() else None


class Workdir:
    """The folder of one run. It need not exist yet."""

    def __init__(self, path: str | Path) -> None:
        self.path = paths.local(path, "the workdir")
        self.config_file = self.path / "config.json"
        self.results_file = self.path / "results.json"
        self.checkpoints = self.path / "checkpoints"
        self.pruned_file = self.path / "pruned.safetensors"
        self.bundle = self.path / "hw"
        self.report_file = self.path / "report.html"
        self.surface_file = self.path / "surface.csv"
        self.synth = self.path / "synth"
        self._synth_report, self._bitstream = self.synth / "report.json", self.synth / "design.bit"

    def outputs(self) -> dict[str, Path]:
        """Returns the files that a user can open so far, by their labels in the summary."""
        made = {
            "Report": self.report_file,
            "Results": self.results_file,
            "Surface": self.surface_file,
            "Pruned weights": self.pruned_file,
            "Memory images": self.bundle,
            "Bitstream": self._bitstream,
        }
        if (results := self.results()) and (copy := results.data.get("copy")):
            made["Pruned model"] = self.path / copy
        if compact := self._compact_file():
            made["Compact model"] = compact
        return {label: path for label, path in made.items() if path.exists()}

    def _compact_file(self) -> Path | None:
        results = self.results()
        copy = results.compact if isinstance(results, run.Emulated) else None
        return self.path / Path(copy.file).name if copy else None

    def saved_config(self) -> Config | None:
        """Returns the config of the run that is here, or None if there is none."""
        saved = _read_if_there(self.config_file, CONFIG_FORMAT)
        return None if saved is None else loading.resolve(migrate.config_values(saved, self.path))

    def saved_values(self) -> dict[str, Any]:
        """Returns the saved config's fields by their dotted names; empty if there is no run."""
        return loading.as_values(saved) if (saved := self.saved_config()) else {}

    @hosts.by_leader
    def save_config(self, config: Config) -> None:
        """Writes config.json, unless it would not change."""
        migrate.keep_originals(self.path)
        content = files.to_json({"format": CONFIG_FORMAT, **dataclasses.asdict(config)}).encode()
        if not self.config_file.exists() or self.config_file.read_bytes() != content:
            files.write_bytes(self.config_file, content)

    def results(self) -> Begun | None:
        """Returns the results so far, whose type says how far the run has come, or None."""
        if (saved := _read_if_there(self.results_file, RESULTS_FORMAT)) is None:
            return None
        try:
            return run.parse(migrate.results(saved))
        except (KeyError, TypeError, ValueError) as error:
            raise BrdsError(
                f"{self.results_file} is damaged ({first_line(repr(error), 60)}); "
                "restore it from a copy, or use a new --workdir"
            ) from error

    def has_reached(self, kind: type[Begun]) -> bool:
        """Returns whether the run has come at least as far as results of this kind."""
        return isinstance(self.results(), kind)

    def results_at(self, kind: type[Stage]) -> Stage:
        """Returns the results of a run that is known to have come this far."""
        results = self.results()
        assert isinstance(results, kind)
        return results

    @hosts.by_leader
    def save_results(self, results: Begun) -> None:
        """Writes results.json."""
        files.write_json(self.results_file, {"format": RESULTS_FORMAT, **to_plain(results)})

    def add_results(self, kind: type[Begun], *parts: Any, **more: Any) -> None:
        """Brings the saved results up to `kind`, with the fields of `parts` and `more`."""
        self.save_results(joined(kind, self.results_at(Begun), *parts, **more))

    def synthesis(self) -> Synthesis | None:
        """Returns what `brds synth` found, or None if it has not been run."""
        if not self._synth_report.is_file():
            return None
        try:
            return from_plain(files.read_versioned(self._synth_report, SYNTHESIS_FORMAT), Synthesis)
        except (KeyError, TypeError) as error:
            raise BrdsError(f"{self._synth_report} is damaged; use brds synth again") from error

    def save_synthesis(self, found: Synthesis, bitstream: bytes | None) -> None:
        """Replaces the synthesis report and the bitstream."""
        self.remove_synthesis()
        if bitstream:
            files.write_bytes(self._bitstream, bitstream)
        files.write_json(self._synth_report, {"format": SYNTHESIS_FORMAT, **to_plain(found)})

    @hosts.by_leader
    def remove_synthesis(self) -> None:
        """Deletes the report and the bitstream, but not the user's own files beside them."""
        for path in (self._synth_report, self._bitstream):
            path.unlink(missing_ok=True)

    @hosts.by_leader
    def remove_hardware_outputs(self) -> None:
        """Deletes the bundle, the compact copy and the report."""
        if compact := self._compact_file():
            compact.unlink(missing_ok=True)
        files.remove_folder(self.bundle)
        self.report_file.unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other runs out. The system frees the lock if this process is killed."""
        with contextlib.ExitStack() as held:
            hosts.by_leader(self._lock)(held)
            yield

    def _lock(self, held: contextlib.ExitStack) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held.enter_context(filelock.FileLock(self.path / ".lock").acquire(timeout=0))
        except filelock.Timeout as error:
            raise BrdsError(
                f"{self.path} is in use by another run; wait for it, or use a new --workdir"
            ) from error
