"""Labelled text in a CSV, as spreadsheets and scripts really save it."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from brds.configs.data import Data
from brds.datasets.decoding import read_text
from brds.datasets.tables import text_columns
from brds.datasets.tables.rows import Row, filled_rows, split_lines, split_merged
from brds.datasets.tables.text_columns import Columns, normal_label
from brds.support.errors import BrdsError

NO_TEXT, NO_LABEL = "no text", "no label"
_SEPARATORS = ",;\t|"
_MISSING = re.compile(r"nan|null|#?n/a|#\w+(/0)?[!?]")  # As pandas, SQL and spreadsheets write it.
_SAMPLE_CHARACTERS = 200_000


class Table(NamedTuple):
    examples: list[tuple[str, str]]  # Each one's text and label.
    skipped: Counter[str]  # By cause.
    first_skipped: int | None = None  # Its line.
    columns: Columns | None = None


def _find_separator(text: str, data: Data) -> str:
    """Returns the separator that shows a known header, or else gives the most rows one width."""
    lines = text[:_SAMPLE_CHARACTERS].split("\n")

    def merit(separator: str) -> tuple[bool, float]:
        rows = list(filled_rows(lines, separator))
        widths = Counter(len(row.cells) for row in rows if row.cells[1:])
        has_header = text_columns.by_headings(rows, data) or (
            widths and text_columns.without_labels(rows, data)
        )
        return bool(has_header), max(widths.values(), default=0) / max(len(rows), 1)

    return max(_SEPARATORS, key=merit)


def _label(row: Row, columns: Columns) -> str:
    return "" if columns.label is None else normal_label(row.cell(columns.label))


def read_labelled(path: Path, data: Data) -> Table:
    """Reads a CSV's (text, label) pairs, and counts the rows that lack either."""
    content = read_text(path, data.encoding)
    lines, declared = split_lines(content)
    separator = declared or _find_separator(content, data)
    rows = list(filled_rows(lines, separator))
    columns = (
        text_columns.by_headings(rows, data)
        or text_columns.without_labels(rows, data)
        or text_columns.by_contents(rows, data, str(path))
    )
    # Exports that were joined repeat their header.
    rows = [row for row in rows[columns.first_row :] if row.cells != columns.headings]
    known = {_label(row, columns) for row in rows if len(row.lines) == 1} - {""}
    rows = list(split_merged(rows, separator, lambda row: _label(row, columns) in known))
    widths = Counter(len(row.cells) for row in rows)
    usual = len(columns.headings) or max(widths, key=widths.__getitem__, default=0)
    width = max(usual, columns.text + 1, (columns.label or 0) + 1)
    examples, skipped = [], dict[int, str]()
    for row in rows:
        if len(row.cells) > width > columns.text + 1:
            raise BrdsError(
                f"line {row.line} of {path} has {len(row.cells)} cells, not {width}; "
                "put text that holds the separator in double quotes"
            )
        # A last column's text that holds the separator spills into the cells after it.
        text = f"{separator} ".join(row.cells[columns.text :][: 1 + max(0, len(row.cells) - width)])
        label = _label(row, columns)
        if text and label and not _MISSING.fullmatch(label):
            examples.append((text, label))
        else:
            skipped[row.line] = NO_LABEL if text else NO_TEXT
    return Table(examples, Counter(skipped.values()), min(skipped, default=None), columns)
