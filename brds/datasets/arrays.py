"""Users' sequences as NumPy files."""

from pathlib import Path

import numpy as np

from brds.errors import BrdsError, first_line

MAX_VALUES = 2**28


def read_sequences(path: Path, width: int) -> np.ndarray:
    """A .npy of (batch, time, X) or (time, X), in any integer or float type. Never unpickles."""
    if not path.is_file():
        raise BrdsError(f"{path} does not exist; check the path")
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        raise BrdsError(
            f"{path} is not a whole .npy file of numbers ({first_line(error, 80)}); "
            "write it with numpy.save"
        ) from error
    if array.dtype.kind not in "iuf":
        raise BrdsError(f"{path} holds {array.dtype}; give floats, or integer words")
    if array.ndim not in (2, 3) or array.shape[-1] != width or not array.size:
        raise BrdsError(
            f"{path} has shape {array.shape}; give (batch, time, {width}) or (time, {width})"
        )
    if array.size > MAX_VALUES:
        raise BrdsError(f"{path} is over the limit of {MAX_VALUES:,} values; give it in parts")
    if not np.isfinite(array).all():
        place = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
        raise BrdsError(f"{path} has NaN or Inf at {place}; give finite values")
    return np.asarray(array, array.dtype.newbyteorder("="))
