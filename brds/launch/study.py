"""A study: the points to run, as a Python file gives them."""

import dataclasses
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from brds.support.errors import BrdsError

MAX_POINTS = 10_000

Fields = Mapping[str, Any]  # Config fields by their dotted names, as {"hw.bits": 8}.


def _require_few(count: int) -> None:
    if count > MAX_POINTS:
        raise BrdsError(f"the grid has over {MAX_POINTS:,} points; launch it in parts")


def grid(axes: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """Returns a point for every combination of the axes' values.

    Args:
      axes: the values of each config field, as {"hw.bits": [8, 16], "seed": range(3)}.
    """
    for name, values in axes.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise BrdsError(f"the axis {name} is one value; give a list, as [{values!r}]")
    points = list(itertools.islice(itertools.product(*axes.values()), MAX_POINTS + 1))
    _require_few(len(points))
    return [dict(zip(axes, values, strict=True)) for values in points]


@dataclasses.dataclass(frozen=True)
class Study:
    """What a study file's `get_study()` returns.

    Attributes:
      config: a preset's name or a config file, which every point starts from.
      points: the fields that set each run apart. A dict gives them names for the table.
      fields: those that all points share.
      seeds: each point is run with each of these, unless it sets its own.
      hardware: if False, a point stops after the search, unless it sets a field of `hw`.
      folder: where its workdirs go within `--root`. Studies in one folder share equal runs.
    """

    config: str | os.PathLike[str]
    points: Sequence[Fields] | Mapping[str, Fields]
    fields: Fields = dataclasses.field(default_factory=dict)
    seeds: Sequence[int] = ()
    hardware: bool = True
    folder: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.config, str | os.PathLike):
            raise BrdsError("a study's config must be a preset's name or a file's path")
        points = list(self.points.values()) if isinstance(self.points, Mapping) else self.points
        are_dicts = isinstance(points, Sequence) and all(
            isinstance(fields, Mapping) for fields in (*points, self.fields)
        )
        if not (are_dicts and points):
            raise BrdsError(
                "a study needs a list of points, each a dict of config fields; grid() makes one"
            )
        _require_few(len(points))
        if not isinstance(self.seeds, Sequence):
            raise BrdsError("a study's seeds must be a list, such as [0, 1, 2] or range(3)")
