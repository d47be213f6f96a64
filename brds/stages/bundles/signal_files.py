"""The files of inputs that a bundle is run on, and those that its outputs go to."""

import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from brds.configs import parsing
from brds.configs.data import Data
from brds.configs.schema import Config
from brds.datasets.series import deployed, scaling, sequences, wav
from brds.datasets.series.sequences import Sequences
from brds.datasets.tables.rows import SUFFIXES
from brds.hw import bundle
from brds.hw.bundle import sampling
from brds.hw.bundle.checking import structured
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.streams import streams_of
from brds.support import files
from brds.support.errors import BrdsError


def _form(path: str | None) -> str:
    return Path(path or "").suffix.lower()


def _require_room(
    accelerator: Accelerator, given: Sequences, inputs: str | None, path: str
) -> None:
    """Refuses, before any work, a file of outputs that could not hold them."""
    streams, count = streams_of(accelerator), sum(1 for _ in given.each())
    if len({array.shape for array in given.arrays.values()}) > 1 and _form(path) != ".npz":
        raise BrdsError(f"{inputs} has arrays of unlike shapes; give --outputs=H.npz")
    if _form(path) == ".csv" and count > 1 and streams.outputs_each_step:
        raise BrdsError(f"a CSV holds one sequence, and there are {count:,}; give --outputs=H.npy")
    if _form(path) != ".wav":
        return
    if given.sample_rate is None:
        raise BrdsError("a WAV takes its rate from the inputs; give a WAV, or --outputs=H.npy")
    if not streams.outputs_each_step:
        raise BrdsError("this design has one output a sequence, not sound; give --outputs=Y.npy")
    if count > 1 and streams.outputs > 1:
        raise BrdsError(
            f"a WAV cannot hold {streams.outputs} outputs for each of {count} channels; "
            "choose one with --columns, or give --outputs=H.npy"
        )


def reading(inputs: str | None, columns: str | None, assume: str | None) -> Data:
    """Returns how a file of inputs is to be read."""
    if (columns or assume) and not inputs:
        raise BrdsError("--columns and --assume say how to read a file; give it as --inputs")
    return parsing.build(Config, {"data.columns": columns or "", "data.assume": assume or ""}).data


def require_the_rate(folder: Path, rate: int | None, inputs: str | None, data: Data) -> None:
    """Refuses sound at another rate than a bundle was calibrated at."""
    own = sampling.sample_rate(folder)
    if own and rate not in (None, own) and "any_rate" not in data.assume:
        raise BrdsError(
            f"{inputs} is sampled at {rate} Hz, but the design was calibrated at "
            f"{own} Hz; resample it, or give --assume=any_rate"
        )


def read_inputs(
    folder: Path,
    accelerator: Accelerator,
    inputs: str | None,
    outputs: str | None = None,
    columns: str | None = None,
    assume: str | None = None,
) -> Sequences:
    """Returns the sequences in `inputs`, or else the golden vectors', once all has been checked."""
    data = reading(inputs, columns, assume)
    if inputs and _form(inputs) in SUFFIXES and (saved := folder / scaling.FILE).is_file():
        plain = files.read_versioned(saved, scaling.FORMAT)
        given = deployed.read(Path(inputs), structured(plain, scaling.Scaling, saved), data)
    elif inputs:
        width = accelerator.layers[0].geometry.input_size
        given = sequences.read(Path(inputs), width, data, words=True)
    else:
        given = Sequences({"": bundle.golden_inputs(folder)})
    require_the_rate(folder, given.sample_rate, inputs, data)
    if outputs:
        _require_room(accelerator, given, inputs, outputs)
    return given


def _with_padding(y: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Returns a sequence's outputs with 0 at its padding, if it has some for each step."""
    if y.ndim == 1 or real.all():
        return y
    whole = np.zeros((len(real), y.shape[1]), y.dtype)
    whole[real] = y
    return whole


def write_outputs(
    accelerator: Accelerator, given: Sequences, y: Sequence[np.ndarray], path: str
) -> str:
    """Writes `y` in the shapes and under the names of the inputs, and returns a line on that."""
    if given.answers and accelerator.head:
        answers = given.answers(np.asarray(accelerator.head.to_floats(y[0])))
        return write_arrays({"y": answers}, path, None, "each row's answer")
    arrays = {}
    padded = (_with_padding(own, real) for own, (_, real) in zip(y, given.each(), strict=True))
    source, label = (accelerator.head, "y") if accelerator.head else (accelerator, "h")
    for name, array in given.arrays.items():
        words = np.stack(list(itertools.islice(padded, len(array) if array.ndim == 3 else 1)))
        words = words if array.ndim == 3 else words[0]
        words = words.swapaxes(0, 1) if given.was_time_first and words.ndim == 3 else words
        arrays[name or label] = source.to_floats(words) if array.dtype.kind == "f" else words
    signal = "the head's outputs" if accelerator.head else "h"
    return write_arrays(arrays, path, given.sample_rate, signal)


def write_arrays(arrays: Mapping[str, np.ndarray], path: str, rate: int | None, signal: str) -> str:
    """Writes outputs in the form that `path` ends in, and returns a line on that."""
    (first, *others), saved, more = arrays.values(), io.BytesIO(), ""
    if _form(path) != ".npz" and any(other.shape != first.shape for other in others):
        raise BrdsError("the outputs have unlike shapes; give --outputs=Y.npz")
    if _form(path) == ".wav" and (not rate or others or first.ndim < 2):
        raise BrdsError("these outputs are not one sound with a rate; give --outputs=Y.npy")
    if _form(path) == ".npz":
        np.savez(saved, allow_pickle=False, **arrays)
    elif _form(path) == ".csv":
        first = np.reshape([first, *others], (-1, first.shape[-1]))
        np.savetxt(saved, first, "%.17g", ",")
    elif _form(path) == ".wav" and rate:
        first = np.concatenate(first, 1) if first.ndim == 3 else first
        saved.write(wav.encode(first, rate))
        more = f", at {rate} Hz"
        if (peak := np.abs(first).max()) > 1:
            more += f". Its peak of {peak:.3g} is kept, but a player will clip what is over 1"
    else:
        np.save(saved, first := np.stack([first, *others]) if others else first)
    files.write_bytes(Path(path), saved.getvalue())
    what = f"in {len(arrays)} arrays" if others and _form(path) == ".npz" else first.shape
    kind = "floats" if first.dtype.kind == "f" else "words"
    return f"Wrote {signal} as {kind} {what} to {path}{more}"
