"""Which steps are held out, and the batches that run them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from brds.configs.data import Data
from brds.datasets.splits import SPLITS, hold_out
from brds.nn import wiring
from brds.nn.weights import sizes
from brds.support.errors import BrdsError
from brds.tasks.buckets import Buckets
from brds.tasks.imitation.sources import Clips, Source
from brds.tasks.protocol import Batch

_RUN_UP = 16_384
_SHORTEST_STRETCH = 1024
_ENOUGH_SEQUENCES, _LEAST_SEQUENCES = 10, 3
_WANTED_SAMPLES, _WANTED_SEQUENCES, _MOST_SHARE = 100, 2, 0.25
_MOST_VALUES = 2**24  # Of h, in all that is run for one split.


class Stretch(NamedTuple):
    """A clip's steps from `first` to `stop` are run, and those from `scored` on count."""

    clip: int
    first: int
    scored: int
    stop: int


class Splits(NamedTuple):
    """Each split's stretches, and whether the ends of sequences are held out, not whole ones."""

    stretches: dict[str, list[Stretch]]
    tails: bool

    def steps(self, split: str) -> int:
        """Returns the number of scored steps in a split."""
        return sum(stretch.stop - stretch.scored for stretch in self.stretches[split])

    def sequences(self, split: str) -> int:
        """Returns the number of sequences that a split draws on."""
        return len({stretch.clip for stretch in self.stretches[split]})


def _tails(lengths: Sequence[int], share: float) -> dict[str, list[Stretch]]:
    stretches: dict[str, list[Stretch]] = {split: [] for split in SPLITS}
    for clip, length in enumerate(lengths):
        edges = [0, *(length - n * int(np.ceil(share * length)) for n in (2, 1, 0))]
        for split, start, stop in zip(SPLITS, edges, edges[1:], strict=False):
            if length > 4 and stop > start:
                stretches[split].append(Stretch(clip, 0, start, stop))
    return stretches


def _in_pieces(stretches: Sequence[Stretch], run_up: int) -> list[Stretch]:
    """Returns the stretches cut into short ones, each after up to `run_up` unscored steps."""
    size = max(_SHORTEST_STRETCH, run_up)
    return [
        Stretch(clip, max(0, start - run_up), start, min(stop, start + size))
        for clip, _, scored, stop in stretches
        for start in range(scored, stop, size)
    ]


def _limited(stretches: list[Stretch], most_steps: int) -> list[Stretch]:
    order = np.random.RandomState(0).permutation(len(stretches))
    totals = np.cumsum([stretches[n].stop - stretches[n].first for n in order])
    return [stretches[n] for n in sorted(order[: max(1, int((totals <= most_steps).sum()))])]


def split_source(source: Source, data: Data, stepwise: bool) -> Splits:
    """Returns the splits of what reaches a stack."""
    hidden = sum(size.h for size in sizes(source.weights))
    run_up = None
    if wiring.streams(source.weights) and not source.runtime:
        run_up = _RUN_UP if data.run_up is None else data.run_up
    return split(list(map(len, source.clips.x)), data.holdout, stepwise, hidden, run_up)


def split(
    lengths: Sequence[int], share: float, stepwise: bool, width: int, run_up: int | None = None
) -> Splits:
    """Returns the splits. Whole sequences are held out if there are enough, or else their ends.

    Args:
      stepwise: whether there is an output for each step; if not, no sequence can be cut.
      width: the values that a step makes, by which the held-out steps are limited.
      run_up: the steps that are run before held-out ones. With none, a sequence is run whole.
    """
    count = len(lengths)
    if not stepwise:
        if count < _LEAST_SEQUENCES:
            raise BrdsError(
                f"the inputs have too little data: {count} of the model's samples; give at least "
                f"{_LEAST_SEQUENCES}, and hundreds if you can"
            )
        share = max(share, min(_MOST_SHARE, _WANTED_SAMPLES / count))
    whole = count >= (_ENOUGH_SEQUENCES if stepwise and run_up is not None else _LEAST_SEQUENCES)
    if whole:
        clips = [Stretch(clip, 0, 0, length) for clip, length in enumerate(lengths)]
        if stepwise and run_up is None:  # One sequence alone may be far from typical.
            share = max(share, min(_MOST_SHARE, _WANTED_SEQUENCES / count))
        stretches = hold_out(clips, SPLITS[1:], min(share, (count - 1) // 2 / count))
    else:
        stretches = _tails(lengths, share)
    for name in SPLITS[1:]:
        if stepwise and run_up is not None:
            stretches[name] = _in_pieces(stretches[name], run_up)
        stretches[name] = _limited(stretches[name], _MOST_VALUES // width)
    return Splits(stretches, tails=not whole)


class HeldOut:
    """The validation and test data. A batch's targets are its stretches, four numbers each."""

    def __init__(self, clips: Clips, splits: Splits, size: int) -> None:
        self._clips, self._stretches = clips, splits.stretches
        self._x = {
            name: [clips.x[clip][first:stop] for clip, first, _, stop in splits.stretches[name]]
            for name in SPLITS[1:]
        }
        size = min(size, len(self._x["valid"]))
        self._buckets = Buckets({"train": self._x["valid"], **self._x}, size, 0)

    def batches(self, split: str) -> Iterator[Batch]:
        """Yields batches that hold each stretch of a split once."""
        for group in self._buckets.all_of(split):
            x, valid = group.pad(self._x[split])
            rows = np.array(
                [self._stretches[split][n] for n in np.resize(group.members, group.size)]
            )
            start = jax.tree.map(lambda part, rows=rows: part[rows[:, 0]], self._clips.starts)
            yield Batch((x, start), rows.astype(np.int32), valid)
