"""How a design behaves beside floating point, on inputs beyond the user's samples."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import numpy as np

from brds.results.verdict import Check
from brds.tasks.imitation import ImitationTask
from brds.tasks.imitation.stress import GIVEN, LONG, LOUD, QUIET, SILENCE
from brds.training.model import Model
from brds.training.scoring import Evaluator, Runner

RINGING, _DENSE_RINGING = "ringing", "dense ringing"
NAMES = QUIET, LOUD, RINGING, SILENCE, LONG
_LARGEST_SWING = 0.015  # From peak to peak. For a sine wave, that is an RMS of half a percent.
_USUAL_LIMIT = 0.05


def rms(streams: Sequence[np.ndarray]) -> float:
    """Returns the root mean square over all values."""
    return math.sqrt(np.mean(np.concatenate(streams, axis=None, dtype=np.float64) ** 2))


def swing(outputs: np.ndarray) -> float:
    """Returns how far outputs of shape (time, ...) both rise and fall: 0 if they only settle."""
    rise = (outputs - np.minimum.accumulate(outputs)).max(0)
    fall = (np.maximum.accumulate(outputs) - outputs).max(0)
    return rms([np.minimum(rise, fall)])


Outputs = Callable[[str], Sequence[np.ndarray]]  # A model's on each stream of a run, by its name.


def figures(
    names: Iterable[str], ours: Outputs, theirs: Outputs, original: Outputs, usual_level: float
) -> dict[str, float]:
    """Returns the figures that `checks` reads, none of which depends on a tolerance.

    Args:
      theirs: those that ours should be near.
      original: those of the user's model, which may ring by itself.
    """
    found = dict[str, float]()
    for name in names:
        streams, wanted = ours(name), theirs(name)
        if name == SILENCE:
            for label, own in ((RINGING, streams), (_DENSE_RINGING, original(name))):
                found[label] = float(np.max(list(map(swing, own)))) / usual_level
        gaps = [one - other for one, other in zip(streams, wanted, strict=True)]
        found[name] = rms(gaps) / max(rms(wanted), usual_level)
    return found


class Behaviour:
    """Measures versions of a pruned model beside floating point.

    Args:
      with_pruning: compare with the user's model, and not with the pruned one.
    """

    def __init__(
        self, evaluator: Evaluator, task: ImitationTask, pruned: Model, with_pruning: bool
    ) -> None:
        self._evaluator, self._task = evaluator, task
        self._original = Model(task.dense_params, task.pretrained)
        self._with_pruning = with_pruning
        self._of_original = functools.cache(functools.partial(self._outputs, self._original, None))
        self._of_pruned = functools.cache(functools.partial(self._outputs, pruned, None))

    def _in_floats(self, name: str) -> list[np.ndarray]:
        # A model that decides once for each sample was never meant for runs of many samples.
        is_unlike_its_use = self._task.decides_once and name in (SILENCE, LONG)
        is_original = self._with_pruning and not is_unlike_its_use
        return self._of_original(name) if is_original else self._of_pruned(name)

    def _outputs(self, model: Model, runner: Runner | None, name: str) -> list[np.ndarray]:
        predict = functools.partial(self._evaluator.predictions, model, runner=runner)
        return self._task.stress.outputs(name, predict)

    def measure(self, model: Model, runner: Runner | None) -> dict[str, float]:
        """Returns a model's `figures`.

        Args:
          runner: runs in the place of the model's LSTM, unless that is to run in floating point.
        """
        if runner is None and jax.tree.all(jax.tree.map(np.array_equal, model, self._original)):
            return {}
        task, ours = self._task, functools.partial(self._outputs, model, runner)
        return figures(
            task.stress.names, ours, self._in_floats, self._of_original, task.usual_level
        )


def checks(found: Mapping[str, float | None], tolerance: float | None) -> tuple[Check, ...]:
    """Returns each figure of `figures` with its limit. A figure is None if it is NaN.

    Args:
      tolerance: the user's, if it holds the outputs' error and not a metric of their own.
    """

    def twice(name: str) -> float:
        return math.inf if (figure := found[name]) is None else 2 * figure

    def limit(name: str) -> float:
        if name == RINGING:
            return _LARGEST_SWING + twice(_DENSE_RINGING)
        # A long run is checked for drift: what it adds to its last sample's error.
        if name == LONG or not tolerance:
            return max(tolerance or _USUAL_LIMIT, twice(GIVEN))
        return tolerance

    names = (name for name in NAMES if name in found)
    return tuple(Check(name=name, found=found[name], limit=limit(name)) for name in names)
