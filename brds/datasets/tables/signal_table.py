"""A table of numbers with a row for each step. No step is dropped or added without a word."""

import array
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from brds.configs.data import Data
from brds.datasets import decoding
from brds.datasets.tables import cells
from brds.datasets.tables.rows import Row
from brds.datasets.tables.sheet import Sheet, is_blank
from brds.datasets.tables.signal_columns import find_clocks, find_inputs, places_of
from brds.support import progress
from brds.support.errors import BrdsError

_LARGEST = float(np.finfo(np.float32).max)


def _without_gaps(found: Iterable[Row], blanks_count: bool, source: str) -> Iterator[Row]:
    """Yields the rows that have cells, and refuses an empty row before one as a missing step."""
    empty: list[Row] = []
    for row in found:
        if row.cells and empty:
            raise BrdsError(
                f"line {empty[0].line} of {source} is empty, so a step is missing; fill it in, "
                "or give --assume=spacing if empty rows are no steps"
            )
        if row.cells:
            yield row
        elif blanks_count or not is_blank(row):
            empty.append(row)


def _fault(row: Row, sheet: Sheet, places: Sequence[int]) -> BrdsError:
    """Returns the error for a row that is not a step."""
    where, names = f"line {row.line} of {sheet.source}", sheet.names
    if len(row.cells) > len(names):
        return sheet.too_wide(row)
    for place in places:
        cell, name = row.cell(place), names[place][:20]
        column = f"column {place + 1}" + f" ({name!r})" * bool(name)
        if cells.is_missing(cell):
            return BrdsError(
                f"{where} has a missing value{f', {cell!r},' * bool(cell)} in {column}; "
                "fill it in, or cut the file to steps that are whole"
            )
        if not cells.is_number(cell):
            return BrdsError(
                f"{where} has {cell[:20]!r} in {column}, which is no number; mend or delete that "
                "line, or choose other columns with --columns"
            )
    return BrdsError(f"{where} has a number too large for float32; give the model's real inputs")


def _note_what_is_no_step(above: Sequence[Row], below: Sequence[str], source: str) -> None:
    if above[1:]:
        progress.note(f"Lines 1 to {above[-1].line} of {source} are read as titles and a header.")
    if count := sum(bool(line.strip(" ")) for line in below):
        progress.note(f"{source} ends in {count:,} empty row{'s' * (count > 1)}, left out.")


class _Steps:
    """The chosen columns of a table, in the file's order of rows."""

    def __init__(self, sheet: Sheet, width: int | None, data: Data) -> None:
        self._sheet, self._assume = sheet, data.assume
        names, sample, source = sheet.names, sheet.sample, sheet.source
        self._places = places_of(data.columns, names, source) or find_inputs(
            names, sample, width, source
        )
        if width not in (None, len(self._places)):
            raise BrdsError(
                f"--columns names {len(self._places)} of {source}, but the model takes {width}; "
                "give one for each input"
            )
        self._clocks = [
            place for place in find_clocks(names, sample) if cells.is_value(sample[0].cell(place))
        ]

    def _rows(self) -> Iterator[Row]:
        """Yields the rows below the header."""
        below = self._sheet.rows(self._places)
        if "spacing" in self._assume:
            return (row for row in below if row.cells)
        return _without_gaps(below, self._sheet.blanks_count, self._sheet.source)

    def _cells(self) -> Iterator[tuple[Row, list[str]]]:
        """Yields each step's row and its chosen cells, and refuses a row that is no step."""
        last = max(self._places)
        for row in self._rows():
            if not last < len(row.cells) <= len(self._sheet.names):
                raise _fault(row, self._sheet, self._places)
            for place in self._clocks:
                cell = row.cell(place)
                if not cell[:1].isdigit() and cells.is_word(cell):
                    raise BrdsError(
                        f"line {row.line} of {self._sheet.source} has {cell[:20]!r} in place of "
                        "its time or index, so it is no step; mend or delete that line"
                    )
            yield row, [row.cells[place] for place in self._places]

    def _converter(self) -> Callable[[str], float]:
        """Returns the parser of a cell: the quick `float` if no number has a comma or thousands."""
        marks = {",": r"\d[' ]\d{3}|\"", " ": r"\d'\d|,"}.get(
            self._sheet.separator, r"\d[' ]\d{3}|,"
        )
        steps = "\n".join(self._sheet.lines[self._sheet.sample[0].line - 1 :])
        if "decimal_comma" not in self._assume and not re.search(rf"{marks}|\.\d{{3}}\.", steps):
            return float
        chosen = ((row.line, own) for row, own in self._cells())
        return cells.find_spelling(chosen, self._assume, self._sheet.source).value

    def values(self) -> np.ndarray:
        """Returns the steps as (time, columns), or refuses the first line that is at fault."""
        values, convert = array.array("f"), self._converter()
        for row, own in self._cells():
            try:
                step = list(map(convert, own))
            except ValueError as error:
                raise _fault(row, self._sheet, self._places) from error
            if not sum(map(abs, step)) <= _LARGEST:  # Nor is NaN.
                raise _fault(row, self._sheet, self._places)
            values.extend(step)
        _note_what_is_no_step(self._sheet.above, self._sheet.lines[row.line :], self._sheet.source)
        return np.array(values, np.float32).reshape(-1, len(self._places))


def read(path: Path, width: int | None, data: Data) -> np.ndarray:
    """Returns a table as (time, columns), in float32.

    Args:
      path: a CSV or a similar file.
      width: how many inputs the model takes, if that is known.
      data: the user's choice of `columns`, and what to `assume` where the file is ambiguous.
    """
    if path.stat().st_size > decoding.MAX_BYTES:
        raise BrdsError(f"{path} is over {decoding.MAX_BYTES >> 20} MiB; save it with numpy.save")
    text = decoding.decode(path.read_bytes(), str(path), data.encoding, quiet=True)
    return _Steps(Sheet(text, width, data, path), width, data).values()
