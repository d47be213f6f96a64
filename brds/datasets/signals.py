"""One sequence as a WAV file or as a table of numbers, with a row for each step."""

import io
import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import scipy.io.wavfile

from brds.datasets import decoding
from brds.support.errors import BrdsError, first_line

WAV_MARKS = (b"RIFF", b"RIFX", b"RF64")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_MOST_ABOVE = 20  # Lines.
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+|nan|inf)(e[-+]?\d+)?\s*", re.IGNORECASE)


def read_wav(path: Path) -> np.ndarray:
    """(time, channels), from -1 to 1."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Editors add chunks of their own.
            warnings.filterwarnings("error", "Reached EOF")
            samples = scipy.io.wavfile.read(io.BytesIO(path.read_bytes()))[1]
    except Exception as error:  # A damaged header fails in many ways.
        raise BrdsError(
            f"{path} is not a whole WAV file ({first_line(error, 80)}); save it as PCM or as floats"
        ) from error
    if samples.dtype.kind != "f":
        half = 2 ** (8 * samples.itemsize - 1)
        samples = (samples.astype(np.float32) - half * (samples.dtype.kind == "u")) / half
    return np.asarray(samples if samples.ndim == 2 else samples[:, None], np.float32)


def read_table(path: Path) -> np.ndarray:
    """(time, columns). First lines that are not numbers are titles and a header."""
    if path.stat().st_size > decoding.MAX_BYTES:
        raise BrdsError(f"{path} is over {decoding.MAX_BYTES >> 20} MiB; save it with numpy.save")
    text = decoding.decode(path.read_bytes(), str(path), quiet=True).replace("\u2212", "-")
    if not (lines := [line for line in text.replace('"', "").split("\n") if line.strip(" \t;,|")]):
        raise BrdsError(f"{path} is empty; give a row for each step")
    separator = next((mark for mark in "\t;|," if mark in lines[-1]), None)
    if separator in ("\t", ";", "|"):  # As where the comma is the decimal mark.
        lines = [line.replace(",", ".") for line in lines]
    lines = [line.rstrip(separator) for line in lines]

    def is_words(line: str) -> bool:
        return not all(map(_NUMBER.fullmatch, filter(None, line.split(separator))))

    above = list(itertools.takewhile(is_words, lines[:_MOST_ABOVE]))
    lines = lines[len(above) :]
    if above and separator and above[-1].startswith(separator):  # pandas's index.
        lines = [line.partition(separator)[2] for line in lines]
    try:
        if not lines:
            raise ValueError("it has no row of numbers alone")
        return np.loadtxt(lines, np.float32, None, separator, ndmin=2)
    except ValueError as error:
        raise BrdsError(
            f"{path} is not a table of numbers ({first_line(error, 80)}); give a row for each step"
        ) from error
