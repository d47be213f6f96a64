"""Which columns of a series say when each row was."""

import re
from collections.abc import Collection

import numpy as np

from brds.datasets.tables import cells
from brds.datasets.tables.sheet import Sheet
from brds.datasets.tables.signal_columns import CLOCK, CLOCK_IF_RISING, find_clocks

_CALENDAR = ("year", "quarter", "month", "day", "hour", "minute", "second")
_PERIOD = re.compile(rf"{'|'.join(_CALENDAR)}|week|period|epoch|unix.*|ds|.*date.*|datum", re.I)
_ROW_NUMBER = re.compile(r"|unnamed: 0|n|no|id|idx|index|row", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d+:\d\d.*")


def _column(sheet: Sheet, place: int) -> list[str]:
    return [row.cell(place) for row in sheet.sample]


def _holds_times(sheet: Sheet, place: int) -> bool:
    return 2 * sum(map(cells.is_time, _column(sheet, place))) > len(sheet.sample)


def _counts_time(sheet: Sheet, place: int) -> bool:
    """Returns whether numbers under a name such as t or year are times, in any order of rows."""
    name, column = sheet.names[place], _column(sheet, place)
    if not (CLOCK_IF_RISING.fullmatch(name) or _PERIOD.fullmatch(name)):
        return False
    numbers = np.array([cells.Spelling().value(cell) for cell in column if cells.is_number(cell)])
    steps, gaps = np.diff(numbers), np.diff(np.unique(numbers))
    if 2 * len(gaps) < len(column):
        return False
    is_monotone = max((steps >= 0).mean(), (steps <= 0).mean()) > 0.95
    # Shuffled times are each there once, and a whole number of steps apart.
    is_on_a_grid = np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), atol=1e-3)
    is_distinct = len(gaps) + 1 >= 0.99 * len(numbers)
    is_shuffled = is_distinct and is_on_a_grid and np.median(gaps) < 1.5 * gaps.min()
    is_sample = len(sheet.lines) > 2 * len(column) and is_distinct and place == 0
    return bool(is_monotone or is_shuffled or (is_sample and is_on_a_grid))


def find_counters(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Returns the columns that hold times or number the rows, other than those `taken`."""
    rising = find_clocks(sheet.names, sheet.sample)
    return [
        place
        for place in range(len(sheet.names))
        if place not in taken and (place in rising or _counts_time(sheet, place))
    ]


def find_times(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Returns the columns that together give a row's time, or none if the table has no times."""
    names, counters = [name.casefold() for name in sheet.names], find_counters(sheet, taken)
    spelt = [place for place in counters if _holds_times(sheet, place)]
    clocks = [place for place in spelt if _TIME_OF_DAY.fullmatch(sheet.sample[0].cell(place))]
    if dates := [place for place in spelt if place not in clocks]:
        days = _column(sheet, dates[0])
        hours = [place for place, name in enumerate(names) if name in ("hour", "hr")]
        needs_more = ":" not in days[0] and (clocks or 2 * len(set(days)) < len(days))
        return dates[:1] + (clocks or hours)[:1] if needs_more else dates[:1]
    if "year" in names and {"quarter", "month"} & set(names):
        return [names.index(unit) for unit in _CALENDAR if unit in names]
    if clocks:  # Their date may be a number, as 20240131 is.
        return [place for place in counters if "date" in names[place]][:1] + clocks[:1]

    def doubt(place: int) -> tuple[bool, bool]:
        return bool(_ROW_NUMBER.fullmatch(names[place])), not CLOCK.fullmatch(names[place])

    return sorted(counters, key=doubt)[:1]
