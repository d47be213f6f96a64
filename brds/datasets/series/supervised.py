"""A CSV of a time series as scaled inputs and targets, split in order of time."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from brds.configs.data import Data
from brds.datasets.decoding import read_text
from brds.datasets.series import scaling, timeline
from brds.datasets.series.roles import Roles, find_roles
from brds.datasets.series.scaling import Scaling
from brds.datasets.splits import SPLITS
from brds.datasets.tables.sheet import Sheet
from brds.support.errors import BrdsError

MIN_TRAINING, MIN_HELD_OUT, MAX_CLASSES = 40, 5, 100


class Series(NamedTuple):
    """The answer at each step may depend on the inputs up to that step, and on no later ones."""

    x: np.ndarray  # (time, X)
    y: np.ndarray  # Each step's class, or the scaled change of the target from it to the horizon.
    is_scored: np.ndarray  # False where the answer was not in the file.
    splits: dict[str, range]  # The steps whose answers lie in each part.
    scaling: Scaling
    facts: dict[str, Any]


def _splits(is_scored: np.ndarray, ahead: int, holdout: float, source: str) -> dict[str, range]:
    """Returns each split's steps. An answer is `ahead` rows on, and that row decides the split."""
    rows = len(is_scored) + ahead
    held = round(holdout * rows)
    edges = [0, *(max(0, rows - parts * held - ahead) for parts in (2, 1, 0))]
    splits = dict(zip(SPLITS, itertools.starmap(range, itertools.pairwise(edges)), strict=True))
    for split, steps in splits.items():
        least = MIN_TRAINING if split == "train" else MIN_HELD_OUT
        if (count := is_scored[steps].sum()) < least:
            raise BrdsError(
                f"{source} is too short: its {split} part has {count} steps with an answer, and "
                f"needs {least}; give more rows, or change --config.data.holdout or horizon"
            )
    return splits


def _gives_away(column: np.ndarray, target: np.ndarray, horizon: int | None) -> bool:
    """Returns whether an input is the label by another name, or a later value of the target."""
    if horizon is None:
        pairs = len(np.unique(np.column_stack([column, target]), axis=0))
        return 1 < pairs == len(np.unique(column)) == len(np.unique(target))
    is_copy = [
        np.array_equal(column[: len(column) - n], target[n:])
        for n in range(min(horizon + 25, len(column) // 2))
    ]
    return any(is_copy[1:]) and not is_copy[0]


def _require_classes(
    labels: np.ndarray, classes: Sequence[str], training: range, name: str
) -> None:
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise BrdsError(
            f"{name} has {len(classes):,} different labels, such as {classes[0][:20]!r}; give 2 to "
            f"{MAX_CLASSES} classes, or plain numbers to forecast"
        )
    if unseen := sorted(set(labels) - set(labels[training])):
        raise BrdsError(
            f"{name} has the class {classes[unseen[0]][:20]!r} only after the training part, which "
            f"is the oldest {len(training):,} steps; give a series in which every class comes early"
        )


def _facts(series: Series, classes: Sequence[str]) -> dict[str, Any]:
    """Returns the sizes, and the scores of the answer that needs no model."""
    answers = {
        split: series.y[steps][series.is_scored[steps]] for split, steps in series.splits.items()
    }
    facts: dict[str, Any] = {"splits": {split: len(own) for split, own in answers.items()}}
    if forecast := series.scaling.forecast:
        changes = {s: forecast.offset + forecast.scale * own for s, own in answers.items()}
        name, scores = "last value", {s: np.sqrt(np.mean(own**2)) for s, own in changes.items()}
    else:
        counts = np.bincount(answers["train"], minlength=len(classes))
        facts["classes"] = dict(zip(classes, counts.tolist(), strict=True))
        name = "commonest class"
        scores = {split: np.mean(own == counts.argmax()) for split, own in answers.items()}
    return facts | {"naive": {"name": name} | {s: float(scores[s]) for s in SPLITS[1:]}}


def _usable_inputs(sheet: Sheet, roles: Roles, data: Data, training: np.ndarray) -> list[int]:
    """Returns the numbers of the inputs that vary, and refuses one that gives the answer away."""
    target, source = training[:, -1 if roles.classifies else 0], sheet.source
    usable = [n for n in range(len(roles.inputs)) if np.ptp(training[:, n])]
    if not usable or not (roles.classifies or usable[0] == 0):
        raise BrdsError(
            f"column {sheet.label(roles.inputs[0])[:30]!r} of {source} never changes in the "
            "training part, so there is nothing to learn from; give other columns"
        )
    how = "by another name" if roles.classifies else "of a later row"
    for n in usable if not data.columns else ():
        horizon = None if roles.classifies else data.horizon
        if roles.inputs[n] != roles.target and _gives_away(training[:, n], target, horizon):
            raise BrdsError(
                f"column {sheet.label(roles.inputs[n])[:30]!r} of {source} gives the answer away, "
                f"since it is the target {how}; choose the inputs with --columns"
            )
    return usable


def open_sheet(path: Path, data: Data) -> Sheet:
    """Reads the table in a file."""
    if path.is_dir():
        raise BrdsError(f"{path} is a folder; give one CSV, with a row for each step")
    return Sheet(read_text(path, data.encoding), None, data, path)


def read_series(data: Data) -> Series:
    """Reads `data.path`. Only its training part decides the inputs and their scaling."""
    if not data.path:
        raise BrdsError("give --config.data.path=FILE.csv, a table with a row for each step")
    sheet = open_sheet(Path(data.path), data)
    roles = find_roles(sheet, data)
    if roles.classifies and data.horizon != 1:
        raise BrdsError("a classifier labels the present step; leave out --config.data.horizon")
    label, ahead = (roles.target, 0) if roles.classifies else (None, data.horizon)
    steps = timeline.Reader(sheet, data, roles.inputs, label, roles.clocks).steps()
    column = -1 if roles.classifies else 0
    target, is_scored = steps.values[:, column], steps.is_known[ahead:, column]
    splits = _splits(is_scored, ahead, data.holdout, sheet.source)
    training = steps.values[: splits["train"].stop + ahead]
    if roles.classifies:
        name = f"column {sheet.label(roles.target)[:30]!r} of {sheet.source}"
        _require_classes(target.astype(int), steps.classes, splits["train"], name)
    usable = _usable_inputs(sheet, roles, data, training)
    columns = [sheet.label(roles.inputs[n]) for n in usable]
    scaled = Scaling(
        target=sheet.label(roles.target),
        inputs=scaling.fit_inputs(training[:, usable], columns, not roles.classifies),
        forecast=None if roles.classifies else scaling.fit_forecast(training[:, 0], ahead),
        classes=tuple(steps.classes),
        time=tuple(map(sheet.label, roles.clocks)),
        gaps=data.gaps,
        assume=data.assume,
    )
    x = scaled.apply(steps.values[:, usable])[: len(is_scored)]
    if forecast := scaled.forecast:
        y = (target[ahead:] - target[:-ahead] - forecast.offset) / forecast.scale
    else:
        y = target.astype(np.int32)
    digest = hashlib.sha256(json.dumps(steps.classes).encode())
    for part in (steps.values[:, [*usable, column]], is_scored):
        digest.update(part.tobytes())
    constant = [place for n, place in enumerate(roles.inputs) if n not in usable]
    series = Series(x, y, is_scored, splits, scaled, {})
    facts = {
        "source": Path(data.path).name,
        **_facts(series, steps.classes),
        "scaling": scaled.as_json(),
        "left_out": list(map(sheet.label, sorted(roles.left_out + constant))),
        "notes": steps.notes,
        "sha256": digest.hexdigest(),
    }
    return series._replace(facts=facts)
