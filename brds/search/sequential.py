"""The paper's own search (its Fig. 5): prune, retrain and step the ratios, one model at a time.

Where the pseudo-code is silent, this is our reading:

- If alpha does not divide the sparsity, the last rise is shorter.
- The uniform pair is a candidate, and is retrained for as many rounds as the best other pair.
- A ratio may reach 0%, but not 100%. Steps that change no count are skipped.
- With `delta_h` unset, Spar_h keeps the budget. With it set, a pair over the budget cannot win.
- Each round has a fresh optimiser, and a rate that falls linearly to 0.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from tqdm import tqdm

from brds.configs.schema import Search
from brds.nn.weights import LayerMask, Layers, counts, full_masks, matrices, with_matrices
from brds.pruning import budget
from brds.pruning.budget import Pair, exact_ratio
from brds.pruning.patterns import Pattern
from brds.search.ledger import CONTROL, UNIFORM, Outcome
from brds.search.masks import keep_array, pattern_of
from brds.search.method import Method
from brds.support import progress
from brds.training.loop import linear_schedule
from brds.training.model import Pruned


class Round(NamedTuple):
    """One pruning and retraining, of the model that `parent` left: the dense one if None."""

    line: str
    depth: int  # Rounds since the dense model, this one included.
    pair: Pair
    parent: "Round | None"

    @property
    def name(self) -> str:
        """The round's key in the ledger, and its folder of checkpoints."""
        return f"{self.line}{self.depth}"


def _chain(line: str, pairs: list[Pair], parent: Round | None) -> list[Round]:
    rounds = []
    for pair in pairs:
        parent = Round(line, parent.depth + 1 if parent else 1, pair, parent)
        rounds.append(parent)
    return rounds


def rising_pairs(shapes: budget.Widths, search: Search) -> list[Pair]:
    """Returns the pairs of lines 1 to 6. The last rise is cut short, to land on the sparsity."""
    alpha = exact_ratio(search.alpha)
    rounds = math.ceil(exact_ratio(search.sparsity) / alpha)
    ratios = [*(float(alpha * n) for n in range(1, rounds)), search.sparsity]
    return [budget.pair_at(shapes, ratio, ratio) for ratio in ratios]


def walking_pairs(shapes: budget.Widths, search: Search, direction: int) -> list[Pair]:
    """Returns the pairs of lines 7 to 14 for direction 1 (Spar_x rises), or of 15 to 23 for -1."""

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
        wanted = counts(layer, keep[n, 0], keep[n, 1])
        for now, was_kept, before, count in zip(
            matrices(layer), matrices(mask), matrices(last), wanted, strict=True
        ):
            values.append(jnp.where(was_kept, now, before))
            growing = count * len(now) > was_kept.sum()
            kept_first = jnp.where(was_kept, 2 * jnp.abs(before).max() + 1, before)
            kept.append(pattern(jnp.where(growing, kept_first, now), count))
        layers.append(with_matrices(layer, values))
        masks.append(LayerMask(*kept))
    return Pruned(pruned.model._replace(lstm=tuple(layers)), tuple(masks)), tuple(layers)


class Sequential(Method):
    """Raises both sparsities to the target, and then trades one for the other, each way."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        shapes = self._shapes
        self._reprune = jax.jit(functools.partial(reprune, pattern=pattern_of(self._search)))
        self._rising = _chain("rising", rising_pairs(shapes, self._search), None)
        self._walks = [
            _chain(line, walking_pairs(shapes, self._search, direction), self._rising[-1])
            for line, direction in (("sparser_x", 1), ("sparser_h", -1))
        ]
        self._latest: dict[str, Round] = {}  # Each candidate's last round so far.

    @property
    def planned_steps(self) -> int:
        """The steps of all rounds, without those that bring the baselines level with the winner."""
        return (len(self._rising) + sum(map(len, self._walks))) * self._search.round_steps

    def _after(self, round: Round | None) -> tuple[Pruned, Layers]:
        """Returns the model that `round` left, and every weight's value when it was last kept."""
        if round is None:
            return Pruned(self._dense, full_masks(self._dense.lstm)), self._dense.lstm
        saved = self._checkpoints.under(round.name)
        return self._trainer.load(saved, round.line).pruned, saved.load("last", self._dense.lstm)

    def _play(self, round: Round, bar: tqdm, scored: bool) -> None:
        """Trains or resumes one round."""
        trainer, length = self._trainer, self._search.round_steps
        if round.name in self._ledger.scores:
            bar.update(length)
            return
        saved, start = self._checkpoints.under(round.name), (round.depth - 1) * length
        step = saved.step(round.line)
        if step is None:
            pruned, last = self._reprune(*self._after(round.parent), keep_array(round.pair))
            saved.save({"last": last}, 0)
            step, state = start, trainer.start(pruned)
        else:
            state = trainer.load(saved, round.line)
        bar.update(step - start)
        schedule = linear_schedule(self._plain_rate, length)
        model = trainer.train(
            {round.line: state},
            range(step, start + length),
            lambda step: schedule(step - start),
            saved,
            bar,
            offset=self._offset,
        )[round.line].model
        score = self._evaluator.score(model, "valid") if scored else None
        self._ledger.record(round.name, score, (round.line, start + length) if scored else None)

    def _enter(self, name: str, round: Round) -> None:
        steps = round.depth * self._search.round_steps
        self._ledger.enter(name, round.pair, steps, round.name, not self._fits(round.pair))
        self._latest[name] = round

    def _play_to_end(self, name: str, rounds: list[Round], bar: tqdm) -> None:
        """Trains `rounds` in order. Only the last is scored and kept, as the candidate `name`."""
        for round in rounds:
            self._play(round, bar, scored=round is rounds[-1])
            if round.parent in rounds:
                self._checkpoints.delete(round.parent.name)
        if rounds:
            self._enter(name, rounds[-1])

    def _fits(self, pair: Pair) -> bool:
        allowed = budget.weight_count(self._shapes, self._rising[-1].pair)
        return budget.weight_count(self._shapes, pair) <= allowed

    def run(self) -> Outcome:
        """Runs or resumes every round, and then retrains the baselines as long as the winner."""
        base, best = self._rising[-1], UNIFORM
        with progress.bar("Searching", self.planned_steps) as bar:
            self._play_to_end(UNIFORM, self._rising, bar)
            walked: list[str] = []
            for round in itertools.chain(*self._walks):
                self._play_to_end(round.name, [round], bar)
                if self._fits(round.pair):
                    best = self._ledger.ranked([best, round.name])[0]
                for earlier in walked:
                    if earlier != best:
                        self._checkpoints.delete(earlier)
                walked.append(round.name)
            depth = self._latest[best].depth
            behind = (depth - base.depth) * self._search.uniform_baseline
            catching_up = _chain(UNIFORM, [base.pair] * behind, base)
            unpruned = [budget.pair_at(self._shapes, 0, 0)] * depth * self._search.dense_control
            bar.total += (len(catching_up) + len(unpruned)) * self._search.round_steps
            self._play_to_end(UNIFORM, catching_up, bar)
            self._play_to_end(CONTROL, _chain(CONTROL, unpruned, None), bar)
        finalists = [UNIFORM, best] if self._search.uniform_baseline else [best]
        self._ledger.require_a_score(finalists)
        return self._ledger.conclude(finalists, lambda name: self._after(self._latest[name])[0])
