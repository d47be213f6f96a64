"""An LSTM's input sequences, with the lengths or the mask that their file has for them."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from brds.configs.data import Data
from brds.datasets.series import arrays, doubts, padding
from brds.support.errors import BrdsError

_LENGTHS = re.compile(r"(.*[^a-z]|seq|sequence)?(lens?|lengths?)([^a-z].*)?", re.IGNORECASE)
_MASK = re.compile(r".*mask.*|valid", re.IGNORECASE)


class Sequences(NamedTuple):
    """What a file holds for an LSTM."""

    arrays: dict[str, np.ndarray]  # Of (batch, time, X) or (time, X), by their names.
    real: np.ndarray | None = None  # (batch, time) of the only array; False at padding.
    sample_rate: int | None = None  # In Hz, of a WAV file.
    was_time_first: bool = False
    # For a series that was scaled: from the head's outputs to an answer for each row of the file.
    answers: Callable[[np.ndarray], np.ndarray] | None = None

    def each(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields each (time, X) sequence, and which of its steps are real."""
        for array in self.arrays.values():
            stack = array.reshape(-1, *array.shape[-2:])
            real = np.ones(stack.shape[:2], bool) if self.real is None else self.real
            yield from zip(stack, real, strict=True)

    def may_be_padded(self) -> bool:
        """Returns False where the file says how long each sequence is."""
        shapes = {array.shape for array in self.arrays.values()}
        are_cut_to_length = len(shapes) > 1 and all(len(s) == 2 or s[0] == 1 for s in shapes)
        return self.real is None and self.sample_rate is None and not are_cut_to_length


def _checked(array: np.ndarray, name: str, width: int, words: bool) -> np.ndarray:
    """Returns finite sequences of `width` inputs a step, and refuses any other array."""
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
    return arrays.finite(array, name)


def _from_lengths(lengths: np.ndarray, x: np.ndarray, name: str) -> np.ndarray:
    batch, steps = x.shape[:2]
    if lengths.size != batch:
        is_swapped = lengths.size == steps
        raise BrdsError(
            f"{name} has {lengths.size:,} lengths for {batch:,} sequences; "
            + ("give --assume=time_first" if is_swapped else "give one for each")
        )
    if lengths.dtype.kind not in "iuf" or not np.isin(lengths, np.arange(1, steps + 1)).all():
        raise BrdsError(f"{name} has a length outside 1 to {steps:,}; give whole numbers of steps")
    return padding.real_steps(x, lengths.ravel())


def _from_mask(mask: np.ndarray, x: np.ndarray, name: str) -> np.ndarray:
    if mask.shape not in (x.shape[:2], (*x.shape[:2], 1)) or not np.isin(mask, (0, 1)).all():
        raise BrdsError(f"{name} is no mask of {x.shape[:2]}; give 1 at real steps, and else 0")
    real = mask.reshape(x.shape[:2]).astype(bool)
    if not real.any(1).all():
        raise BrdsError(
            f"{name} leaves sequence {real.any(1).argmin()} no step; give 1 at real steps, and "
            "leave out empty sequences"
        )
    return real


def _real_steps(
    guides: Mapping[str, np.ndarray], found: Mapping[str, np.ndarray], path: Path
) -> np.ndarray:
    """Returns the (batch, time) mask of real steps that a file's lengths or mask give."""
    (name, guide), (x, *others) = next(iter(guides.items())), found.values()
    if others or len(guides) > 1 or x.ndim != 3:
        raise BrdsError(
            f"{path} has {', '.join(guides)} beside {', '.join(list(found)[:4])}; give one array "
            "of (batch, time, X), with either its lengths or its mask"
        )
    label = arrays.label(name, path)
    if _LENGTHS.fullmatch(name):
        return _from_lengths(guide, x, label)
    if "pad" in name.lower():
        raise BrdsError(
            f"{label} may be 1 at padding, as in PyTorch, or at real steps; name it mask, with 1 "
            "at real steps"
        )
    return _from_mask(guide, x, label)


def _is_guide(name: str, array: np.ndarray) -> bool:
    """Returns whether an array holds lengths or a mask, going by its name and contents."""
    if _LENGTHS.fullmatch(name):
        return array.ndim == 1 or array.shape[1:] == (1,)
    return bool(_MASK.fullmatch(name) and np.isin(array, (0, 1)).all())


def read(path: Path, width: int, data: Data, words: bool = False) -> Sequences:
    """Returns a file's sequences, with the batch first.

    Args:
      path: a NumPy, WAV or CSV file.
      width: X, the number of inputs at each step.
      data: the user's choice of `columns`, and what to `assume` where the file is ambiguous.
      words: whether integers are allowed. If not, the sequences are made float32.
    """
    found, sample_rate = arrays.load(path, width, data)
    if sample_rate and width == 1:
        channels = found[""].T[..., None]  # Each is a sequence.
        found = {"": channels if len(channels) > 1 else channels[0]}
    guides = {name: a for name, a in found.items() if len(found) > 1 and _is_guide(name, a)}
    found = {
        name: _checked(array, arrays.label(name, path), width, words)
        for name, array in found.items()
        if name not in guides
    }
    if not found:
        raise BrdsError(f"{path} holds no arrays; give sequences")
    if time_first := "time_first" in data.assume and sample_rate is None:
        found = {name: a.swapaxes(0, 1) if a.ndim == 3 else a for name, a in found.items()}
        guides = {n: a if _LENGTHS.fullmatch(n) else a.swapaxes(0, 1) for n, a in guides.items()}
    real = _real_steps(guides, found, path) if guides else None
    if sample_rate is None and not any(map(_LENGTHS.fullmatch, guides)):
        for name, array in found.items():
            if array.ndim == 3:
                doubts.require_batch_first(array, data.assume, arrays.label(name, path))
    if not words:
        if any(max(-a.min(), a.max()) > np.finfo(np.float32).max for a in found.values()):
            raise BrdsError(f"{path} has values too large for float32; give the LSTM's real inputs")
        found = {name: np.ascontiguousarray(array, np.float32) for name, array in found.items()}
    return Sequences(found, real, sample_rate, time_first)
