"""Which columns of a table are the model's inputs."""

import re
from collections.abc import Sequence

import numpy as np

from brds.datasets.tables import cells
from brds.datasets.tables.rows import Row
from brds.support import progress
from brds.support.errors import BrdsError

_UNIT = r"([ _]?[(\[].*|[ _/](s|ms|us|ns|secs?|seconds|utc))?"
CLOCK = re.compile(rf"(time|time[ _]?stamp|date|date[ _]?time|unnamed: 0){_UNIT}", re.IGNORECASE)
# These may be inputs too, as t is for a temperature, unless their values only rise.
CLOCK_IF_RISING = re.compile(
    rf"(t|ts|n|id|idx|index|row|step|sample|frame|secs?|seconds|ms|millis|.*time.*|zeit){_UNIT}",
    re.IGNORECASE,
)
_LEAST_EVEN_STEPS = 8


def _label(names: Sequence[str], place: int) -> str:
    return repr(names[place][:20]) if names[place] else str(place + 1)


def listed(names: Sequence[str], places: Sequence[int]) -> str:
    """Returns the first few of these columns, for a message."""
    return ", ".join(_label(names, place) for place in places[:8]) + ", ..." * (len(places) > 8)


def places_of(
    wanted: Sequence[str], names: Sequence[str], source: str, flag: str = "--columns"
) -> list[int]:
    """Returns the places of columns that are given by name, by number from 1, or as 2-5."""
    places = []
    for word in map(str.strip, wanted):
        named = [n for n, name in enumerate(names) if name == word] or [
            n for n, name in enumerate(names) if name.casefold() == word.casefold()
        ]
        span = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", word)
        if len(named) == 1:
            places += named
        elif span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(names):
            places += range(int(span[1]) - 1, int(span[2] or span[1]))
        else:
            known = f"{listed(names, range(len(names)))}, or " * any(names)
            raise BrdsError(
                f"{source} has {'several columns' if named else 'no column'} {word[:30]!r}; "
                f"give {flag} from {known}the numbers 1 to {len(names)}"
            )
    return places


def _is_clock(name: str, column: Sequence[str], is_first: bool) -> bool:
    """Returns whether a column holds times or an index, going by its name and values."""
    if CLOCK.fullmatch(name) or 2 * sum(map(cells.is_time, column)) > len(column):
        return True
    numbers = [cells.Spelling().value(cell) for cell in column if cells.is_number(cell)]
    if len(numbers) < 2 or (gaps := np.diff(numbers)).min() < 0 or not gaps.any():
        return False
    is_even = len(gaps) >= _LEAST_EVEN_STEPS and np.ptp(gaps) <= 0.1 * gaps.mean()
    return bool(CLOCK_IF_RISING.fullmatch(name) or (is_first and is_even))


def _by_column(names: Sequence[str], sample: Sequence[Row]) -> list[list[str]]:
    return [[row.cell(place) for row in sample] for place in range(len(names))]


def find_clocks(names: Sequence[str], sample: Sequence[Row]) -> list[int]:
    """Returns the places of the columns that only say when each step was, or count the steps."""
    columns = _by_column(names, sample)
    used = [n for n, name in enumerate(names) if name or any(columns[n])]
    has_index = any(names) and not names[0]
    return [
        n
        for n in used
        if used[1:] and ((n == 0 and has_index) or _is_clock(names[n], columns[n], n == used[0]))
    ]


def find_inputs(
    names: Sequence[str], sample: Sequence[Row], width: int | None, source: str
) -> list[int]:
    """Returns the places of all columns but empty ones, an index, times and remarks."""
    columns, clocks = _by_column(names, sample), find_clocks(names, sample)
    inputs = [n for n, name in enumerate(names) if (name or any(columns[n])) and n not in clocks]
    remarks = [
        n
        for n in inputs
        if not any(map(cells.is_number, columns[n])) and (width or any(columns[n]))
    ]
    if remarks == inputs or width not in (None, len(inputs) - len(remarks)):
        remarks = []  # Then they are inputs whose numbers are missing.
    inputs = [n for n in inputs if n not in remarks]
    causes = [
        f"column {listed(names, places)} {cause}"
        for places, cause in [(clocks, "only counts time or steps"), (remarks, "has no numbers")]
        if places
    ]
    if not inputs or width not in (None, len(inputs)):
        found = f"{len(inputs)} feature{'s' * (len(inputs) != 1)}"
        found += f" (column {listed(names, inputs)})" * bool(inputs)
        found += "".join(f", since {cause}" for cause in causes)
        wanted = f", but the model takes {width} input{'s' * (width != 1)}" * bool(width)
        raise BrdsError(
            f"{source} has {found}{wanted}; name the columns that it reads, in their order, "
            "with --columns"
        )
    if causes:
        progress.note(f"Left out of {source}: {', and '.join(causes)}. --columns chooses others.")
    return inputs
