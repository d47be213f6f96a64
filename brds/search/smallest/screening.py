"""Measuring the damage that pruning or rounding each matrix alone does, by the one-shot solves."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from brds.configs.schema import Search
from brds.hw.arithmetic.datapath import MAX_WEIGHT_BITS, MIN_WEIGHT_BITS
from brds.nn import recurrence
from brds.nn.weights import Layers, sizes
from brds.search import statistics
from brds.search.masks import pattern_of
from brds.search.smallest.candidates import Keep, counts_at
from brds.search.stack_refit import StackRefit
from brds.support import progress, xla
from brds.tasks.imitation import ImitationTask
from brds.training import objectives, parallel
from brds.training.checkpoints import Checkpoints
from brds.training.model import Model
from brds.training.scoring import Evaluator

_PROBED_SHARES = (13 / 16, 1 / 2, 1 / 4, 1 / 8, 1 / 32)  # Of a row, that is kept.
WIDTHS = range(MIN_WEIGHT_BITS, MAX_WEIGHT_BITS + 1)
_PROBED_WIDTHS = (2, 3, 4, 6)
_LEAST, _MOST = 1e-12, 1e6  # Of a damage, which may be 0 or NaN.
_GROUP_BYTES = 8  # That refit takes for each byte of a candidate's weights.

Rounder = Callable[[Sequence[tuple[int, int] | None]], Layers]  # Takes each layer's two widths.


def _falling(probed: Mapping[int, float]) -> np.ndarray:
    """Returns the logarithms of the damages, raised where noise made a smaller option better."""
    return np.maximum.accumulate(np.log([probed[n] for n in sorted(probed)])[::-1])[::-1]


def between_counts(probed: Mapping[int, float], width: int) -> dict[int, float]:
    """Returns the damage at every count, from those at a few."""
    if not probed:
        return {width: 0.0}

    def odds(counts: Sequence[int]) -> np.ndarray:
        return np.log(np.divide(counts, np.subtract(width, counts)))

    counts, places = range(1, width), odds(sorted(probed))
    logs = np.interp(odds(counts), places, _falling(probed))
    logs += np.clip(odds(counts), places[0], places[-1]) - odds(counts)  # Past the probes.
    return dict(zip(counts, np.exp(logs).tolist(), strict=True)) | {width: 0.0}


def between_widths(probed: Mapping[int, float]) -> dict[int, float]:
    """Returns the damage at every width, from those at a few. Past them, a bit quarters it."""
    logs = np.interp(WIDTHS, sorted(probed), _falling(probed))
    logs -= math.log(4) * np.maximum(np.subtract(WIDTHS, max(probed)), 0)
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
        return statistics.collect(self._evaluator, self._dense, self._search)

    @functools.cached_property
    def _refit(self) -> StackRefit:
        given = self._evaluator, self._dense, self._search.calibration_size
        problems = (
            statistics.refit_problems(*given) if self._is_error else self._statistics.problems
        )
        return StackRefit(self._dense.lstm, jax.device_get(problems), pattern_of(self._search))

    @functools.cached_property
    def _width(self) -> int:
        """The number of candidates that are refitted side by side."""
        each = _GROUP_BYTES * parallel.tree_bytes(self._dense.lstm) // jax.device_count()
        most = len(self._full) * len(_PROBED_SHARES)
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
            _, _, sensitivity, x, valid, start, wanted = self._statistics
            with xla.full_float32():
                h = recurrence.run_compiled(layers, x, start, valid).outputs[-1]
                found = float(objectives.weighted_error(h, wanted, valid, sensitivity))
        return max(found, _LEAST) if found < _MOST else _MOST

    def _probed(
        self,
        label: str,
        options: Sequence[Sequence[int]],
        solve: Callable[[Sequence[tuple[int, int]]], Sequence[Layers]],
        at_once: int,
    ) -> list[dict[int, float]]:
        """Returns the damage at each matrix's options. `solve` takes (matrix, option) pairs."""
        probes = [(matrix, option) for matrix, own in enumerate(options) for option in own]
        known = self._journal.journal()
        waiting = [probe for probe in probes if f"{label} {probe}" not in known]
        with progress.bar(f"Screening {label}", len(waiting)) as bar:
            for group in parallel.chunks(waiting, at_once):
                names = (f"{label} {probe}" for probe in group)
                self._journal.record(dict(zip(names, map(self._damage, solve(group)), strict=True)))
                bar.update(len(group))
        known = self._journal.journal()
        return [{n: known[f"{label} {m, n}"] for n in own} for m, own in enumerate(options)]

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

        def solve(probes: Sequence[tuple[int, int]]) -> list[Layers]:
            return self._refitted([(*self._full[:m], n, *self._full[m + 1 :]) for m, n in probes])

        options = [counts_at(width, _PROBED_SHARES) for width in self._full]
        probed = self._probed("sparsity", options, solve, self._width)
        return list(itertools.starmap(between_counts, zip(probed, self._full, strict=True)))

    def rounding(self, rounder: Rounder) -> list[dict[int, float]]:
        """Returns each matrix's damage at every width."""

        def solve(matrix: int, bits: int) -> Layers:
            pairs: list[Any] = [None] * len(self._dense.lstm)
            pairs[matrix // 2] = (MAX_WEIGHT_BITS, bits) if matrix % 2 else (bits, MAX_WEIGHT_BITS)
            return rounder(pairs)

        options = [_PROBED_WIDTHS] * len(self._full)
        probed = self._probed("widths", options, lambda group: [solve(*group[0])], 1)
        return list(map(between_widths, probed))
