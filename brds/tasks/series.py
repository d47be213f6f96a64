"""Forecasting a column of a time series, or giving each of its steps a class."""

import abc
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from brds.configs.data import Data
from brds.configs.schema import Model, Train
from brds.datasets.series import scaling
from brds.datasets.series.supervised import Series, read_series
from brds.nn.head import FloatHead
from brds.support.errors import BrdsError
from brds.tasks import layers
from brds.tasks.base import BaseTask, Logits
from brds.tasks.protocol import Batch, Metric, Params

_PIECES = 8  # Batches that continue each other, so that the state settles as it does in use.
_LEAST_STRETCHES = 4  # Of an epoch, which is all that calibration sees.
_EVAL_STREAMS, _EVAL_UNROLL, _MIN_EVAL_STREAM = 32, 256, 1024
_RUN_UP = 192  # Earlier steps that an evaluation's stream reads before its first answer.


def _weights(batch: Batch) -> Array:
    """Returns each step's share of the loss."""
    is_scored = jnp.asarray(batch.targets[1], jnp.float32)
    return is_scored / jnp.maximum(is_scored.sum(), 1)


class _SeriesTask(BaseTask):
    """Reads a series as a stream, and answers at every step.

    A batch's targets are the answers, and whether each one counts.
    """

    output_layer = layers.OUTPUT

    def __init__(self, series: Series, model: Model, train: Train, seed: int) -> None:
        self._series, self._model, self._seed, self._streams = series, model, seed, train.batch_size
        steps = len(series.splits["train"])
        self._unroll = min(train.unroll, steps // 4)
        self._pieces = min(_PIECES, steps // (2 * self._unroll))
        stretches = -(-steps // (self._streams * self._pieces * self._unroll))
        self.steps_per_epoch = self._pieces * max(stretches, _LEAST_STRETCHES)
        self.input_size = series.x.shape[1]
        self.facts, self.files = series.facts, {scaling.FILE: series.facts["scaling"]}

    def init(self, key: PRNGKeyArray) -> Params:
        """Returns a random output layer."""
        return layers.init_output(key, self._model, len(self._series.scaling.classes) or 1)

    def _batch(self, steps: np.ndarray, firsts: Any, stops: Any, continues: bool) -> Batch:
        """Returns (time, batch) `steps`. A stream's answers count from its first to its stop."""
        series, valid = self._series, steps < stops
        steps = np.where(valid, steps, 0)
        counts = valid & (steps >= firsts) & series.is_scored[steps]
        y = series.y[steps].astype(np.int32 if series.scaling.classes else np.float32)
        return Batch(series.x[steps] * valid[..., None], (y, counts), valid, continues)

    def train_batch(self, step: int) -> Batch:
        """Returns the next piece of some stretches of the training part, which start at random."""
        stretch, piece = divmod(step, self._pieces)
        length, stop = self._pieces * self._unroll, self._series.splits["train"].stop
        # Stretches may hang over either end, so that the newest steps are seen as often as any.
        starts = np.random.default_rng([self._seed, stretch]).integers(
            -length // 2, stop - length // 2, self._streams
        )
        steps = starts.clip(0, stop - length)[None] + piece * self._unroll
        return self._batch(steps + np.arange(self._unroll)[:, None], 0, stop, piece > 0)

    def eval_batches(self, split: str) -> Iterator[Batch]:
        """Yields batches in which each answer of a split counts once."""
        own = self._series.splits[split]
        streams = min(_EVAL_STREAMS, max(1, len(own) // _MIN_EVAL_STREAM))
        edges = own.start + np.arange(streams + 1) * len(own) // streams
        firsts, stops = edges[None, :-1], edges[None, 1:]
        starts = np.maximum(firsts - _RUN_UP, 0)
        for done in range(0, int((stops - starts).max()), _EVAL_UNROLL):
            steps = starts + done + np.arange(_EVAL_UNROLL)[:, None]
            yield self._batch(steps, firsts, stops, done > 0)

    def encode(self, params: Params, batch: Batch) -> Array:
        """Returns the scaled inputs."""
        return jnp.asarray(batch.inputs)

    def predict(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns the output layer's values at each step."""
        return layers.logits(params, h)

    def chip_head(self, params: Params) -> FloatHead:
        """Returns the output layer, applied at every step."""
        return layers.output_head(params)

    @abc.abstractmethod
    def _score(self, outputs: np.ndarray, answers: np.ndarray) -> float: ...

    def score(self, predictions: Iterable[tuple[Any, Batch]]) -> float:
        """Returns the metric over the answers that count, or NaN if an output is not finite."""
        pairs = [(y[b.targets[1]], b.targets[0][b.targets[1]]) for y, b in predictions]
        outputs, answers = map(np.concatenate, zip(*pairs, strict=True))
        return self._score(outputs, answers) if np.isfinite(outputs).all() else float("nan")


class ForecastTask(_SeriesTask):
    """Predicts how far the target will move, and is scored in the target's own units."""

    metric = Metric("root mean squared error", higher_is_better=False)

    def loss(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns the mean squared error of the scaled change."""
        errors = self.predict(params, h, batch)[..., 0] - batch.targets[0]
        return (_weights(batch) * errors**2).sum()

    def _score(self, outputs: np.ndarray, answers: np.ndarray) -> float:
        forecast = self._series.scaling.forecast
        assert forecast
        return forecast.scale * float(
            np.sqrt(np.mean((outputs[:, 0] - answers.astype(float)) ** 2))
        )


class LabellingTask(_SeriesTask):
    """Gives each step a class, and is scored by accuracy."""

    metric = Metric("accuracy", higher_is_better=True)

    def logits(self, params: Params, h: Array, batch: Batch) -> Logits:
        """Returns each step's logits, with its weight in the loss."""
        return Logits(self.predict(params, h, batch), _weights(batch))

    def loss(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns the mean cross-entropy."""
        values, weights = self.logits(params, h, batch)
        losses = optax.softmax_cross_entropy_with_integer_labels(values, batch.targets[0])
        return (weights * losses).sum()

    def _score(self, outputs: np.ndarray, answers: np.ndarray) -> float:
        return float(np.mean(outputs.argmax(1) == answers))


def series_task(data: Data, model: Model, train: Train, seed: int) -> BaseTask:
    """Returns the task that suits the target of the series in `data.path`."""
    if model.bidirectional:
        raise BrdsError(
            "a layer that reads a series from its end would see the future; leave out "
            "--config.model.bidirectional"
        )
    series = read_series(data)
    return (ForecastTask if series.scaling.forecast else LabellingTask)(series, model, train, seed)
