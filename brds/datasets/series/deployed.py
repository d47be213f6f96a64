"""A new CSV for a model that was trained on a series, read and scaled as that series was."""

import dataclasses
from pathlib import Path

import numpy as np

from brds.configs.data import Data
from brds.datasets.series import timeline
from brds.datasets.series.roles import find_clocks
from brds.datasets.series.scaling import Scaling
from brds.datasets.series.sequences import Sequences
from brds.datasets.series.supervised import open_sheet
from brds.datasets.tables.signal_columns import places_of
from brds.support.errors import BrdsError


def read(path: Path, scaling: Scaling, data: Data) -> Sequences:
    """Returns a table in its own units as the model's inputs.

    Args:
      data: may name the `columns`, where they have other names now, and what to `assume`.
    """
    data = dataclasses.replace(data, gaps=scaling.gaps, assume=data.assume or scaling.assume)
    sheet = open_sheet(path, data)
    places = places_of(data.columns or scaling.columns, sheet.names, sheet.source)
    if len(places) != len(scaling.columns):
        raise BrdsError(
            f"--columns names {len(places)} of {path}, but the model reads "
            f"{', '.join(scaling.columns)}; give one for each"
        )
    if set(scaling.time) <= set(sheet.names):
        data = dataclasses.replace(data, time=scaling.time)
    steps = timeline.Reader(sheet, data, places, None, find_clocks(sheet, data, places)).steps()
    if not len(steps.values):
        raise BrdsError(f"{path} has no row with every input; fill in the missing values")

    def answers(outputs: np.ndarray) -> np.ndarray:
        by_step = scaling.answers(steps.values, outputs)
        return np.where(steps.step_of_row < 0, np.nan, by_step[steps.step_of_row])[:, None]

    return Sequences({"": scaling.apply(steps.values)}, answers=answers)
