"""A table's rows as evenly spaced steps, oldest first. None is dropped or added without a word."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from brds.configs.data import Data
from brds.datasets.tables import cells, times
from brds.datasets.tables.rows import Row
from brds.datasets.tables.sheet import Sheet, is_blank
from brds.support.errors import BrdsError

MAX_VALUES = 20_000_000
_NO_LABEL = re.compile(r"|nan|<?n/?a>?|null|#.*[!?]|#n/a", re.IGNORECASE)  # "none" may be a class.
_GAPS = "--config.data.gaps=fill to hold the last value, or =close to join up what is there"
_LARGEST = 1e100  # So that squares can be summed.


class Steps(NamedTuple):
    """The chosen columns at each step."""

    values: np.ndarray  # (time, columns), in float64. A label is its place in `classes`.
    is_known: np.ndarray  # The same shape; False where a value was filled in.
    classes: list[str]
    step_of_row: np.ndarray  # For each row of the file, in its order; -1 if it was left out.
    notes: list[str]


def class_name(cell: str) -> str | None:
    """Returns a label in one spelling, so that 1.0 is 1 and On is on; None if there is none."""
    if cells.is_number(cell):
        return f"{cells.Spelling().value(cell):.15g}"
    return None if _NO_LABEL.fullmatch(cell) else cell.casefold().rstrip(".") or None


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Reader:
    """Reads some columns of a table, in order of time.

    Args:
      numeric: the places of the columns of numbers.
      label: the place of a column of classes, which comes after those.
      clocks: the places of the columns that give a row's time; with none, rows are in order.
    """

    def __init__(
        self,
        sheet: Sheet,
        data: Data,
        numeric: Sequence[int],
        label: int | None,
        clocks: Sequence[int],
    ) -> None:
        self._sheet, self._data, self._notes = sheet, data, list[str]()
        self._numeric, self._label, self._clocks = numeric, label, clocks
        self._places = [*numeric, *([] if label is None else [label])]
        if len(sheet.lines) * len(self._places) > MAX_VALUES:
            raise BrdsError(
                f"{sheet.source} has over {MAX_VALUES:,} values; give fewer rows, or --columns"
            )
        wanted, self._lines = {*self._places, *clocks}, list[int]()
        self._cells: dict[int, list[str]] = {place: [] for place in wanted}
        for row in self._rows():
            self._lines.append(row.line)
            for place, column in self._cells.items():
                column.append(row.cell(place))

    def _rows(self) -> Iterator[Row]:
        """Yields the rows. Where no time would show the gap, an empty one is a missing step."""
        sheet, empty = self._sheet, list[Row]()
        empties_count = not self._clocks and "spacing" not in self._data.assume
        for row in sheet.rows(self._numeric):
            if len(row.cells) > len(sheet.names):
                raise sheet.too_wide(row)
            if row.cells:
                yield from (*empty, row)
                empty = []
            elif empties_count and (sheet.blanks_count or not is_blank(row)):
                empty.append(row)

    def _where(self, index: int) -> str:
        return f"line {self._lines[index]} of {self._sheet.source}"

    def _numbers(self, places: Sequence[int]) -> np.ndarray:
        """Returns these columns as (rows, columns), with NaN for what is missing."""
        by_row = zip(*(self._cells[place] for place in places), strict=True)
        numbered = zip(self._lines, map(list, by_row), strict=True)
        spelling = cells.find_spelling(numbered, self._data.assume, self._sheet.source)
        numbers = np.full((len(self._lines), len(places)), np.nan)
        for column, place in enumerate(places):
            for index, cell in enumerate(self._cells[place]):
                if cells.is_number(cell) and abs(number := spelling.value(cell)) < _LARGEST:
                    numbers[index, column] = number
                elif not cells.is_missing(cell):
                    raise BrdsError(
                        f"{self._where(index)} has {cell[:20]!r} in column "
                        f"{self._sheet.label(place)[:30]!r}, which is no usable number; mend or "
                        "delete that line"
                    )
        return numbers

    def _times(self) -> tuple[np.ndarray, list[str]]:
        """Returns each row's time as a number, and as it is written."""
        names = [self._sheet.names[place] for place in self._clocks]
        by_row = zip(*(self._cells[place] for place in self._clocks), strict=True)
        written = [times.joined(parts, names) for parts in by_row]
        try:
            if self._clocks[1:] or not times.are_numbers(written):
                return times.in_seconds(written, self._data.assume, self._sheet.source), written
            if np.isnan(numbers := self._numbers(self._clocks)[:, 0]).any():
                raise times.NoTime(int(np.isnan(numbers).argmax()))
            return numbers, written
        except times.NoTime as fault:
            raise BrdsError(
                f"{self._where(fault.index)} has {written[fault.index][:30]!r} in place of its "
                "time; mend or delete that line, or give --assume=in_order if the rows are even "
                "steps, oldest first"
            ) from fault

    def _values(self) -> tuple[np.ndarray, list[str]]:
        numbers = self._numbers(self._numeric)
        if self._label is None:
            return numbers, []
        labels = list(map(class_name, self._cells[self._label]))
        classes = sorted(
            set(filter(None, labels)), key=lambda name: (len(name) * name.isdigit(), name)
        )
        places: dict[str | None, float] = {name: n for n, name in enumerate(classes)}
        return np.column_stack([numbers, [places.get(name, np.nan) for name in labels]]), classes

    def _in_order(self, values: np.ndarray, when: np.ndarray, written: list[str]) -> np.ndarray:
        """Returns the rows' indices, oldest first, without those that repeat another."""
        order = np.argsort(when, kind="stable")
        if (steps := np.diff(when)).min(initial=0) < 0:
            self._notes.append(
                f"the rows were {'sorted by time' if steps.max() > 0 else 'reversed'}"
            )
        repeats = np.flatnonzero(np.diff(when[order]) == 0)
        for first, second in zip(order[repeats], order[repeats + 1], strict=True):
            if not np.array_equal(values[first], values[second], equal_nan=True):
                raise BrdsError(
                    f"{self._where(second)} has the time {written[second][:30]!r} of line "
                    f"{self._lines[first]}, with other values; keep one series with one row for "
                    "each time, or give --assume=in_order if the rows are even steps, oldest first"
                )
        if repeats.size:
            self._notes.append(f"{_counted(repeats.size, 'repeated row')} left out")
        return np.delete(order, repeats + 1)

    def _step_numbers(self, order: np.ndarray, when: np.ndarray, written: list[str]) -> np.ndarray:
        """Returns the step of each row of `order`, which leaves room for gaps that are filled."""
        spans = np.diff(when[order]) / times.usual_step(when)
        strides = np.floor(spans + 0.5).astype(np.int64)  # Months vary, and clocks jitter.
        uneven = np.flatnonzero(strides < 1 if self._data.gaps else strides != 1)
        if self._data.gaps == "close":
            if joins := int((strides != 1).sum()):
                self._notes.append(f"{_counted(joins, 'uneven step')} taken as even")
            return np.arange(len(order))
        if uneven.size:
            before, after = order[uneven[0] : uneven[0] + 2]
            fix = _GAPS if strides.min() else "--config.data.gaps=close to take them as even"
            raise BrdsError(
                f"{self._where(after)} has the time {written[after][:30]!r}, which is "
                f"{spans[uneven[0]]:.3g} usual steps after {written[before][:30]!r}, so the series "
                f"has a gap or uneven steps; give {fix}"
            )
        if strides.sum() > 2 * len(order):
            raise BrdsError(
                f"filling the gaps of {self._sheet.source} would make up most of its steps; give "
                "--config.data.gaps=close, or a part with fewer gaps"
            )
        if added := int(strides.sum()) - len(strides):
            self._notes.append(f"{_counted(added, 'missing step')} filled in")
        return np.concatenate([[0], np.cumsum(strides)])

    def _require_whole(self, values: np.ndarray) -> None:
        if np.isnan(values).any() and not self._data.gaps:
            index, column = np.argwhere(np.isnan(values))[0].tolist()
            raise BrdsError(
                f"{self._where(index)} has a missing value in column "
                f"{self._sheet.label(self._places[column])[:30]!r}; fill it in, or give {_GAPS}"
            )

    def steps(self) -> Steps:
        """Returns the steps. A value is filled in only from the past."""
        timed = self._times() if self._clocks else None
        values, classes = self._values()
        self._require_whole(values)
        order = self._in_order(values, *timed) if timed else np.arange(len(values))
        numbers = self._step_numbers(order, *timed) if timed else order
        spread = np.full((numbers[-1] + 1, values.shape[1]), np.nan)
        spread[numbers] = values[order]
        is_known = ~np.isnan(spread)
        latest = np.maximum.accumulate(np.where(is_known, np.arange(len(spread))[:, None], -1))
        is_kept = (is_known if self._data.gaps == "close" else latest >= 0).all(1)
        if dropped := int((~is_kept).sum()):
            self._notes.append(f"{_counted(dropped, 'row')} with missing values left out")
        if filled := int((~is_known[numbers][is_kept[numbers]]).sum()):
            self._notes.append(f"{_counted(filled, 'missing value')} filled in")
        step_of_row = np.full(len(values), -1)
        step_of_row[order] = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[numbers]
        held = np.take_along_axis(spread, latest, 0)
        return Steps(held[is_kept], is_known[is_kept], classes, step_of_row, self._notes)
