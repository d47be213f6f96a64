"""`signal.json`: the rate of the sound that a design was calibrated on, if it was on sound."""

from pathlib import Path
from typing import Annotated

from brds.hw.bundle.checking import structured
from brds.results.records import record
from brds.support import files

_FILE, _FORMAT = "signal.json", 1


@record
class _Signal:
    sample_rate: Annotated[int, range(1, 2**32)]


def save_sample_rate(folder: Path, rate: int | None) -> None:
    """Writes the rate in Hz into a bundle, unless there is none."""
    if rate is not None:
        files.write_json(folder / _FILE, {"format": _FORMAT, "sample_rate": rate})


def sample_rate(folder: Path) -> int | None:
    """Returns a bundle's rate in Hz, or None if it records none."""
    if not (path := folder / _FILE).is_file():
        return None
    return structured(files.read_versioned(path, _FORMAT), _Signal, path).sample_rate
