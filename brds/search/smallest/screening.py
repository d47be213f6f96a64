"""Measuring the damage that pruning or rounding each matrix alone does, by the one-shot solves."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from brds.configs.schema import Search
from brds.hw.arithmetic.datapath import MAX_WEIGHT_BITS, MIN_WEIGHT_BITS
from brds.nn import recurrence
from brds.nn.weights import Layers, sizes
from brds.search import statistics
from brds.search.smallest.candidates import Keep, counts_at
from brds.search.stack_refit import StackRefit
from brds.support import progress, xla
from brds.tasks.imitation import ImitationTask
from brds.training import objectives, parallel
from brds.training.checkpoints import Checkpoints
from brds.training.model import Model
from brds.training.scoring import Evaluator

PROBED_SHARES = (13 / 16, 1 / 2, 1 / 4, 1 / 8, 1 / 32)  # Of a row, that is kept.
WIDTHS = range(MIN_WEIGHT_BITS, MAX_WEIGHT_BITS + 1)
PROBED_WIDTHS = (2, 3, 4, 6)
_LEAST, _MOST = 1e-12, 1e6  # Of a damage, which may be 0 or NaN.
_GROUP_BYTES = 8  # That refit takes for each byte of a candidate's weights.

Rounder = Callable[[Sequence[tuple[int, int] | None]], Layers]  # Takes each layer's two widths.


def as_damage(squared_error: float) -> float:
    """Returns an error within the bounds that a damage has."""
    return max(squared_error, _LEAST) if squared_error < _MOST else _MOST


def probed(
    journal: Checkpoints,
    label: str,
    options: Sequence[Sequence[int]],
    damages: Callable[[Sequence[tuple[int, int]]], Iterable[float]],
    at_once: int,
) -> list[dict[int, float]]:
    """Returns the damage at each matrix's options. `damages` takes (matrix, option) pairs."""
    probes = [(matrix, option) for matrix, own in enumerate(options) for option in own]
    known = journal.journal()
    waiting = [probe for probe in probes if f"{label} {probe}" not in known]
    with progress.bar(f"Screening {label}", len(waiting)) as bar:
        for group in parallel.chunks(waiting, at_once):
            names = (f"{label} {probe}" for probe in group)
            journal.record(dict(zip(names, damages(group), strict=True)))
            bar.update(len(group))
    known = journal.journal()
    return [{n: known[f"{label} {m, n}"] for n in own} for m, own in enumerate(options)]


def _falling(damages: Mapping[int, float]) -> np.ndarray:
    """Returns the logarithms of the damages, raised where noise made a smaller option better."""
    return np.maximum.accumulate(np.log([damages[n] for n in sorted(damages)])[::-1])[::-1]


def between_counts(damages: Mapping[int, float], width: int) -> dict[int, float]:
    """Returns the damage at every count, from those at a few."""
    if not damages:
        return {width: 0.0}

    def odds(counts: Sequence[int]) -> np.ndarray:
        return np.log(np.divide(counts, np.subtract(width, counts)))

    counts, places = range(1, width), odds(sorted(damages))
    logs = np.interp(odds(counts), places, _falling(damages))
    logs += np.clip(odds(counts), places[0], places[-1]) - odds(counts)  # Past the probes.
    return dict(zip(counts, np.exp(logs).tolist(), strict=True)) | {width: 0.0}


def between_widths(damages: Mapping[int, float]) -> dict[int, float]:
    """Returns the damage at every width, from those at a few. Past them, a bit quarters it."""
    logs = np.interp(WIDTHS, sorted(damages), _falling(damages))
    logs -= math.log(4) * np.maximum(np.subtract(WIDTHS, max(damages)), 0)
    return dict(zip(WIDTHS, np.exp(logs).tolist(), strict=True))


class Screen:
    """Probes the dense model, and keeps each probe's damage in a journal."""

    def __init__(
        self, evaluator: Evaluator, dense: Model, search: Search, journal: Checkpoints
    ) -> None:
        self._evaluator, self._dense, self._search = evaluator, dense, search
        self._journal, self._is_error = journal, isinstance(evaluator.task, ImitationTask)
        self._full: Keep = tuple(width for size in sizes(dense.lstm) for width in size[:2])

    @functools.cached_property
    def _statistics(self) -> statistics.Statistics:
        return statistics.collect(
            self._evaluator, self._dense, self._search, self._search.recovery.imitation != 0
        )

    @functools.cached_property
    def _refit(self) -> StackRefit:
        search = self._search
        if (
            search.criterion == "magnitude"
        ):  # It prunes as it retrains, and so ends nearer to refit.
            search = dataclasses.replace(search, criterion="refit")
        return StackRefit.of(self._evaluator, self._dense, search)

    @functools.cached_property
    def _width(self) -> int:
        """The number of candidates that are refitted side by side."""
        each = _GROUP_BYTES * parallel.tree_bytes(self._dense.lstm) // jax.device_count()
        most = len(self._full) * len(PROBED_SHARES)
        return parallel.group_width(lambda width: width * each, self._search.chunk, most)

    def _refitted(self, keeps: Sequence[Keep]) -> list[Layers]:
        """Returns the dense layers pruned to each of a group of counts."""
        counts = [np.reshape(keep, (-1, 2)) for keep in keeps]
        return parallel.gather(self._refit(counts, self._width)[0], len(keeps))

    def _damage(self, layers: Layers) -> float:
        """Returns the squared error of the outputs, or of h as the task's loss weighs it."""
        if self._is_error:
            model = self._dense._replace(lstm=layers)
            found = self._evaluator.score_each([model], self._search.score_size)[0] ** 2
        else:  # A score such as accuracy is too coarse to show one matrix's share.
            sensitivity, x, valid, start, wanted = self._statistics
            with xla.full_float32():
                h = recurrence.run_compiled(layers, x, start, valid).outputs[-1]
                found = float(objectives.weighted_error(h, wanted, valid, sensitivity))
        return as_damage(found)

    @functools.cached_property
    def probe(self) -> Layers:
        """The layers with a quarter of every matrix kept, whose loss ties damage to the metric."""
        return self._refitted([tuple(math.ceil(width / 4) for width in self._full)])[0]

    def probe_damage(self) -> float:
        """Returns the damage of `probe`."""
        if "probe" not in self._journal.journal():
            self._journal.record({"probe": self._damage(self.probe)})
        return float(self._journal.journal()["probe"])

    def pruning(self) -> list[dict[int, float]]:
        """Returns each matrix's damage at every count."""

        def solve(probes: Sequence[tuple[int, int]]) -> Iterable[float]:
            keeps = [(*self._full[:m], n, *self._full[m + 1 :]) for m, n in probes]
            return map(self._damage, self._refitted(keeps))

        options = [counts_at(width, PROBED_SHARES) for width in self._full]
        found = probed(self._journal, "sparsity", options, solve, self._width)
        return list(itertools.starmap(between_counts, zip(found, self._full, strict=True)))

    def rounding(self, rounder: Rounder) -> list[dict[int, float]]:
        """Returns each matrix's damage at every width."""

        def solve(matrix: int, bits: int) -> float:
            pairs: list[Any] = [None] * len(self._dense.lstm)
            pairs[matrix // 2] = (MAX_WEIGHT_BITS, bits) if matrix % 2 else (bits, MAX_WEIGHT_BITS)
            return self._damage(rounder(pairs))

        options = [PROBED_WIDTHS] * len(self._full)
        found = probed(self._journal, "widths", options, lambda group: [solve(*group[0])], 1)
        return list(map(between_widths, found))
