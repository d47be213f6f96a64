"""How a design behaves beside floating point, on inputs beyond the user's samples."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from brds.results.verdict import Check
from brds.tasks.imitation import ImitationTask
from brds.tasks.imitation.stress import GIVEN, LONG, SILENCE
from brds.training.model import Model
from brds.training.scoring import Evaluator, Runner

RINGING = "ringing"
_LARGEST_SWING = 0.015  # From peak to peak. For a sine wave, that is an RMS of half a percent.
_USUAL_LIMIT = 0.05


def _rms(streams: Sequence[np.ndarray]) -> float:
    return math.sqrt(np.mean(np.concatenate(streams, axis=None, dtype=np.float64) ** 2))


def swing(outputs: np.ndarray) -> float:
    """Returns how far outputs of shape (time, ...) both rise and fall: 0 if they only settle."""
    rise = (outputs - np.minimum.accumulate(outputs)).max(0)
    fall = (np.maximum.accumulate(outputs) - outputs).max(0)
    return _rms([np.minimum(rise, fall)])


class Behaviour:
    """Checks stand-ins for one pruned model's LSTM.

    Args:
      model: has the layers around the stand-in.
      pruned: what it is compared with. The two differ after fine-tuning.
      tolerance: the user's, if any. One that holds their own metric says nothing of these errors.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        task: ImitationTask,
        model: Model,
        pruned: Model,
        tolerance: float | None,
    ) -> None:
        self._evaluator, self._task, self._model = evaluator, task, model
        self._tolerance = None if task.measure else tolerance
        self._in_floats = functools.cache(functools.partial(self._outputs, pruned, None))

    def _outputs(self, model: Model, runner: Runner | None, name: str) -> list[np.ndarray]:
        predict = functools.partial(self._evaluator.predictions, model, runner=runner)
        return self._task.stress.outputs(name, predict)

    def _swing(self, streams: Sequence[np.ndarray]) -> float:
        return float(np.max(list(map(swing, streams)))) / self._task.usual_level

    @functools.cached_property
    def _dense_swing(self) -> float:
        dense = self._model._replace(outer=self._task.dense_params, lstm=self._task.pretrained)
        return self._swing(self._outputs(dense, None, SILENCE))

    def _ringing(self, streams: Sequence[np.ndarray]) -> Check:
        limit = _LARGEST_SWING + 2 * self._dense_swing
        return Check(name=RINGING, found=self._swing(streams), limit=limit)

    def _gap(self, name: str, streams: Sequence[np.ndarray]) -> float:
        wanted = self._in_floats(name)
        gaps = [ours - theirs for ours, theirs in zip(streams, wanted, strict=True)]
        return _rms(gaps) / max(_rms(wanted), self._task.usual_level)

    def checks(self, runner: Runner | None) -> Iterator[Check]:
        """Yields each check as it is made, with the slowest last.

        With no `runner`, the pruned model itself is checked, in floating point.
        """
        names = [name for name in self._task.stress.names if name != GIVEN]
        if runner is None:
            yield from (self._ringing(self._in_floats(name)) for name in names if name == SILENCE)
            return

        @functools.cache
        def on_the_samples() -> float:
            return self._gap(GIVEN, self._outputs(self._model, runner, GIVEN))

        for name in names:
            limit = self._tolerance or _USUAL_LIMIT
            # A long run is checked for drift: what it adds to its last sample's error.
            if name == LONG or not self._tolerance:
                limit = max(limit, 2 * on_the_samples())
            streams = self._outputs(self._model, runner, name)
            if name == SILENCE:
                yield self._ringing(streams)
            yield Check(name=name, found=self._gap(name, streams), limit=limit)
