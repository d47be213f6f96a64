"""A column of times, in any usual spelling, as numbers that can be sorted and subtracted."""

import contextlib
import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from brds.datasets.tables import cells
from brds.support.errors import BrdsError

_DAY = 86_400
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/. ](\d\d?)[-/. ](\d{4}|\d\d)\b(.*)")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?(?: ?([ap])m)?", re.I)
_DIGITS = re.compile(r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?(\d{4}|\d{6})?")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- ](\d{4})", re.IGNORECASE)
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-/m](\d\d?)|(\d\d?)/(\d{4})", re.IGNORECASE)
_MONTH_AND_SHORT_YEAR = re.compile(r"([a-z]{3,9})[- ](\d\d)", re.IGNORECASE)
_SUMMER_TIME = re.compile(r"[A-Z]{1,2}DT|[CEMW]EST|BST")
_NO_DATE = datetime(2000, 1, 1)


class NoTime(ValueError):
    """The cell at `index` is no time."""

    def __init__(self, index: int) -> None:
        self.index = index


def _full_year(year: str) -> int:
    return datetime.strptime(year, "%y").year if len(year) == 2 else int(year)


def _zone(name: str | None, offset: int | None) -> int:
    """Returns a zone's offset. A series keeps to one place, so only summer time matters."""
    return offset if offset is not None else 3600 * bool(_SUMMER_TIME.fullmatch(name or ""))


def _year_first(cell: str, day_first: bool) -> str:
    """Returns a date with its year first, where dateutil would guess at it or fail."""
    if found := _DAY_AND_MONTH.fullmatch(cell):
        day, month = (found[1], found[2]) if day_first else (found[2], found[1])
        if int(month) > 12:
            raise ValueError(cell)
        return f"{_full_year(found[3])}-{month:0>2}-{day:0>2}{found[4]}"
    if found := _QUARTER.fullmatch(cell):
        return f"{found[1] or found[4]}-{3 * int(found[2] or found[3]) - 2:02}-01"
    if found := _YEAR_AND_MONTH.fullmatch(cell):
        return f"{found[1] or found[4]}-{found[2] or found[3]:0>2}-01"
    if found := _MONTH_AND_SHORT_YEAR.fullmatch(cell):
        return f"1 {found[1]} {_full_year(found[2])}"
    if found := _DIGITS.fullmatch(cell):
        return f"{found[1]}{found[2]}{found[3] or '01'}T{found[4] or '00'}"
    return cell


def _seconds(cell: str, day_first: bool) -> float:
    if found := _DURATION.fullmatch(cell):
        days, hours, minutes, seconds = (int(part or 0) for part in found.groups()[:4])
        fraction = float((found[5] or ".0").replace(",", "."))
        if found[5] and not found[4]:  # As in 01:02.5, which has no hours.
            hours, minutes, seconds = 0, hours, minutes
        if found[6]:
            hours = hours % 12 + 12 * (found[6].lower() == "p")
        return days * _DAY + 3600 * hours + 60 * minutes + seconds + fraction
    text = _year_first(cell, day_first)
    try:
        time = datetime.fromisoformat(text)  # Far quicker than dateutil.
    except ValueError:
        if len(re.findall(r"\d+|[a-z]{3,}", text, re.IGNORECASE)) < 2:
            raise  # dateutil would take it for a day of the month, or of the week.
        time = parser.parse(text, default=_NO_DATE, tzinfos=_zone)
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _parsed(column: Sequence[str], day_first: bool) -> np.ndarray:
    times = np.empty(len(column))
    for index, cell in enumerate(column):
        try:
            times[index] = _seconds(cell, day_first)
        except (ValueError, OverflowError) as error:
            raise NoTime(index) from error
    if _DURATION.fullmatch(column[0]) and times.max() < _DAY:  # A clock may pass midnight.
        unwrapped = np.unwrap(times, period=_DAY)
        if (steps := np.diff(unwrapped)).min(initial=0) >= 0 or steps.max() <= 0:
            return unwrapped
    return times


def usual_step(times: np.ndarray) -> float:
    """Returns the median time from one of these to the next."""
    steps = np.diff(np.unique(times))
    return float(np.median(steps)) if steps.size else 1.0


def _is_even(times: np.ndarray) -> bool:
    return bool((np.diff(np.unique(times)) < 1.5 * usual_step(times)).all())


def are_numbers(column: Sequence[str]) -> bool:
    """Returns whether a column's times are plain numbers, and not dates such as 20240131."""
    are_dates = all(map(_DIGITS.fullmatch, column)) and len({len(cell) for cell in column}) == 1
    return not are_dates and 2 * sum(map(cells.is_number, column)) > len(column)


def in_seconds(column: Sequence[str], assume: Collection[str], source: str) -> np.ndarray:
    """Returns dates and times in seconds, or raises `NoTime`.

    01/02/2024 is read in the way that suits the whole column, or failing that, gives even steps.
    """
    example = next(filter(_DAY_AND_MONTH.fullmatch, column), None)
    if example is None or {"day_first", "month_first"} & set(assume):
        return _parsed(column, "day_first" in assume)
    readings, faults = [], []
    for day_first in (True, False):
        try:
            readings.append(_parsed(column, day_first))
        except NoTime as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.index)
    if readings[1:] and (np.diff(readings[0]) != np.diff(readings[1])).any():
        readings = list(filter(_is_even, readings))
        if len(readings) != 1:
            raise BrdsError(
                f"{source} has dates such as {example[:20]!r}, which are ambiguous; give "
                "--assume=day_first or --assume=month_first"
            )
    return readings[0]


def joined(parts: Sequence[str], names: Sequence[str]) -> str:
    """Returns one time from several cells: a date and a time, or a year, a month and so on."""
    given = dict(zip((name.casefold() for name in names), parts, strict=True))
    if "year" in given and parts[1:]:
        with contextlib.suppress(ValueError):
            month = given.get("month") or str(3 * int(given.get("quarter", 1)) - 2)
            clock = (int(given.get(unit, 0)) for unit in ("hour", "minute", "second"))
            return f"{given['year']}-{month:0>2}-{given.get('day', '1'):0>2} " + ":".join(
                f"{count:02}" for count in clock
            )
    if len(parts) == 2 and parts[1].isdecimal():  # A date, and an hour of that day.
        return f"{parts[0]} {parts[1]:0>2}:00"
    return " ".join(parts)
