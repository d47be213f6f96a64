"""The paper's own search (its Fig. 5): prune, retrain and step the ratios, one model at a time."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from tqdm import tqdm

from brds.configs.schema import Search
from brds.nn.weights import LayerMask, Layers, LayerWeights, full_masks, widths
from brds.pruning import budget
from brds.pruning.budget import Pair, exact_ratio
from brds.pruning.patterns import Pattern
from brds.search import common
from brds.support import progress
from brds.training.checkpoints import Checkpoints
from brds.training.loop import Trainer, dense_steps, linear_schedule, retraining_rate
from brds.training.model import Evaluator, Model, Pruned, badness


class Round(NamedTuple):
    """One pruning and retraining, of the model that `parent` left: the dense one if None."""

    line: str
    depth: int  # Rounds since the dense model, this one included.
    pair: Pair
    parent: "Round | None"

    @property
    def name(self) -> str:
        return f"{self.line}{self.depth}"


def _chain(line: str, pairs: list[Pair], parent: Round | None) -> list[Round]:
    rounds = []
    for pair in pairs:
        parent = Round(line, parent.depth + 1 if parent else 1, pair, parent)
        rounds.append(parent)
    return rounds


def rising_pairs(shapes: budget.Widths, search: Search) -> list[Pair]:
    """Lines 1 to 6. The last step is cut short, to land on the overall sparsity."""
    alpha = exact_ratio(search.alpha)
    rounds = math.ceil(exact_ratio(search.sparsity) / alpha)
    ratios = [*(float(alpha * n) for n in range(1, rounds)), search.sparsity]
    return [budget.pair_at(shapes, ratio, ratio) for ratio in ratios]


def walking_pairs(shapes: budget.Widths, search: Search, direction: int) -> list[Pair]:
    """Lines 7 to 14 for direction 1, in which Spar_x rises; lines 15 to 23 for -1."""

    def walk() -> Iterator[Pair | None]:
        overall = exact_ratio(search.sparsity)
        for step in itertools.count(direction, direction):
            spar_x = overall + step * exact_ratio(search.delta_x)
            spar_h = overall - step * exact_ratio(search.delta_h or 0)
            if not (0 <= spar_x < 1 and 0 <= spar_h < 1):
                return
            if search.delta_h is None:
                yield budget.fit_pair(shapes, search.sparsity, float(spar_x))
            else:
                yield budget.pair_at(shapes, float(spar_x), float(spar_h))

    uniform = budget.pair_at(shapes, search.sparsity, search.sparsity)
    return budget.distinct([uniform, *walk()])[1:]


def reprune(
    pruned: Pruned, last_values: Layers, keep: Array, pattern: Pattern
) -> tuple[Pruned, Layers]:
    """Prunes to `keep`. Where a ratio falls, the weights that were largest when pruned return.

    Returns:
      The model, and every weight's value when it was last kept.
    """
    layers, masks = [], []
    for n, (layer, mask, last) in enumerate(
        zip(pruned.model.lstm, pruned.masks, last_values, strict=True)
    ):
        values, kept = [], []
        for now, was_kept, before, count in zip(layer, mask, last, keep[n], strict=False):
            values.append(jnp.where(was_kept, now, before))
            growing = count * len(now) > was_kept.sum()
            kept_first = jnp.where(was_kept, 2 * jnp.abs(before).max() + 1, before)
            kept.append(pattern(jnp.where(growing, kept_first, now), count))
        layers.append(LayerWeights(values[0], values[1], layer.bias))
        masks.append(LayerMask(*kept))
    return Pruned(pruned.model._replace(lstm=tuple(layers)), tuple(masks)), tuple(layers)


class Sequential:
    def __init__(
        self,
        trainer: Trainer,
        evaluator: Evaluator,
        dense: Model,
        checkpoints: Checkpoints,
        search: Search,
    ) -> None:
        self._trainer, self._evaluator, self._checkpoints = trainer, evaluator, checkpoints
        self._dense, self._search = dense, search
        self._shapes = shapes = widths(dense.lstm)
        self._reprune = jax.jit(functools.partial(reprune, pattern=common.pattern_of(self._search)))
        self._rising = _chain("rising", rising_pairs(shapes, self._search), None)
        self._walks = [
            _chain(line, walking_pairs(shapes, self._search, direction), self._rising[-1])
            for line, direction in (("sparser_x", 1), ("sparser_h", -1))
        ]

    @property
    def planned_steps(self) -> int:
        """Without the uniform pair's catching up, which depends on the winner."""
        return (len(self._rising) + sum(map(len, self._walks))) * self._search.round_steps

    def _after(self, round: Round | None) -> tuple[Pruned, Layers]:
        if round is None:
            return Pruned(self._dense, full_masks(self._dense.lstm)), self._dense.lstm
        saved = self._checkpoints.under(round.name)
        return self._trainer.load(saved, round.line).pruned, saved.load("last", self._dense.lstm)

    def _play(self, round: Round, bar: tqdm, scored: bool) -> float | None:
        """Trains or resumes one round, and returns its validation score if it is `scored`."""
        trainer, length = self._trainer, self._search.round_steps
        if round.name in (journal := self._checkpoints.journal()):
            bar.update(length)
            return journal[round.name]
        saved, start = self._checkpoints.under(round.name), (round.depth - 1) * length
        step = saved.step(round.line)
        if step is None:
            pruned, last = self._reprune(*self._after(round.parent), common.keep_array(round.pair))
            saved.save({"last": last}, 0)
            step, state = start, trainer.start(pruned)
        else:
            state = trainer.load(saved, round.line)
        bar.update(step - start)
        schedule = linear_schedule(retraining_rate(trainer.config), length)
        model = trainer.train(
            {round.line: state},
            range(step, start + length),
            lambda step: schedule(step - start),
            saved,
            bar,
            offset=dense_steps(trainer.task, trainer.config),
        )[round.line].model
        score = self._evaluator.score(model, "valid") if scored else None
        if scored:
            trainer.curves.log(round.line, start + length, valid=score)
        self._checkpoints.record({round.name: score})
        return self._checkpoints.journal()[round.name]

    def _play_to_end(self, rounds: list[Round], bar: tqdm) -> float | None:
        """Only the last round is scored and kept."""
        for round in rounds:
            score = self._play(round, bar, scored=round is rounds[-1])
            if round.parent in rounds:
                self._checkpoints.delete(round.parent.name)
        return score

    def _entry(self, *scored: tuple[Round, float | None]) -> dict[str, object]:
        pair = scored[-1][0].pair
        history = [(round.depth * self._search.round_steps, score) for round, score in scored]
        return common.candidate_entry(pair, history) | {"over_budget": not self._fits(pair)}

    def _fits(self, pair: Pair) -> bool:
        allowed = budget.weight_count(self._shapes, self._rising[-1].pair)
        return budget.weight_count(self._shapes, pair) <= allowed

    def run(self) -> common.Outcome:
        metric, base = self._trainer.task.metric, self._rising[-1]
        with progress.bar("Searching", self.planned_steps) as bar:
            uniform = [(base, self._play_to_end(self._rising, bar))]
            best, walked = uniform[0], []
            for walk in self._walks:
                for round in walk:
                    walked.append((round, score := self._play(round, bar, scored=True)))
                    if self._fits(round.pair) and badness(metric, score) < badness(metric, best[1]):
                        best = walked[-1]
                    for earlier, _ in walked[:-1]:
                        if earlier is not best[0]:
                            self._checkpoints.delete(earlier.name)
            depth = best[0].depth
            catching_up = _chain("uniform", [base.pair] * (depth - base.depth), base)
            unpruned = [budget.pair_at(self._shapes, 0, 0)] * depth * self._search.dense_control
            bar.total += (len(catching_up) + len(unpruned)) * self._search.round_steps
            if catching_up:
                uniform.append((catching_up[-1], self._play_to_end(catching_up, bar)))
            control, baselines = None, {"uniform": self._after(uniform[-1][0])[0].model}
            if rounds := _chain("control", unpruned, None):
                score = self._play_to_end(rounds, bar)
                baselines["dense_control"] = self._after(rounds[-1])[0].model
                control = {"valid": score, "steps": depth * self._search.round_steps}

        finalists = [self._entry(*uniform), self._entry(best)]
        winner = common.best_of(metric, finalists)
        candidates = [finalists[0], *map(self._entry, walked)]
        results = common.results(candidates, finalists[winner], control)
        return common.Outcome(self._after([uniform[-1], best][winner][0])[0], results, baselines)
