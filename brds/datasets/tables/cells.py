"""What one cell holds: a number in any country's spelling, a time, a word or nothing."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from brds.support.errors import BrdsError

_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,' ])\d{3}((?P=mark)\d{3})*([.,]\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # One and a bit, or over a thousand.
_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity)|<?n\.?/?a\.?>?|nat|null|none|nil|missing|\\n|[-?.*\u2013\u2014]{1,2}"
    r"|#[\w/]+[!?]|#n/?[av]|#+",
    re.IGNORECASE,
)
_DATE = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d\d(\d\d)?"
    r"|[a-z]{3,9}[-. ]+\d\d?(, |[- ])\d{4}|\d{4}([-/m]\d\d?|[- ]?q[1-4]|-w\d\d)|\d\d?/\d{4}"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]\d\d(\d\d)?|q[1-4][- ]\d{4})"
)
_CLOCK = r"\d+:\d\d(:\d\d)?([.,:]\d+)?( ?[ap]m)?( ?(z|[a-z]{3,4}))?( ?[-+]\d\d(:?\d\d)?)?"
_TIME = re.compile(rf"{_DATE}|({_DATE}[ t,]+|\d+ days? )?{_CLOCK}", re.IGNORECASE)


def is_number(cell: str) -> bool:
    """Returns whether the cell is a number, with either decimal mark."""
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_time(cell: str) -> bool:
    """Returns whether the cell is a date or a time of day."""
    return bool(_TIME.fullmatch(cell)) and not is_number(cell)


def is_value(cell: str) -> bool:
    """Returns whether the cell is a number or a time."""
    return is_number(cell) or is_time(cell)


def is_missing(cell: str) -> bool:
    """Returns whether the cell is empty, or says that it has no value."""
    return bool(_MISSING.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Returns whether the cell is text, such as a column's name."""
    return not (is_value(cell) or is_missing(cell))


class Spelling(NamedTuple):
    """How one table writes its numbers."""

    thousands: str = ""  # The marks that do not start a fraction in 1,234 and 1.234.

    def value(self, cell: str) -> float:
        """Returns the cell's number, or raises ValueError."""
        if either := _EITHER.fullmatch(cell):
            cell = cell.replace(either[1], "") if either[1] in self.thousands else cell
        elif grouped := _GROUPED.fullmatch(cell):
            cell = cell.replace(grouped["mark"], "")
        return float(cell.replace(",", "."))


def find_spelling(
    rows: Iterable[tuple[int, list[str]]], assume: Collection[str], source: str
) -> Spelling:
    """Returns what 1,234 and 1.234 mean, as the table's other numbers or the user say."""
    doubtful, decimal, grouping = dict[str, tuple[int, str]](), set[str](), set[str]()
    for line, cells in rows:
        for cell in cells:
            if either := _EITHER.fullmatch(cell):
                doubtful.setdefault(either[1], (line, cell))
            elif grouped := _GROUPED.fullmatch(cell):
                grouping.add(grouped["mark"])
                decimal.update(set(cell) & set(".,") - {grouped["mark"]})
            elif _PLAIN.fullmatch(cell):
                decimal.update(mark for mark in ".," if mark in cell)
    if "decimal_point" in assume:
        return Spelling(",")
    if "decimal_comma" in assume:
        return Spelling("" if "." in decimal else ".")
    if "," not in decimal:
        decimal.add(".")
    for mark, (line, cell) in sorted(doubtful.items()):
        if (mark in decimal) == (mark in grouping):
            whole, fraction = cell.replace(mark, ""), cell.replace(",", ".")
            as_point, as_comma = (whole, fraction) if mark == "," else (fraction, whole)
            raise BrdsError(
                f"line {line} of {source} has {cell!r}, which is ambiguous; give "
                f"--assume=decimal_point if it is {as_point}, or --assume=decimal_comma if it is "
                f"{as_comma}"
            )
    return Spelling("".join(grouping))
