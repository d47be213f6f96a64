"""One sequence as a WAV file or as a table of numbers, with a row for each step."""

import io
import itertools
import re
import unicodedata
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


def _is_heading(cells: list[str], last_row: list[str]) -> bool:
    """A first row with one bad cell is not, or it would vanish."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    numbers = [cell for cell in filled if _NUMBER.fullmatch(cell)]
    counts = len(numbers) > 1 and any(
        numbers == [str(first + n) for n in range(len(numbers))] for first in (0, 1)
    )
    if numbers == filled:  # pandas numbers its columns.
        return counts and (not cells[0] or (len(cells) > 3 and "." in "".join(last_row)))
    is_numbered = counts and numbers == filled[1:]  # As in time,1,2.
    return is_numbered or len(cells) != len(last_row) or 2 * len(numbers) < len(cells)


def _first_fault(lines: dict[int, str], separator: str | None) -> str:
    first, width = min(lines), len(lines[min(lines)].split(separator))
    for number, line in lines.items():
        if len(cells := line.split(separator)) != width:
            return f"line {number} has {len(cells)} cells, but line {first} has {width}"
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                return f"line {number} has {cell[:20]!r} in column {column}"
    return "its numbers cannot be read"


def read_table(path: Path) -> np.ndarray:
    """(time, columns). First lines that are not numbers are titles and a header."""
    if path.stat().st_size > decoding.MAX_BYTES:
        raise BrdsError(f"{path} is over {decoding.MAX_BYTES >> 20} MiB; save it with numpy.save")
    text = decoding.decode(path.read_bytes(), str(path), quiet=True)
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace('"', "")
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t;,|`")}
    if not lines:
        raise BrdsError(f"{path} is empty; give a row for each step")
    separator = next((mark for mark in "\t;|," if mark in lines[max(lines)]), None)
    point = "." if separator in ("\t", ";", "|") else ","  # There, a comma is the decimal mark.
    lines = {n: line.replace(",", point).rstrip(separator) for n, line in lines.items()}
    last_row, header = lines[max(lines)].split(separator), ""
    for number in list(itertools.islice(lines, min(_MOST_ABOVE, len(lines) - 1))):
        if not _is_heading(lines[number].split(separator), last_row):
            break
        header = lines.pop(number)
    if separator and header.startswith(separator):  # pandas's index.
        lines = {n: line.partition(separator)[2] for n, line in lines.items()}
    try:
        return np.loadtxt(lines.values(), np.float32, None, separator, ndmin=2)
    except ValueError as error:
        raise BrdsError(
            f"{path} is not a table of numbers: {_first_fault(lines, separator)}; "
            "give a row of plain numbers for each step"
        ) from error
