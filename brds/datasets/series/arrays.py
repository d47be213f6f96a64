"""Users' numbers as NumPy, WAV or CSV files. Nothing here unpickles."""

import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from brds.configs.data import Data
from brds.datasets.series import wav
from brds.datasets.tables import rows, signal_columns, signal_table
from brds.support.errors import BrdsError, first_line

MAX_VALUES = 2**28


class Contents(NamedTuple):
    """A file's arrays, by their names in a .npz. Any other file's one array has the empty name."""

    arrays: dict[str, np.ndarray]
    sample_rate: int | None = None  # In Hz, of a WAV file.


def _too_large(path: Path) -> BrdsError:
    return BrdsError(f"{path} is over the limit of {MAX_VALUES:,} values; give a part of it")


def _load_numpy(path: Path, is_archive: bool) -> dict[str, np.ndarray]:
    try:
        if not is_archive:
            return {"": np.lib.format.open_memmap(path, mode="r")}
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked <= 8 * MAX_VALUES:
            with np.load(path, allow_pickle=False) as arrays:
                return {name: np.asarray(arrays[name]) for name in arrays}
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise BrdsError(
            f"{path} is not a whole NumPy file of numbers ({first_line(error, 80)}); "
            "write it with numpy.save, or numpy.savez for unequal lengths, or give WAV or CSV"
        ) from error
    raise _too_large(path)


def label(name: str, path: Path) -> str:
    """Returns what messages call an array of a file."""
    return f"{name} in {path}" if name else str(path)


def _load_wav(path: Path, data: Data) -> Contents:
    if path.stat().st_size > 4 * MAX_VALUES:
        raise _too_large(path)
    samples, rate = wav.read(path)
    chosen = signal_columns.places_of(data.columns, [""] * samples.shape[1], str(path))
    return Contents({"": samples[:, chosen] if chosen else samples}, rate)


def load(path: Path, width: int | None, data: Data) -> Contents:
    """Returns a file's arrays, unchecked. `width` is how many columns a table should have."""
    if not path.is_file():
        raise BrdsError(f"{path} does not exist; check the path")
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(wav.MARKS):
        return _load_wav(path, data)
    is_archive = start.startswith(b"PK")
    if not is_archive and start != b"\x93NUMPY" and path.suffix.lower() in rows.SUFFIXES:
        return Contents({"": signal_table.read(path, width, data)})
    if data.columns:
        raise BrdsError(f"--columns is for a CSV or a WAV; save only those columns in {path}")
    arrays = _load_numpy(path, is_archive)
    if sum(array.size for array in arrays.values()) > MAX_VALUES:
        raise _too_large(path)
    for name, array in arrays.items():
        if array.dtype == "V2":  # What NumPy's format makes of bfloat16.
            arrays[name] = (array.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
    return Contents(arrays)


def finite(array: np.ndarray, name: str) -> np.ndarray:
    """Returns the array in this machine's byte order, or refuses its first NaN or Inf."""
    if not np.isfinite(array).all():
        place = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
        raise BrdsError(f"{name} has NaN or Inf at {place}; give finite values")
    return np.asarray(array, array.dtype.newbyteorder("="))


def read_named(path: Path, data: Data) -> Contents:
    """Reads a file's arrays, of any shape, and refuses all but finite numbers."""
    arrays, sample_rate = load(path, None, data)
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or not array.size:
            held = array.dtype if array.size else "nothing"
            raise BrdsError(f"{label(name, path)} holds {held}; give numbers")
    return Contents({name: finite(a, label(name, path)) for name, a in arrays.items()}, sample_rate)


def read_labels(path: Path, count: int) -> list[np.ndarray]:
    """Returns a label for each of `count` samples: an array's rows, or the arrays of a .npz."""
    labels = list(load(path, None, Data(assume=("no_header",))).arrays.values())
    if path.suffix.lower() in rows.SUFFIXES:
        table = labels[0]  # The count tells whether a first row of 0, 1, ... is pandas's header.
        is_headed = len(table) == count + 1 and (table[0] == np.arange(len(table[0]))).all()
        table = table[1:] if is_headed else table
        labels = [table[:, 0] if table.shape[1:] == (1,) else table]
    if len(labels) == 1 and labels[0].shape[:1] == (count,):
        labels = list(labels[0])
    if len(labels) != count:
        found = len(np.atleast_1d(labels[0])) if len(labels) == 1 else len(labels)
        raise BrdsError(
            f"{path} has {found:,} labels for {count:,} samples; give one for each, in their order"
        )
    return labels
