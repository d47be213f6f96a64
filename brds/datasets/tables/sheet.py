"""A table of numbers as rows of text, with its separator, titles and header found."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from brds.configs.data import Data
from brds.datasets.tables import cells, rows
from brds.datasets.tables.rows import Row
from brds.datasets.tables.signal_header import find_layout
from brds.datasets.tables.signal_separator import (
    ONE_COLUMN,
    SAMPLE_ROWS,
    find_separator,
    has_decimal_commas,
)
from brds.support.errors import BrdsError


def _split_lines(text: str) -> tuple[list[str], str | None]:
    """Returns `rows.split_lines` of a text with plain digits and signs, and no Markdown fences."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return rows.split_lines(re.sub(r"(?m)^```\w*$", "", text))


def is_table(text: str) -> bool:
    """Returns whether most lines of a text are rows of one width, mostly of numbers."""
    first_lines = _split_lines(text[:200_000])[0][:SAMPLE_ROWS]
    lines = [line[:10_000] for line in first_lines if line.strip()]
    found = [row.cells for row in rows.read_rows(lines, find_separator(lines))]
    widths = [len(row) for row in found if sum(map(cells.is_value, row)) > len(row) / 2]
    return len(lines) > 4 and max(map(widths.count, widths), default=0) > 0.7 * len(lines)


def is_blank(row: Row) -> bool:
    """Returns whether a row has not even a separator or quotes."""
    return not row.lines[0].strip(" ")


class Sheet:
    """Each pass over the rows parses the lines again, so that few rows are held at once.

    Attributes:
      above: the titles and the header.
      names: one for each column, and empty where it has none.
      sample: the first rows below the header.
    """

    def __init__(self, text: str, width: int | None, data: Data, path: Path) -> None:
        self.lines, declared = _split_lines(text)
        self.source = source = str(path)
        self.separator = declared or find_separator(self.lines)
        if self.separator == "," and has_decimal_commas(self.lines, width, data, source):
            self.separator = ONE_COLUMN
        filled = rows.filled_rows(self.lines, self.separator)
        if not (sample := list(itertools.islice(filled, SAMPLE_ROWS))):
            raise BrdsError(f"{source} is empty; give a row for each step")
        self.above, self.names = find_layout(sample, data.assume, source)
        self.sample = sample[len(self.above) :]

    def rows(self, numeric: Sequence[int]) -> Iterator[Row]:
        """Yields the rows below the header, empty ones included, given the columns of numbers."""
        start = self.above[-1].line if self.above else 1
        found = rows.read_rows(self.lines, self.separator, start)
        below = rows.split_merged(
            itertools.islice(found, bool(self.above), None),
            self.separator,
            lambda row: all(cells.is_number(row.cell(place)) for place in numeric),
        )
        if any(self.names):
            return below
        # There is room below a title, and blank lines may open a file.
        return itertools.dropwhile(
            lambda row: not row.cells if self.above else is_blank(row), below
        )

    @property
    def blanks_count(self) -> bool:
        """Whether a blank line is a missing value, as a spreadsheet writes one in a lone column."""
        is_double_spaced = {b.line - a.line for a, b in itertools.pairwise(self.sample)} == {2}
        return len(self.names) == 1 and not (is_double_spaced and self.sample[2:])

    def label(self, place: int) -> str:
        """Returns a column's name, or else its number from 1, as `--columns` takes it."""
        name = self.names[place]
        return name if name and self.names.count(name) == 1 else str(place + 1)

    def too_wide(self, row: Row) -> BrdsError:
        """Returns the error for a row with more cells than the table has columns."""
        return BrdsError(
            f"line {row.line} of {self.source} has {len(row.cells)} cells, but the table has "
            f"{len(self.names)} columns; mend or delete that line"
        )
