"""Inputs beyond the user's samples: silence after a signal, other levels, and a long run."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from brds.interop.runtimes.base import Sample
from brds.nn import wiring
from brds.nn.weights import matrices
from brds.support.errors import BrdsError
from brds.tasks.buckets import Group
from brds.tasks.imitation.held_out import Stretch
from brds.tasks.imitation.readout import Readout
from brds.tasks.imitation.sources import Clips, Source
from brds.tasks.protocol import Batch

GIVEN, QUIET, LOUD, SILENCE, LONG = "given", "quiet", "loud", "silence", "long"
GAINS = {GIVEN: 1, QUIET: 1 / 8, LOUD: 2, SILENCE: 0}
_LONGER, _LONGEST_RUN = 10, 2**20
_PIECE = 2**14  # Steps of a batch, unless one sample is longer and cannot be cut.
_MOST_STREAMS, _PRODUCTS = 32, 2**29  # Of a batch.
_SILENT_STEPS = 2**15
_OTHER_BATCHES = 3
OTHER_LEVELS_SHARE = 0.1  # Of the inputs that weights are fitted on.

Predict = Callable[[Iterable[Batch]], Iterable[tuple[Any, Batch]]]


class _Run(NamedTuple):
    """Batches that each go on from the state that the one before leaves."""

    batches: list[Clips]
    judged: int  # How many of the last ones.


def _pieces(source: Source, train: Sequence[Stretch], can_cut: bool) -> list[Sample]:
    """Returns the training samples, from the lowest peak to the highest."""
    clips = source.clips
    if source.runtime:
        pieces = [clips.given[stretch.clip] for stretch in train]
    else:
        pieces = [
            (clips.x[clip][start : min(stop, start + _PIECE) if can_cut else stop],)
            for clip, _, _, stop in train
            for start in (range(0, stop, _PIECE) if can_cut else [0])
        ]
    return sorted(pieces, key=lambda sample: np.abs(sample[0]).max())


class Stress:
    """Makes each run from training samples, and gives a model's outputs on it."""

    def __init__(self, source: Source, readout: Readout, train: Sequence[Stretch]) -> None:
        self._source, self._readout = source, readout
        streams, longest = wiring.streams(source.weights), max(map(len, source.clips.x))
        can_cut = streams and readout.stepwise and not source.runtime
        self._length = min(longest, _PIECE) if can_cut else longest
        pieces = _pieces(source, train, can_cut)
        weights = sum(matrix.size for layer in source.weights for matrix in matrices(layer))
        affordable = min(_PIECE, _PRODUCTS // weights) // self._length
        self._size = min(len(pieces), _MOST_STREAMS, max(1, affordable))
        places = np.linspace(len(pieces) - 1, 0, self._size).round().astype(int)
        chosen = [pieces[place] for place in places]
        self._others = [piece for n, piece in enumerate(pieces) if n not in places] or chosen
        # Whole numbers are tokens or counts, which have no level.
        has_level = not source.runtime or any(np.any(sample[0] % 1) for sample in chosen)
        gains = GAINS if has_level else {GIVEN: 1}
        levels = {name: self._clips(chosen, gain) for name, gain in gains.items()}
        self._runs = {name: _Run([clips], 1) for name, clips in levels.items() if clips}
        silence = self._runs.pop(SILENCE, None)
        if streams and GIVEN in self._runs:  # Otherwise the buffers bound a sequence's length.
            if silence:
                count = 2 * min(_LONGER // 2, math.ceil(_SILENT_STEPS / 2 / self._length))
                self._runs[SILENCE] = _Run(
                    self._runs[GIVEN].batches + count * silence.batches, count // 2
                )
            self._runs[LONG] = self._long_run(pieces, min(_LONGER * longest, _LONGEST_RUN))

    @property
    def names(self) -> list[str]:
        """The runs that this model can take, with the longest last."""
        return list(self._runs)

    def _clips(self, samples: Sequence[Sample], gain: float) -> Clips | None:
        """Returns what reaches the LSTM at this gain, or None if the model cannot take it."""
        given = [((gain * first).astype(first.dtype), *others) for first, *others in samples]
        numbers = range(len(given))
        if not (runtime := self._source.runtime):
            x = [sample[0] for sample in given]
            return Clips(numbers, given, x, [np.ones(len(part), bool) for part in x], None)
        try:
            recordings = runtime.record(given)
        except BrdsError:
            return None  # As when it finds a sample's length by counting what is not zero.
        if not all(
            0 < len(one.x) <= self._length and np.isfinite(one.x).all() for one in recordings
        ):
            return None
        x, real, starts, _ = map(list, zip(*recordings, strict=True))
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *starts)
        return Clips(numbers, given, x, real, self._source.clips.starts and stacked)

    def _long_run(self, pieces: Sequence[Sample], steps: int) -> _Run:
        """Returns random samples end to end, of which the last are those of the other runs."""
        rng, batches = np.random.default_rng(0), list(self._runs[GIVEN].batches)
        while sum(max(map(len, clips.x)) for clips in batches) < steps:
            drawn = [pieces[n] for n in rng.integers(len(pieces), size=self._size).tolist()]
            batches.insert(0, self._clips(drawn, 1) or batches[-1])
        return _Run(batches, 1)

    def _batches(self, run: _Run) -> Iterator[Batch]:
        group = Group(np.arange(self._size), self._length, self._size)
        for number, clips in enumerate(run.batches):
            x, valid = group.pad(clips.x)
            yield Batch((x, clips.starts), None, valid, continues=number > 0)

    def first_batch(self, name: str) -> Batch:
        """Returns what reaches the LSTM at the start of a run."""
        return next(self._batches(self._runs[name]))

    @functools.cached_property
    def other_levels(self) -> list[Clips]:
        """Quiet, loud and silent copies of samples, other than the checks' own if there are any."""
        places = np.linspace(0, len(self._others) - 1, _OTHER_BATCHES * self._size).round()
        groups = [
            [self._others[n] for n in one] for one in places.astype(int).reshape(self._size, -1).T
        ]
        gains = [GAINS[name] for name in (QUIET, LOUD, SILENCE) if name in self._runs]
        return [clips for gain in gains for one in groups if (clips := self._clips(one, gain))]

    def batches_at_other_levels(self) -> list[Batch]:
        """Returns what reaches the LSTM for each of `other_levels`."""
        return [next(self._batches(_Run([clips], 1))) for clips in self.other_levels]

    def outputs(self, name: str, predict: Predict) -> list[np.ndarray]:
        """Returns, for each stream, the outputs over the judged end of a run, as (time, ...)."""
        run, parts = self._runs[name], []
        for number, (predicted, _) in enumerate(predict(self._batches(run))):
            if number >= len(run.batches) - run.judged:
                clips = run.batches[number]
                whole = [Stretch(n, 0, 0, len(x)) for n, x in enumerate(clips.x)]
                parts.append(self._readout.for_clips(clips).outputs(predicted, whole))
        streams = zip(*parts, strict=True)
        return [np.concatenate(one) if self._readout.stepwise else np.stack(one) for one in streams]

    @property
    def peak(self) -> float:
        """The largest magnitude that reaches the LSTM in any of the runs."""
        batches = (clips for run in self._runs.values() for clips in run.batches)
        return max((float(np.abs(x).max()) for clips in batches for x in clips.x), default=0.0)
