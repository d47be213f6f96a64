"""The sweep: many pairs of ratios side by side, with the worse half dropped at each rung."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from brds.configs.schema import Search
from brds.nn.weights import apply_masks
from brds.pruning import budget, refit
from brds.search import statistics
from brds.search.ledger import CONTROL, UNIFORM, Outcome
from brds.search.masks import keep_array, magnitude_masks
from brds.search.method import Method
from brds.support import progress
from brds.support.errors import BrdsError
from brds.training import parallel
from brds.training.loop import TrainState, linear_schedule, retraining_rate
from brds.training.model import Model, Pruned

_RAMP_PRUNINGS = 20


def candidate_pairs(shapes: budget.Widths, search: Search) -> list[budget.Pair]:
    """The uniform pair comes first."""
    if not search.spar_x:
        return budget.spread_pairs(shapes, search.sparsity, search.candidates)
    pairs = {x: budget.fit_pair(shapes, search.sparsity, x) for x in search.spar_x}
    if too_dense := [x for x, pair in pairs.items() if pair is None]:
        raise BrdsError(
            f"Spar_x = {too_dense[0]} leaves W_h nothing of the budget; "
            "raise it in --config.search.spar_x"
        )
    return budget.distinct([budget.pair_at(shapes, *[search.sparsity] * 2), *pairs.values()])


def rungs(rivals: int, first: int, last: int) -> list[tuple[int, int]]:
    """(steps trained by then, rivals of the uniform pair still in) at each scoring."""
    halvings = max(1, math.ceil(math.log2(max(rivals, 1))))
    middle = [first + (last - first) // 2 ** (halvings + 1 - n) for n in range(1, halvings)]
    return [(stop, math.ceil(rivals / 2**n)) for n, stop in enumerate([first, *middle, last])]


class Sweep(Method):
    def _plan(self) -> None:
        search, trainer = self._search, self._trainer
        self._steps = self._offset // 4 if self._search.steps is None else self._search.steps
        if search.sparsity == 0:
            self._steps = 0  # Quantise only.

        uniform, *others = candidate_pairs(self._shapes, self._search)
        self._rivals = [f"keep_x{sum(pair.keep_x)}_h{sum(pair.keep_h)}" for pair in others]
        self._pairs = {UNIFORM: uniform, **dict(zip(self._rivals, others, strict=True))}
        self._always = [UNIFORM]
        if self._search.dense_control:
            self._pairs[CONTROL] = budget.pair_at(self._shapes, 0, 0)
            self._always.append(CONTROL)

        # Pruning ends by the first rung, so every score is of a model at its final ratios.
        gradual = self._search.criterion == "magnitude"
        ramp = int(self._steps * self._search.ramp) if gradual else 0
        self._prunings = {
            ramp * n // (_RAMP_PRUNINGS - 1): np.float32((n + 1) / _RAMP_PRUNINGS)
            for n in range(_RAMP_PRUNINGS)
        }
        self._rungs = rungs(len(others), ramp, self._steps)
        if not search.halving:
            self._rungs = [(ramp, len(others)), (self._steps, len(others))]
        self._width = parallel.group_width(trainer.outline, self._search.chunk, len(self._pairs))
        self._tighten = jax.jit(parallel.over_candidates(self._tighten_one, (0, 0, None)))
        self._begin = jax.jit(parallel.over_candidates(self._begin_one, (None, None, 0)))

    @property
    def planned_steps(self) -> int:
        starts = [0, *(stop for stop, _ in self._rungs)]
        return sum(
            (stop - start) * (count + len(self._always))
            for start, (stop, count) in zip(starts, self._rungs, strict=False)
        )

    @functools.cached_property
    def _problems(self) -> tuple[refit.Problem, ...] | None:
        if self._search.criterion != "refit" or self._search.sparsity == 0:
            return None
        size = self._search.calibration_size
        return jax.device_get(statistics.refit_problems(self._evaluator, self._dense, size))

    def _begin_one(self, dense: Model, problems: Any, keep: Array) -> TrainState:
        if problems is None:
            masks = magnitude_masks(dense.lstm, keep, self._prunings[0], self._pattern)
            return self._trainer.start(Pruned(dense, masks))
        refitted = [
            refit.refit(layer, problem, keep[n, 0], keep[n, 1], self._pattern)
            for n, (layer, problem) in enumerate(zip(dense.lstm, problems, strict=True))
        ]
        layers, masks = zip(*refitted, strict=True)
        return self._trainer.start(Pruned(dense._replace(lstm=layers), masks))

    def _tighten_one(self, state: TrainState, keep: Array, progress: Array) -> TrainState:
        masks = magnitude_masks(state.model.lstm, keep, progress, self._pattern)
        model = state.model._replace(lstm=apply_masks(state.model.lstm, masks))
        return state._replace(model=model, masks=masks)

    def _width_at(self, stop: int) -> int:
        """Where the finalists would leave devices idle, each in turn is data-parallel instead."""
        few = len(self._always) + self._rungs[-1][1] < jax.device_count()
        return 1 if few and stop == self._steps else self._width

    def _advance(self, names: list[str], stop: int, bar: tqdm) -> None:
        """Brings one chunk of candidates to a rung, from wherever it is, and scores it."""
        step = self._checkpoints.step(*names)
        if step is None and names[1:] and any(self._checkpoints.step(name) for name in names):
            for name in names:  # They were last trained in other chunks, as on another machine.
                self._advance([name], stop, bar)
            return
        width = self._width_at(stop)
        keep = parallel.scatter([keep_array(self._pairs[name]) for name in names], width)
        if step is None:
            begun = self._begin(self._dense, self._problems, keep)
            step, states = 0, parallel.gather(begun, len(names))
        else:
            states = [self._trainer.load(self._checkpoints, name, step) for name in names]

        def after_step(done: int, group: TrainState) -> TrainState:
            due = done in self._prunings
            return self._tighten(group, keep, self._prunings[done]) if due else group

        trained = self._trainer.train(
            dict(zip(names, states, strict=True)),
            range(step, stop),
            linear_schedule(retraining_rate(self._trainer.config), self._steps),
            self._checkpoints,
            bar,
            offset=self._offset,
            width=width,
            after_step=after_step,
        )
        size = self._search.score_size if stop < self._steps else None
        models = [state.model for state in trained.values()]
        for name, score in zip(names, self._evaluator.score_each(models, size), strict=True):
            self._ledger.record(f"{name}@{stop}", score, name, stop)

    def _steps_done(self) -> int:
        scored = [key.split("@") for key in self._ledger.scores]
        return sum(
            max([self._checkpoints.step(name) or 0, *(int(s) for n, s in scored if n == name)])
            for name in self._pairs
        )

    def run(self) -> Outcome:
        ledger, rivals = self._ledger, self._rivals
        with progress.bar("Searching", self.planned_steps, self._steps_done()) as bar:
            for stop, count in self._rungs:
                for dropped in rivals[count:]:
                    self._checkpoints.delete(dropped)
                rivals = rivals[:count]
                running = [*self._always, *rivals]
                waiting = [name for name in running if f"{name}@{stop}" not in ledger.scores]
                width = self._width_at(stop)
                for start in range(0, len(waiting), width):
                    self._advance(waiting[start : start + width], stop, bar)
                for name in running:
                    ledger.enter(name, self._pairs[name], stop, f"{name}@{stop}")
                rivals = ledger.ranked(rivals)
        return ledger.conclude(
            [UNIFORM, *rivals], lambda name: self._trainer.load(self._checkpoints, name).pruned
        )
