"""Labelled text in a CSV, as spreadsheets really save it."""

import csv
import io
import re
import unicodedata
from collections import Counter
from pathlib import Path

from brds.configs.schema import Data
from brds.datasets.decoding import MAX_BYTES, read_text
from brds.support.errors import BrdsError

SUFFIXES = (".csv", ".tsv", ".txt")
_DELIMITERS = ",;\t|"
_HEADINGS = {
    "text": ("text", "review", "sentence", "comment", "content", "message", "body", "tweet"),
    "label": ("label", "sentiment", "class", "category", "target", "polarity"),
}
_SAMPLE_CHARACTERS = 200_000
_HEADER_ROWS = 20  # Titles and notes may stand above the header.

Row = tuple[int, list[str]]  # The line it starts on, and its cells.


def _rows(text: str, delimiter: str) -> list[Row]:
    """Rows without their trailing empty cells; rows with nothing in them are dropped."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    limit = csv.field_size_limit(MAX_BYTES)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((line, cells))
            line = reader.line_num + 1
    finally:
        csv.field_size_limit(limit)
    return rows


def _heading(cell: str) -> str:
    return re.sub(r"[\W_]+", " ", cell).strip().casefold()


def _find_header(rows: list[Row], data: Data) -> tuple[int, int, int] | None:
    """The header's place among `rows`, and the text and label columns that it names."""
    given = {"text": data.text_column, "label": data.label_column}
    wanted = [[_heading(name)] if name else _HEADINGS[role] for role, name in given.items()]
    for place, (_, cells) in enumerate(rows[:_HEADER_ROWS]):
        headings = list(map(_heading, cells))
        text, label = ([headings.index(n) for n in names if n in headings] for names in wanted)
        if text and label and text[0] != label[0]:
            return place, text[0], label[0]
    return None


def _delimiter(text: str, data: Data) -> str:
    """The one that shows a header we know, or else the one that gives the most even rows."""

    def merit(delimiter: str) -> tuple[bool, float]:
        rows = _rows(text[:_SAMPLE_CHARACTERS], delimiter)
        widths = Counter(len(cells) for _, cells in rows if cells[1:])
        return bool(_find_header(rows, data)), max(widths.values(), default=0) / max(len(rows), 1)

    return max(_DELIMITERS, key=merit)


def normal_label(cell: str) -> str:
    """Labels as typed: "Pos." is pos, and "1.0" and "1,00" are 1."""
    cell = " ".join(unicodedata.normalize("NFKC", cell).split()).casefold()
    cell = cell.replace("\u2212", "-").removesuffix(".")
    whole = re.fullmatch(r"'?([+-]?\d{1,15})([.,]0*)?", cell)
    return str(int(whole[1])) if whole else cell


def _infer_columns(rows: list[Row], path: Path, data: Data) -> tuple[int, int, int]:
    """Of exactly two columns, the one with fewer distinct values holds the labels."""
    first = next((n for n, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1), 0)
    cells = rows[first][1] if rows else []
    used = [n for n, cell in enumerate(cells) if cell]
    if len(used) != 2 or data.text_column or data.label_column:
        raise BrdsError(
            f"cannot tell the text and label among the columns of {path} "
            f"({', '.join(cell[:20] for cell in cells[:12])}); "
            "name them with --config.data.text_column and --config.data.label_column"
        )
    values = {n: Counter(normal_label(c[n]) for _, c in rows[first:] if c[n:]) for n in used}
    label, text = sorted(used, key=lambda n: len(values[n]))
    has_header = values[label][normal_label(cells[label])] == 1
    return first - (not has_header), text, label


def read_labelled(path: Path, data: Data) -> list[tuple[str, str]]:
    """(text, label) of each row."""
    content = read_text(path, data.encoding)
    if declared := re.match(r'"?sep=(.)"?\n', content, re.IGNORECASE):
        rows = _rows(content[declared.end() - 1 :], declared[1])
    else:
        rows = _rows(content, _delimiter(content, data))
    header, text, label = _find_header(rows, data) or _infer_columns(rows, path, data)
    headings = rows[header][1] if header >= 0 else []
    width = max(len(headings), text + 1, label + 1)
    examples = []
    for line, cells in rows[header + 1 :]:
        if cells == headings:
            continue  # Exports that were joined repeat their header.
        if len(cells) > width:
            raise BrdsError(
                f"line {line} of {path} has {len(cells)} cells, not {width}; "
                "put text that holds the separator in double quotes"
            )
        cells = cells + [""] * width
        if not (cells[text] and cells[label]):
            lacking = "label" if cells[text] else "text"
            raise BrdsError(f"line {line} of {path} has no {lacking}; fill it in or delete the row")
        examples.append((cells[text], normal_label(cells[label])))
    return examples
