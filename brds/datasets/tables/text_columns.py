"""Which columns of a CSV hold the text and the label, and where its header is."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from brds.configs.data import Data
from brds.datasets.tables.rows import Row
from brds.support.errors import BrdsError

_HEADINGS = {
    "text": ("text", "review", "sentence", "comment", "content", "message", "body", "tweet"),
    "label": ("label", "sentiment", "class", "category", "target", "polarity"),
}
_ALSO_LABELS = "rating", "stars", "score", "overall", "emotion", "topic"
_NUMBERINGS = "", "id", "idx", "index"
_HEADER_ROWS = 20  # Titles and notes may stand above the header.


class Columns(NamedTuple):
    first_row: int  # Of the data.
    headings: list[str]  # Empty if there is no header.
    text: int
    label: int | None  # None in a test set that keeps its labels secret.

    def name(self, column: int) -> str:
        """Returns a column's heading, or "column N" if it has none."""
        return "".join(self.headings[column : column + 1])[:40] or f"column {column + 1}"

    def label_candidates(self) -> list[str]:
        """Returns the name of the chosen column of labels, then of others that are named like one.

        It is empty where there is no doubt: with no such column, or one that is named "label".
        """
        names = list(map(_heading, self.headings))
        if self.label is None or names[self.label :][:1] == ["label"]:
            return []
        likely = *_HEADINGS["label"], *_ALSO_LABELS
        others = [n for n, name in enumerate(names) if name in likely and n != self.label]
        return [self.name(n) for n in (self.label, *others)]


def _heading(cell: str) -> str:
    return re.sub(r"[\W_]+", " ", cell).strip().casefold()


def normal_label(cell: str) -> str:
    """Returns a label in one spelling: "Pos." becomes pos, and "1.0" and "1,00" become 1."""
    cell = " ".join(unicodedata.normalize("NFKC", cell).split()).casefold()
    cell = cell.replace("\u2212", "-").removesuffix(".")
    whole = re.fullmatch(r"'?([+-]?\d{1,15})([.,]0*)?", cell)
    if re.fullmatch(r"[+-]?\d(\.\d+)?e[+-]\d\d", cell) and float(cell).is_integer():
        return str(int(float(cell)))  # As numpy.savetxt writes it.
    return str(int(whole[1])) if whole else cell


def _given(rows: Sequence[Row], data: Data) -> dict[str, str | int | None]:
    """Returns the user's text and label columns, each as a name, an index from 0 or None.

    A number is a name only where the file's headings are 0, 1 and so on, as pandas writes them.
    """
    first = [cell for cell in rows[0].cells if cell] if rows else []
    is_numbered = len(first) > 1 and first == list(map(str, range(len(first))))

    def meant(name: str | None) -> str | int | None:
        return (
            int(name) - 1 if name and re.fullmatch("[0-9]{1,6}", name) and not is_numbered else name
        )

    return {"text": meant(data.text_column), "label": meant(data.label_column)}


def by_headings(rows: Sequence[Row], data: Data) -> Columns | None:
    """Returns the columns that a header names as text and label, or None if no row does."""
    given = _given(rows, data)

    def places(role: str, headings: list[str]) -> list[int]:
        if isinstance(name := given[role], int):
            return [name] * (0 <= name < len(headings))
        return [
            headings.index(n)
            for n in ([_heading(name)] if name else _HEADINGS[role])
            if n in headings
        ]

    if all(isinstance(name, int) for name in given.values()):
        return None
    for number, row in enumerate(rows[:_HEADER_ROWS]):
        text, label = (places(role, list(map(_heading, row.cells))) for role in given)
        if text and label and text[0] != label[0]:
            return Columns(number + 1, row.cells, text[0], label[0])
    return None


def without_labels(rows: Sequence[Row], data: Data) -> Columns | None:
    """Returns the columns of a table whose header names only a text and an index, or else None."""
    wanted = [_heading(data.text_column)] if data.text_column else _HEADINGS["text"]
    for number, row in enumerate(rows[:_HEADER_ROWS]):
        named = [n for n, cell in enumerate(row.cells) if _heading(cell) not in _NUMBERINGS]
        if len(named) == 1 and _heading(row.cells[named[0]]) in wanted:
            return Columns(number + 1, row.cells, named[0], None)
    return None


def _unclear(rows: Sequence[Row], used: Sequence[int], source: str) -> BrdsError:
    cells = next((row.cells for row in rows if len(row.cells) > max(used, default=0)), [])
    choices = ", ".join(f"{n}: {cell[:20]!r}" for n, cell in enumerate(cells[:12], 1))
    return BrdsError(
        f"cannot tell the text and label among the columns of {source} ({choices}); give their "
        "names, or numbers from 1, as --config.data.text_column and --config.data.label_column"
    )


def by_contents(rows: Sequence[Row], data: Data, source: str) -> Columns:
    """Returns the columns that the user numbered, or else tells two columns apart by contents.

    Of exactly two columns, the one with fewer distinct values holds the labels.
    """
    filled = Counter(n for row in rows for n, cell in enumerate(row.cells) if cell)
    used = sorted(n for n, count in filled.items() if count > len(rows) / 2)

    def values(column: int) -> Counter[str]:
        return Counter(normal_label(row.cells[column]) for row in rows if row.cells[column:])

    text, label = _given(rows, data).values()
    if len(used) == 2 and not (isinstance(text, str) or isinstance(label, str)):
        free = sorted(set(used) - {text, label}, key=lambda column: len(values(column)))
        label = free[0] if label is None else label
        text = free[-1] if text is None else text
    if not (
        isinstance(text, int) and isinstance(label, int) and len({text, label} & {*filled}) == 2
    ):
        raise _unclear(rows, used, source)
    labels, first, headings = values(label), 0, list[str]()
    for row in rows[:_HEADER_ROWS]:
        is_whole = bool(row.cell(text) and row.cell(label))
        if is_whole and (headings or labels[normal_label(row.cells[label])] > 1):
            break
        first, headings = first + 1, row.cells * is_whole
    return Columns(first, headings, text, label)
