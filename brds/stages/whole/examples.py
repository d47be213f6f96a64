"""A whole model's samples: those to fit on, those held out, and inputs beyond them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brds.configs.data import Data
from brds.datasets.series import doubts
from brds.interop.runtimes.base import Sample
from brds.interop.whole.lifting import Lifted
from brds.support.errors import BrdsError
from brds.tasks.imitation import held_out
from brds.tasks.imitation.stress import GAINS, GIVEN, LONG, LOUD, QUIET, SILENCE

_LEAST_ROWS = 100  # Of a matrix's inputs, to fit it on.
_PIECE = 2048  # Steps that are run in one go, to measure or to check.
_CHECKED_STEPS, _MOST_CHECKED = 4096, 64
_LONGER, _MOST_SILENT, _LONGEST_RUN = 10, 2**13, 2**14


class Check(NamedTuple):
    """Sequences of frames beyond the samples, whose last steps are judged."""

    sequences: list[np.ndarray]
    judged: int


def _spread(items: Sequence[np.ndarray], count: int) -> list[int]:
    """Returns the numbers of so many items, from the loudest to the quietest."""
    order = np.argsort([np.abs(item).max() for item in items])
    return order[
        np.linspace(len(order) - 1, 0, min(count, len(order))).round().astype(int)
    ].tolist()


class Examples:
    """The frames that each sample gives the chip, and their splits."""

    def __init__(self, lifted: Lifted, data: Data, name: str) -> None:
        self._harness, self._graph, self.samples = (
            lifted.harness,
            lifted.network.graph,
            lifted.samples,
        )
        self.frames = self._harness.frames(self.samples)
        if not all(np.isfinite(frames).all() for frames in self.frames):
            raise BrdsError(
                f"{name} gives the chip NaN or Inf; give inputs that the model can take"
            )
        doubts.require_variety(self.frames, data.assume, name)
        (outputs,) = lifted.run(lifted.network, self.samples[:1])
        interface = self._harness.interface
        has_steps, all_fit = interface.has_steps, set(map(len, outputs)) == {len(self.frames[0])}
        self.stepwise = has_steps and all_fit and not interface.decides_once
        lengths = list(map(len, self.frames))
        self.splits = held_out.split(lengths, data.holdout, self.stepwise, self._graph.values)
        self.training = [
            self.frames[clip][:stop] for clip, _, _, stop in self.splits.stretches["train"]
        ]
        if has_steps and (steps := sum(map(len, self.training))) < _LEAST_ROWS:
            raise BrdsError(
                f"{name} has too little data: {steps} steps to fit on; give at least {_LEAST_ROWS}"
            )

    def _at_level(self, numbers: Sequence[int], name: str) -> list[np.ndarray]:
        """Returns the frames of training samples at another level, or none if they have none."""
        stretches = [self.splits.stretches["train"][number] for number in numbers]
        samples: list[Sample] = [self.samples[stretch.clip] for stretch in stretches]
        if not any(np.any(sample[0] % 1) for sample in samples):  # They are tokens or counts.
            return []
        frames = self._harness.frames(
            [(GAINS[name] * first, *others) for first, *others in samples]
        )
        are_finite = all(np.isfinite(one).all() for one in frames)
        return (
            [one[: stretch.stop] for one, stretch in zip(frames, stretches, strict=True)]
            if are_finite
            else []
        )

    @functools.cached_property
    def _checked(self) -> list[int]:
        """The training samples that the checks start from."""
        count = _CHECKED_STEPS // min(max(map(len, self.training)), _PIECE)
        return _spread(self.training, min(count, _MOST_CHECKED))

    @functools.cached_property
    def other_levels(self) -> list[np.ndarray]:
        """Quiet, loud and silent copies of samples, with the loudest among them."""
        numbers = _spread(self.training, 2 * len(self._checked) + 1)
        return [one for name in (QUIET, LOUD, SILENCE) for one in self._at_level(numbers, name)]

    def some_of(self, sequences: Sequence[np.ndarray], steps: int) -> list[np.ndarray]:
        """Returns pieces with about so many steps or positions in all, from the loudest down."""
        pieces = [
            one[first : first + _PIECE] for one in sequences for first in range(0, len(one), _PIECE)
        ]
        positions = min((len(b.reads) for b in self._graph.blocks if b.matrices), default=1)
        count = max(1, steps * len(pieces) // max(1, positions * sum(map(len, pieces))))
        affordable = 2**27 * len(pieces) // max(1, self._graph.values * sum(map(len, pieces)))
        return (
            [pieces[number] for number in _spread(pieces, min(count, max(affordable, 4)))]
            if pieces
            else []
        )

    @functools.cached_property
    def checks(self) -> dict[str, Check]:
        """The runs beyond the samples, by their names."""
        length = min(_PIECE, *(len(self.training[number]) for number in self._checked))
        given = [self.training[number][:length] for number in self._checked]
        levels = {name: self._at_level(self._checked, name) for name in (QUIET, LOUD, SILENCE)}
        runs = {
            name: Check([one[:length] for one in own], length)
            for name, own in levels.items()
            if own
        }
        silence, longer = runs.pop(SILENCE, None), _LONGER * max(map(len, self.frames))
        if not self._graph.streams:
            return runs | {GIVEN: Check(given, length)}
        given, rng = given[: max(2, _PIECE // 4 // length)], np.random.default_rng(0)
        if silence:
            quiet = np.resize(silence.sequences[0], (min(longer, _MOST_SILENT), self._graph.inputs))
            runs[SILENCE] = Check([np.concatenate([one, quiet]) for one in given], len(quiet) // 2)
        everything = np.concatenate(self.training)
        starts = rng.integers(len(everything), size=len(given))
        befores = (
            everything.take(start + np.arange(min(longer, _LONGEST_RUN)), 0, mode="wrap")
            for start in starts
        )
        long_runs = [np.concatenate(pair) for pair in zip(befores, given, strict=True)]
        return runs | {GIVEN: Check(given, length), LONG: Check(long_runs, length)}
