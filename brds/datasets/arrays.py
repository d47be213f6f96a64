"""Users' sequences as NumPy, WAV or CSV files. Nothing here unpickles."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from brds.datasets import signals
from brds.support.errors import BrdsError, first_line

MAX_VALUES = 2**28


def _too_large(path: Path) -> BrdsError:
    return BrdsError(f"{path} is over the limit of {MAX_VALUES:,} values; give a part of it")


def _load(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise BrdsError(f"{path} does not exist; check the path")
    with path.open("rb") as file:
        start = file.read(6)
    is_archive, is_wav = start.startswith(b"PK"), start.startswith(signals.WAV_MARKS)
    if is_wav and path.stat().st_size > 4 * MAX_VALUES:
        raise _too_large(path)
    if is_wav:
        return {"": signals.read_wav(path)}
    if not is_archive and start != b"\x93NUMPY" and path.suffix.lower() in signals.TABLE_SUFFIXES:
        return {"": signals.read_table(path)}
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


def _label(name: str, path: Path) -> str:
    return f"{name} in {path}" if name else str(path)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    arrays = _load(path)
    if sum(array.size for array in arrays.values()) > MAX_VALUES:
        raise _too_large(path)
    for name, array in arrays.items():
        if array.dtype == "V2":  # What NumPy's format makes of bfloat16.
            arrays[name] = (array.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
    return arrays


def _finite(array: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(array).all():
        place = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
        raise BrdsError(f"{name} has NaN or Inf at {place}; give finite values")
    return np.asarray(array, array.dtype.newbyteorder("="))


def _checked(array: np.ndarray, name: str, width: int, words: bool) -> np.ndarray:
    if array.dtype.kind not in ("iuf" if words else "f"):
        wanted = "floats, or integer words" if words else "the floats that reach the LSTM"
        raise BrdsError(f"{name} holds {array.dtype}; give {wanted}")
    if array.ndim == 1 and width == 1:
        array = array[:, None]
    if array.ndim not in (2, 3) or array.shape[-1] != width or not array.size:
        raise BrdsError(
            f"{name} has shape {array.shape}, but the LSTM takes {width} inputs; "
            f"give (batch, time, {width}) or (time, {width})"
        )
    return _finite(array, name)


def _read(path: Path, width: int, words: bool) -> dict[str, np.ndarray]:
    if not (arrays := _arrays(path)):
        raise BrdsError(f"{path} holds no arrays; give sequences")
    if width == 1 and path.suffix.lower() == ".wav" and arrays.get("", np.zeros(0)).ndim == 2:
        channels = arrays[""].T[..., None]  # Each is a sequence.
        arrays = {"": channels if len(channels) > 1 else channels[0]}
    return {
        name: _checked(array, _label(name, path), width, words) for name, array in arrays.items()
    }


def read_named(path: Path) -> dict[str, np.ndarray]:
    """Numbers of any shape, by their names in a .npz. The array of a .npy has the empty name."""
    arrays = _arrays(path)
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or not array.size:
            held = array.dtype if array.size else "nothing"
            raise BrdsError(f"{_label(name, path)} holds {held}; give numbers")
    return {name: _finite(array, _label(name, path)) for name, array in arrays.items()}


def read_labels(path: Path, count: int) -> list[np.ndarray]:
    """One label for each of `count` samples: the rows of an array, or the arrays of a .npz."""
    labels = list(_arrays(path).values())
    if path.suffix.lower() in signals.TABLE_SUFFIXES and labels[0].shape[1:] == (1,):
        labels = [labels[0][:, 0]]
    if len(labels) == 1 and labels[0].shape[:1] == (count,):
        labels = list(labels[0])
    if len(labels) != count:
        found = len(np.atleast_1d(labels[0])) if len(labels) == 1 else len(labels)
        raise BrdsError(
            f"{path} has {found:,} labels for {count:,} samples; give one for each, in their order"
        )
    return labels


def read_sequences(path: Path, width: int) -> dict[str, np.ndarray]:
    """Arrays of (batch, time, X) or (time, X), in any integer or float type, by their names."""
    return _read(path, width, words=True)


def read_float_sequences(path: Path, width: int) -> list[np.ndarray]:
    """Each (time, X) sequence of such a file, as float32."""
    arrays = _read(path, width, words=False).values()
    if any(max(-array.min(), array.max()) > np.finfo(np.float32).max for array in arrays):
        raise BrdsError(f"{path} has values too large for float32; give the LSTM's real inputs")
    return [
        s for a in arrays for s in np.ascontiguousarray(a, np.float32).reshape(-1, *a.shape[-2:])
    ]
