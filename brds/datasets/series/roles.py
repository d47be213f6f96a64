"""The role of each column of a series: its time, its target, an input or nothing."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from brds.configs.data import Data
from brds.datasets.series.timeline import class_name
from brds.datasets.tables import cells, time_columns
from brds.datasets.tables.sheet import Sheet
from brds.datasets.tables.signal_columns import listed, places_of
from brds.support.errors import BrdsError

_FEW_VALUES = 12
_LABEL = re.compile(
    r"label|class|categor|state|status|mode\b|regime|activity|fault|type|kind", re.I
)
_TARGET = "--config.data.target"


class Roles(NamedTuple):
    """Columns by their places. A forecast's target is also its first input."""

    target: int
    classifies: bool
    inputs: list[int]
    clocks: list[int]
    left_out: list[int]


def find_clocks(sheet: Sheet, data: Data, taken: Collection[int]) -> list[int]:
    """Returns the columns whose times put the rows in order, or none if they are in order."""
    if "in_order" in data.assume:
        return []
    named = places_of(data.time, sheet.names, sheet.source, "--config.data.time")
    return named or time_columns.find_times(sheet, taken)


def _numeric(sheet: Sheet) -> list[int]:
    """Returns the columns of numbers. One with many bad cells is among them, to be refused."""
    lead = [0] * len(sheet.names)
    every = (row for row in sheet.rows([]) if row.cells)
    for row in itertools.islice(every, 0, None, 1 + len(sheet.lines) // 3000):
        for place, cell in enumerate(row.cells[: len(lead)]):
            lead[place] += 4 if cells.is_number(cell) else -(not cells.is_missing(cell))
    return [place for place, count in enumerate(lead) if count > 0]


def _target(sheet: Sheet, data: Data, numeric: Sequence[int]) -> int:
    if data.target:
        first, *others = places_of([data.target], sheet.names, sheet.source, _TARGET)
    else:
        clocks = [*time_columns.find_counters(sheet, ()), *find_clocks(sheet, data, ())]
        places = [place for place in range(len(sheet.names)) if place not in clocks]
        first, *others = places if set(places) & set(numeric) else (0, 0)
    if others:
        every = listed(sheet.names, range(len(sheet.names)))
        raise BrdsError(f"give {_TARGET}, the one column of {sheet.source} to predict: {every}")
    return first


def _holds_classes(sheet: Sheet, target: int) -> bool:
    """Returns whether a column of numbers holds classes, and asks if they may also be counts."""
    labels, seen = [], set[str]()
    for row in sheet.rows([]):
        if label := class_name(row.cell(target)):
            labels.append(label)
            seen.add(label)
            if len(seen) > _FEW_VALUES and not _LABEL.search(sheet.names[target]):
                return False
    if len(seen) <= _FEW_VALUES and any(map(cells.is_word, seen)):
        return True
    if len(seen) > 100 or not all(label.lstrip("-").isdigit() for label in seen):
        return False
    changes = sum(one != other for one, other in itertools.pairwise(labels))
    if len(seen) <= 2 or _LABEL.search(sheet.names[target]) or 5 * changes < len(labels):
        return True
    raise BrdsError(
        f"column {sheet.label(target)[:30]!r} of {sheet.source} has only {len(seen)} whole "
        "numbers, which may be classes or amounts; give --config.data.predict=classify or =forecast"
    )


def find_roles(sheet: Sheet, data: Data) -> Roles:
    """Returns the roles that `data` gives the columns, and finds those that it leaves unset."""
    numeric = _numeric(sheet)
    target = _target(sheet, data, numeric)
    inputs = list(dict.fromkeys(places_of(data.columns, sheet.names, sheet.source)))
    name = f"column {sheet.label(target)[:30]!r} of {sheet.source}"
    clocks = find_clocks(sheet, data, [target])
    if target in clocks or 2 * sum(cells.is_time(row.cell(target)) for row in sheet.sample) > len(
        sheet.sample
    ):
        raise BrdsError(f"{name} holds the times; give another as {_TARGET}")
    counters = [*time_columns.find_counters(sheet, [target]), *clocks]
    others = [place for place in inputs or numeric if place != target]
    others = others if inputs else [place for place in others if place not in counters]
    if data.predict:
        classifies = data.predict == "classify"
    else:
        classifies = target not in numeric or (bool(others) and _holds_classes(sheet, target))
    if classifies and target in inputs:
        raise BrdsError(f"{name} has the labels, so it cannot be an input; take it from --columns")
    if classifies and not others:
        raise BrdsError(
            f"{name} has labels such as {sheet.sample[0].cell(target)[:20]!r}, and no other column "
            "has numbers to tell them by; add inputs, or give a column of plain numbers to forecast"
        )
    inputs = others if classifies else [target, *others]
    used = {target, *inputs, *clocks}
    left_out = [place for place, name in enumerate(sheet.names) if name and place not in used]
    return Roles(target, classifies, inputs, clocks, left_out)
