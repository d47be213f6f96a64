"""The sweep: many pairs of sparsities retrained side by side, by successive halving.

A rung is a step at which candidates are scored, after which the worse half of the rivals are
dropped. The rivals are all candidates but the baselines, which always train to the end.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from tqdm import tqdm

from brds.configs.schema import Search
from brds.pruning import budget
from brds.results.search import Control, PhaseFacts
from brds.search import recipes
from brds.search.ledger import CONTROL, PER_LAYER, UNIFORM, Outcome, rung_key
from brds.search.method import Method
from brds.search.recovery import allocation
from brds.search.recovery.fallback import Fallback
from brds.search.recovery.imitation import Imitator, share_needed
from brds.search.recovery.rates import FIRST_IMITATION_RATE, Trials
from brds.search.retrainers import Retrainer, Shared, TaughtBy
from brds.support import progress
from brds.support.errors import BrdsError
from brds.training import parallel
from brds.training.model import Model, Pruned

_ERROR_OF_H = "relative error of h"  # Its key in the ledger.


class _Rate(NamedTuple):
    """One phase's learning rate, which is None until it has trained."""

    value: float | None = None
    variation_harmed: bool = False


def candidate_pairs(shapes: budget.Widths, search: Search) -> list[budget.Pair]:
    """Returns the pairs to try. The uniform pair is first, unless given counts take its place."""
    if search.keep_x or search.keep_h:
        return [budget.given_pair(shapes, search.keep_x, search.keep_h)]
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
    """Returns each rung, as the steps trained by then and the rivals that reach it."""
    halvings = max(1, math.ceil(math.log2(max(rivals, 1))))
    middle = [first + (last - first) // 2 ** (halvings + 1 - n) for n in range(1, halvings)]
    return [(stop, math.ceil(rivals / 2**n)) for n, stop in enumerate([first, *middle, last])]


class Sweep(Method):
    """Takes candidates through the phases of a recipe, and drops the worse ones on the way.

    It takes the arguments of `Method`, and then these.

    Args:
      pairs: to train to the end, in place of the search's. Rates are found on the first.
      teacher: if that is not the dense model itself.
      control_recipe: if the dense control's is not `recipe`.
      is_damaged: if not, rates are lower and are not held. A phase `as_needed` finds this out.
    """

    def __init__(
        self,
        *given: Any,
        recipe: recipes.Recipe,
        pairs: Sequence[budget.Pair] = (),
        teacher: TaughtBy | None = None,
        control_recipe: recipes.Recipe | None = None,
        is_damaged: bool = True,
    ) -> None:
        super().__init__(*given)
        search, task = self._search, self._trainer.task
        usual = task.retraining_steps or self._offset // 4
        self._steps = usual if search.steps is None else search.steps
        if search.sparsity == 0 and not pairs:
            self._steps = 0  # Quantise only.
        teacher = teacher or TaughtBy(self._dense, task)
        self._shared = Shared(self._trainer, self._evaluator, self._dense, search, teacher)
        self._control_recipe, self._is_resumed = control_recipe or recipe, bool(self._ledger.scores)
        self._phases = self._retrainers(recipe)
        self._are_given = bool(pairs)
        self._has_control = search.dense_control and not pairs
        self._plan_candidates(pairs or candidate_pairs(self._shapes, search))
        self._planned = len(self._pairs)  # A pair that is added later must not widen the groups.
        self._workers = parallel.worker_count() if search.chunk is None else 1
        self._is_damaged = is_damaged
        if recipe[0].as_needed and self._phases[1:]:
            self._is_damaged = self._shorten_imitation() > 0
        if not self._is_damaged:
            for phase in self._phases:
                phase.phase = recipes.without_hold(phase.phase)
        self._rates = dict.fromkeys(self._phases, _Rate())
        self._rungs = self._plan_rungs()

    def _retrainers(self, recipe: recipes.Recipe) -> list[Retrainer]:
        found: list[Retrainer] = []
        for n, steps in enumerate(recipes.steps_of(recipe, self._steps)):
            phase, saved = recipe[n], self._checkpoints
            if phase.imitates or n < len(recipe) - 1:
                saved = saved.under("imitation" if phase.imitates else f"phase_{n}")
            if steps or not found:  # The first one prunes, even if it has no steps.
                kind = Imitator if phase.imitates else Retrainer
                found.append(kind(phase, steps, saved, self._shared, *found[-1:]))
        return found

    def _shorten_imitation(self) -> float:
        """Hands on the steps that the uniform pair's error of h does not call for.

        Returns the share of its steps that imitation keeps.
        """
        first, second = self._phases[:2]
        assert isinstance(first, Imitator)
        if _ERROR_OF_H not in self._ledger.scores:  # Kept, so that a resumed sweep plans alike.
            error = first.relative_error(self._pairs[UNIFORM], self._width)
            self._ledger.record(_ERROR_OF_H, error if math.isfinite(error) else 1.0)
        needed = share_needed(self._ledger.scores[_ERROR_OF_H] or 0)
        stop = round(needed * len(first.steps))
        first.steps, second.steps = range(stop), range(stop, second.steps.stop)
        return needed

    def _plan_candidates(self, pairs: Sequence[budget.Pair]) -> None:
        search, (uniform, *others) = self._search, pairs
        self._pairs = {UNIFORM: uniform} | {
            f"keep_x{sum(pair.keep_x)}_h{sum(pair.keep_h)}": pair for pair in others
        }
        self._always = list(self._pairs) if self._are_given else [UNIFORM] * search.uniform_baseline
        self._rivals = [name for name in self._pairs if name not in self._always]
        wanted = search.recovery.per_layer
        if wanted is None:
            wanted = not search.spar_x and search.candidates > 1
        can_allocate = self._phases[0].phase.imitates and len(self._shapes) > 1
        self._allocates = wanted and can_allocate and not self._are_given

    def _plan_rungs(self) -> list[tuple[int, int]]:
        """Returns the rungs. Rivals are halved within the first phase that has steps.

        Any ramp ends by the first rung, so only final sparsities are scored.
        """
        stops = [phase.steps.stop for phase in self._phases if phase.steps] or [0]
        rivals, ramp = len(self._rivals) + self._allocates, self._phases[0].ramp
        halved = rungs(rivals, ramp, stops[0])
        if not self._search.halving:
            halved = [(ramp, rivals), (stops[0], rivals)]
        return [*halved, *((stop, halved[-1][1]) for stop in stops[1:])]

    @property
    def planned_steps(self) -> int:
        """The retraining steps of all candidates together, and of any dense control."""
        return self._candidates_steps + self._steps * self._has_control

    @property
    def _candidates_steps(self) -> int:
        starts = [0, *(stop for stop, _ in self._rungs)]
        return sum(
            (stop - start) * (count + len(self._always))
            for start, (stop, count) in zip(starts, self._rungs, strict=False)
        )

    def _phase_at(self, stop: int) -> Retrainer:
        return next(phase for phase in self._phases if stop <= phase.steps.stop)

    @functools.cached_property
    def _width(self) -> int:
        def step_bytes(width: int) -> int:
            phases = [phase for phase in self._phases if phase.steps] or self._phases
            return max(phase.trainer.step_bytes(width) for phase in phases)

        return parallel.group_width(step_bytes, self._search.chunk, self._planned)

    def _width_at(self, stop: int) -> int:
        """Returns a group's width: 1, split by batch, if finalists would leave devices idle."""
        few = len(self._always) + self._rungs[-1][1] < jax.device_count()
        return 1 if few and stop == self._steps else self._width

    def _leader(self, names: Sequence[str]) -> str:
        return self._ledger.ranked(names)[0]

    def _find_rate(self, phase: Retrainer, names: list[str], bar: tqdm) -> _Rate:
        """Returns the phase's own rate, or else the config's, or else one found by trial."""
        # Trials start from a score, which there is none of before a ramp.
        if own := phase.phase.learning_rate or (phase.ramp and self._plain_rate):
            return _Rate(own)
        search, name = self._search, UNIFORM if self._are_given else self._leader(names)
        scoring = self._ledger, self._evaluator, search.score_size
        boldly = self._is_damaged and not self._evaluator.task.overfits
        trials = Trials(
            phase, name, self._pairs[name], *scoring, self._offset, self._width, bar, boldly
        )
        if phase.phase.imitates:
            return _Rate(search.recovery.imitation_rate or trials.best_rate(FIRST_IMITATION_RATE))
        return _Rate(*trials.task_rate(search.learning_rate, self._plain_rate))

    def _record(self, models: dict[str, Model], stop: int) -> None:
        size = self._search.score_size if stop < self._steps else None
        scores = self._evaluator.score_each(list(models.values()), size)
        for name, score in zip(models, scores, strict=True):
            self._ledger.record(rung_key(name, stop), score, (name, stop))

    def _advance(self, phase: Retrainer, names: list[str], stop: int, bar: tqdm) -> None:
        """Trains one chunk of candidates from their checkpoints to step `stop`, and scores them."""
        saved, rate = phase.checkpoints, self._rates[phase].value
        step = saved.step(*names)
        if step is None and names[1:] and any(saved.step(name) for name in names):
            for name in names:  # They were last trained in other chunks, as on another machine.
                self._advance(phase, [name], stop, bar)
            return
        width, pairs = self._width_at(stop), {name: self._pairs[name] for name in names}
        if step is None:
            groups = list(map(dict, parallel.chunks(list(pairs.items()), width)))
            begun = parallel.map_on_workers(functools.partial(phase.begin, width=width), groups)
            step, states = phase.steps.start, list(itertools.chain(*begun))
        else:
            states = [phase.trainer.load(saved, name, step) for name in names]
        trained = phase.trainer.train(
            dict(zip(names, states, strict=True)),
            range(step, stop),
            phase.schedule(rate or 0, phase.steps),
            saved,
            bar,
            offset=self._offset,
            width=width,
            after_step=phase.hook(pairs, width, phase.steps),
        )
        self._record({name: phase.result(state).model for name, state in trained.items()}, stop)

    def _climb(self, names: list[str], stop: int, bar: tqdm) -> None:
        """Trains candidates to step `stop` in chunks, and enters their scores in the ledger."""
        phase = self._phase_at(stop)
        if stop and self._rates[phase].value is None:
            self._rates[phase] = self._find_rate(phase, names, bar)
        waiting = [name for name in names if rung_key(name, stop) not in self._ledger.scores]
        for chunk in parallel.chunks(waiting, self._workers * self._width_at(stop)):
            self._advance(phase, list(chunk), stop, bar)
        for name in names:
            self._ledger.enter(name, self._pairs[name], stop, rung_key(name, stop))

    def _allocate(self, leader: str) -> list[str]:
        """Adds a rival with its own counts for each layer, if they are new. Returns those added."""
        allowed, first = budget.weight_count(self._shapes, self._pairs[UNIFORM]), self._phases[0]
        assert isinstance(first, Imitator)
        errors = allocation.recorded(first.errors, self._ledger, self._width, self._workers)
        pair = allocation.allocate(self._shapes, self._pairs[leader], allowed, errors)
        if (pair.keep_x, pair.keep_h) in {(p.keep_x, p.keep_h) for p in self._pairs.values()}:
            return []
        self._pairs[PER_LAYER] = pair
        return [PER_LAYER]

    def _uniform_has_won(self, rivals: list[str], stop: int) -> bool:
        """Returns whether the last rung can skip the rivals, which trail the uniform pair."""
        ranked = any(0 < earlier < stop for earlier, _ in self._rungs)
        is_last = stop == self._steps and self._search.halving and UNIFORM in self._always
        may_skip = is_last and ranked and self._phases[0].phase.imitates
        return may_skip and self._leader([UNIFORM, *rivals]) == UNIFORM

    def _rung(self, rivals: list[str], stop: int, bar: tqdm) -> list[str]:
        """Trains and scores those who are left. Returns the rivals, which may have changed."""
        if self._uniform_has_won(rivals, stop):
            for name in rivals:
                bar.total -= stop - self._steps_done(name)
                self._drop(name)
            rivals = []
        running = [*self._always, *rivals]
        self._climb(running, stop, bar)
        if self._allocates:  # Once, at the first rung.
            self._allocates = False
            added = self._allocate(self._leader(running))
            self._climb(added, stop, bar)
            rivals = [*rivals, *added]
        return rivals

    def _drop(self, name: str) -> None:
        for phase in self._phases:
            phase.checkpoints.delete(name)

    def _steps_done(self, name: str) -> int:
        scored = (stop for stop, _ in self._rungs if rung_key(name, stop) in self._ledger.scores)
        return max([*(phase.checkpoints.step(name) or 0 for phase in self._phases), *scored])

    def _model_at(self, name: str, stop: int) -> Pruned:
        """Returns a candidate's model after `stop` steps, which is 0 or the end of a phase."""
        if stop or not self._steps:
            return self._phase_at(stop).last_result(name)
        (begun,) = self._phases[0].begin({name: self._pairs[name]}, self._width)
        return self._phases[0].result(begun)

    def _conclude(self, finalists: list[str]) -> Outcome:
        size = self._search.score_size
        fallback = Fallback(self._ledger, self._evaluator, self._model_at, self._steps, size)
        starts = [phase.steps.start for phase in reversed(self._phases) if phase.phase.falls_back]
        for name, start in itertools.product(finalists, starts):
            fallback.offer(name, start, against=name)
        if self._phases[0].phase.falls_back and self._steps:
            # With no steps at all, a pair that has since been dropped might have won.
            best = min(self._pairs, key=lambda name: self._ledger.badness(rung_key(name, 0)))
            if fallback.offer(best, 0, against=self._leader(finalists)):
                finalists = [*finalists, best]
        if not self._are_given:  # A baseline that diverges is a finding, and no failure.
            self._ledger.require_a_score(finalists)
        facts = (
            PhaseFacts(
                steps=len(phase.steps),
                imitates=phase.phase.imitates,
                distillation=phase.phase.distillation,
                learning_rate=rate.value,
                variation_harmed=rate.variation_harmed,
            )
            for phase, rate in self._rates.items()
        )
        return self._ledger.conclude(finalists, fallback.kept_model)._replace(phases=tuple(facts))

    def _with_control(self, outcome: Outcome) -> Outcome:
        """Retrains the dense model for as many steps, at a rate of its own, and adds it."""
        search = dataclasses.replace(
            self._search, steps=self._steps, criterion="magnitude", pattern="row"
        )
        given = self._trainer, self._evaluator, self._dense, self._checkpoints.under(CONTROL)
        recipe = recipes.for_a_dense_model(self._control_recipe)
        whole = budget.pair_at(self._shapes, 0, 0)
        with self._trainer.curves.prefixed(f"{CONTROL}_"):
            alike = not self._control_recipe[0].as_needed
            sweep = Sweep(*given, search, recipe=recipe, pairs=[whole], is_damaged=alike)
            found = sweep.run("Retraining dense")
        control = Control(valid=found.standings.best.valid, steps=found.standings.best.steps)
        return outcome._replace(
            standings=dataclasses.replace(outcome.standings, dense_control=control),
            control=found.pruned.model,
            control_rate=found.phases[-1].learning_rate,
        )

    def run(self, label: str = "Searching") -> Outcome:
        """Runs or resumes the sweep, and returns its outcome. `label` is its progress bar's."""
        rivals, done = self._rivals, sum(map(self._steps_done, self._pairs))
        with progress.bar(label, self._candidates_steps, done) as bar:
            # Made here, since worker threads would each make their own.
            _ = self._shared.pruner, [phase.trainer for phase in self._phases]
            for phase in self._phases:
                if phase.steps and not self._is_resumed:  # Pruning leaves part of a CPU idle.
                    phase.compile_meanwhile(self._pairs[UNIFORM], self._width)
            for stop, count in self._rungs:
                for dropped in rivals[count:]:
                    self._drop(dropped)
                rivals = self._ledger.ranked(self._rung(rivals[:count], stop, bar))
        outcome = self._conclude([*self._always, *rivals])
        return self._with_control(outcome) if self._has_control else outcome
