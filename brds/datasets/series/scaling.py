"""From a series' own units to the model's and back, as `series.json` records it."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from brds.results.records import record, to_plain

FILE, FORMAT = "series.json", 1
_BLOCKS, _MOST_DRIFT = 4, 0.3


@record
class Input:
    """One of the LSTM's inputs: (v - offset) / scale.

    v is the column's value, or its change since the step before, which is 0 at the first step.
    """

    column: str
    of: Literal["value", "change"]
    offset: float
    scale: float


@record
class Forecast:
    """The target `horizon` steps on is its value now, plus offset, plus scale times the output."""

    horizon: int
    offset: float
    scale: float


@record
class Scaling:
    """All that a host must do before the model and after it."""

    target: str
    inputs: tuple[Input, ...]
    forecast: Forecast | None
    classes: tuple[str, ...]  # In the order of a classifier's outputs.
    # How the file was read, so that another like it can be.
    time: tuple[str, ...]
    gaps: str | None
    assume: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        """The columns that the inputs are made from. A forecast's target is the first."""
        return list(dict.fromkeys(entry.column for entry in self.inputs))

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Returns the LSTM's (time, X) inputs, from the values of `columns` at each step."""
        by_name = dict(zip(self.columns, values.T, strict=True))
        scaled = [(_signal(by_name[e.column], e.of) - e.offset) / e.scale for e in self.inputs]
        return np.stack(scaled, 1).astype(np.float32)

    def answers(self, values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Returns each step's forecast in the target's units, or else the number of its class."""
        if self.forecast is None:
            return outputs.argmax(1)
        return (
            values[:, 0] + self.forecast.offset + self.forecast.scale * outputs[:, 0].astype(float)
        )

    def as_json(self) -> dict[str, Any]:
        """Returns the contents of the file."""
        return {"format": FORMAT, **to_plain(self)}


def _signal(values: np.ndarray, of: str) -> np.ndarray:
    return values if of == "value" else np.diff(values, prepend=values[0])


def _spread(values: np.ndarray) -> dict[str, float]:
    """Returns the offset and scale that standardise values, even if they are all the same."""
    mean, deviation = float(values.mean()), float(values.std())
    return {
        "offset": mean,
        "scale": deviation if deviation > 1e-9 * abs(mean) else abs(mean) or 1.0,
    }


def _drifts(values: np.ndarray) -> bool:
    """Returns whether a column's level wanders, so that later values would leave its range."""
    means = [block.mean() for block in np.array_split(values, _BLOCKS)]
    return bool(np.var(means) > _MOST_DRIFT * values.var())


def fit_inputs(training: np.ndarray, columns: Sequence[str], forecasts: bool) -> tuple[Input, ...]:
    """Returns the inputs for these (time, columns) values of the training part.

    A classifier reads values. A forecast reads its target's change, and each column's value, or
    its change if the value drifts.
    """
    inputs = []
    for number, (column, values) in enumerate(zip(columns, training.T, strict=True)):
        drifts = forecasts and _drifts(values)
        reads: dict[Any, bool] = {
            "value": not drifts,
            "change": drifts or (forecasts and not number),
        }
        inputs += [
            Input(column=column, of=of, **_spread(_signal(values, of)))
            for of, is_read in reads.items()
            if is_read
        ]
    return tuple(inputs)


def fit_forecast(training: np.ndarray, horizon: int) -> Forecast:
    """Returns the scaling of the output, from the target's values in the training part."""
    return Forecast(horizon=horizon, **_spread(training[horizon:] - training[:-horizon]))
