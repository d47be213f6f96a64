"""Training curves, as JSON Lines and as TensorBoard events."""

import contextlib
import json
import math
import time
from collections.abc import Iterator
from pathlib import Path

from brds.support import files
from brds.support.tensorboard import Event, RecordWriter, summary


class Curves:
    """Logs values by run and step, in `folder` if there is one.

    Steps that a resumed run repeats give the same values, so they are logged only once.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self.prefix = ""  # Tells apart runs of one name, as in searches at several sparsities.
        self._logged: set[tuple[object, ...]] | None = None
        self._writers: dict[str, RecordWriter] = {}

    @contextlib.contextmanager
    def prefixed(self, prefix: str) -> Iterator[None]:
        """Puts `prefix` before the name of every run that is logged within this context."""
        outer, self.prefix = self.prefix, self.prefix + prefix
        try:
            yield
        finally:
            self.prefix = outer

    def _read_back(self, path: Path) -> set[tuple[object, ...]]:
        lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
        if lines and not lines[-1].endswith(b"\n"):  # Cut off by a kill or a full disk.
            files.write_bytes(path, b"".join(lines := lines[:-1]))
        logged = set()
        for line in lines:
            with contextlib.suppress(ValueError, KeyError, TypeError):
                record = json.loads(line)
                logged.add((record["run"], record["step"], *record))
        return logged

    def log(self, run: str, step: int, **values: float | None) -> None:
        """Appends `values` to the curves of `run`. One that is not finite is written as null."""
        if self._folder is None:
            return
        run, path = self.prefix + run, self._folder / "metrics.jsonl"
        if self._logged is None:
            self._logged = self._read_back(path)
        finite = {
            k: float(v) if v is not None and math.isfinite(v) else None for k, v in values.items()
        }
        record = {"run": run, "step": step, **finite}
        if (key := (run, step, *record)) in self._logged:
            return
        self._logged.add(key)
        try:
            self._write_events(self._folder / "tensorboard" / run, step, finite)
            with path.open("a") as file:
                file.write(json.dumps(record) + "\n")
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from error

    def _write_events(self, folder: Path, step: int, values: dict[str, float | None]) -> None:
        """Writes TensorBoard events itself, as a SummaryWriter's thread would hide a full disk."""
        events = [
            Event(wall_time=time.time(), step=step, summary=summary.scalar(name, value))
            for name, value in values.items()
            if value is not None
        ]
        if str(folder) not in self._writers:
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"events.out.tfevents.{time.time_ns()}.brds"
            self._writers[str(folder)] = RecordWriter(str(path.absolute()))
            events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
        for event in events:
            self._writers[str(folder)].write(event.SerializeToString())
        self._writers[str(folder)].flush()

    def close(self) -> None:
        """Closes the TensorBoard files."""
        while self._writers:
            with contextlib.suppress(OSError):
                self._writers.popitem()[1].close()
