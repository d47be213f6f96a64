"""What carries out one phase of a recipe: its trainer, how candidates start, and their masks."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.configs.schema import Recovery, Search
from brds.nn import recurrence
from brds.nn.weights import Layers, apply_masks
from brds.pruning.budget import Pair
from brds.search.masks import keep_array
from brds.search.recipes import OF_A_LOSS, Phase
from brds.search.stack_refit import StackRefit
from brds.support import plugins, xla
from brds.support.errors import BrdsError
from brds.tasks.base import BaseTask, Logits
from brds.tasks.protocol import Batch
from brds.training import mask_rules, objectives, parallel
from brds.training.checkpoints import Checkpoints
from brds.training.loop import AfterStep, Schedule, Trainer
from brds.training.model import Model, Pruned
from brds.training.scoring import Evaluator
from brds.training.step import TrainState
from brds.training.teacher import Teacher

_MASK_EVERY, _RAMP_PRUNINGS = 10, 20
DISTILLATION, _MOST_CLASSES = 0.7, 1000


def class_count(task: BaseTask, dense: Model) -> int:
    """Returns the number of the task's logits, which is 0 if it has none."""
    batch = task.train_batch(0)

    def first_logits(model: Model) -> Logits | None:
        x, valid = task.encode(model.outer, batch), jnp.asarray(batch.valid)
        state = recurrence.first_state(model.lstm, valid.shape[1])
        activity = recurrence.run_layers(model.lstm, x, state, valid)
        return task.logits(model.outer, task.read(activity), batch)

    logits = jax.eval_shape(first_logits, dense)
    return 0 if logits is None else logits.values.shape[-1]


def distillation_share(task: BaseTask, dense: Model, recovery: Recovery) -> float:
    """Returns the teacher's share of the targets, which is 0 for a task with no logits.

    By default it is 0 with many classes too, where the teacher's output layer would nearly double
    the cost of a step.
    """
    if not (classes := class_count(task, dense)):
        return 0.0
    if recovery.distillation is not None:
        return recovery.distillation
    return DISTILLATION if classes <= _MOST_CLASSES else 0.0


def keep_group(pairs: Mapping[str, Pair], width: int) -> Array:
    """Returns the counts of `pairs`, stacked into a group of `width`."""
    counts: list[Any] = list(map(keep_array, pairs.values()))
    return parallel.scatter(counts, width)


def ramp_prunings(steps: int) -> dict[int, float]:
    """Returns the progress towards the final counts at each step of a ramp that prunes."""
    last = _RAMP_PRUNINGS - 1
    return {steps * n // last: (n + 1) / _RAMP_PRUNINGS for n in range(_RAMP_PRUNINGS)}


def with_own_loss(objective: objectives.Objective, phase: Phase) -> objectives.Objective:
    """Returns `objective` with the phase's own change to the loss, if it has one."""
    if not (own := phase.loss):
        return objective
    asks = plugins.asked_for(own, OF_A_LOSS, after=1)

    def adjust(loss: Array, layers: Layers, h: Any, batch: Batch, taught: Any) -> Array:
        offered = h, taught and taught.h, jnp.asarray(batch.valid), layers
        named = dict(zip(OF_A_LOSS, offered, strict=True))
        found = own(loss, **{name: named[name] for name in asks})
        if (shape := getattr(found, "shape", type(found).__name__)) != ():
            raise BrdsError(f"{plugins.where(own)} gives {shape}; give one number")
        return found

    return objective._replace(adjust=adjust)


class TaughtBy(NamedTuple):
    """A teacher, with the task as it was built for that model's widths."""

    model: Model
    task: BaseTask


@dataclasses.dataclass
class Shared:
    """What all the phases of one sweep work from."""

    plain: Trainer
    evaluator: Evaluator
    dense: Model
    search: Search
    teacher: TaughtBy

    @functools.cached_property
    def pruner(self) -> StackRefit:
        """Prunes by the search's criterion and pattern."""
        return StackRefit.of(self.evaluator, self.dense, self.search)

    @functools.cached_property
    def tighten(self) -> Any:
        """A group's states pruned further, from their counts, what was measured and a progress."""

        def one(state: TrainState, keep: Array, measured: Any, progress: Array) -> TrainState:
            masks = self.pruner.masks(state.model.lstm, measured, keep, progress)
            model = state.model._replace(lstm=apply_masks(state.model.lstm, masks))
            return state._replace(model=model, masks=masks)

        return jax.jit(parallel.over_candidates(one, (0, 0, None, None)))

    @functools.cached_property
    def choose_again(self) -> Any:
        """A group's new layers, hidden weights and masks, at the same counts."""

        def one(layers: Layers, hidden: Any, keep: Array, measured: Any) -> Any:
            choose = functools.partial(self.pruner.masks, measured=measured, keep=keep, progress=1)
            return mask_rules.choose_again(layers, hidden, choose)

        return jax.jit(parallel.over_candidates(one, (0, 0, 0, None)))


class Retrainer:
    """Trains candidates through a phase on the task's loss.

    Args:
      steps: the phase's, counted from the start of retraining.
      checkpoints: where its candidates are saved.
      before: that of the phase before. Without one, candidates start from the dense model.
    """

    def __init__(
        self,
        phase: Phase,
        steps: range,
        checkpoints: Checkpoints,
        shared: Shared,
        before: "Retrainer | None" = None,
    ) -> None:
        self.phase, self.steps, self.checkpoints = phase, steps, checkpoints
        self._shared, self._before = shared, before
        self.ramp = int(len(steps) * phase.ramp)
        self._prunings = ramp_prunings(self.ramp)
        self._rule = mask_rules.LEARNING if phase.mask_learning else mask_rules.FIXED

    @functools.cached_property
    def trainer(self) -> Trainer:
        """The trainer of the phase's objective."""
        phase, plain, teacher = self.phase, self._shared.plain, self._shared.teacher
        changes = phase.distillation, phase.loss, phase.optimizer, phase.mask_learning
        if phase.learning_rate and not any(changes):  # It is compiled already.
            return plain
        task, settings = plain.task, plain.settings
        objective = objectives.task_loss(task, settings.train, settings.model.dropout)
        objective = objective._replace(scaling=phase.optimizer or objective.scaling)
        if phase.distillation:
            objective = objectives.distilled(objective, task, phase.distillation, teacher.task)
        return Trainer(
            task,
            settings,
            plain.curves,
            objective=with_own_loss(objective, phase),
            mask_rule=self._rule,
            teacher=Teacher(teacher.model) if phase.needs_teacher else None,
            teachers_task=teacher.task,
        )

    def compile_meanwhile(self, pair: Pair, width: int) -> None:
        """Starts compiling the step and the choice of masks in the background."""
        if self.phase.loss:  # A fault in it then shows before the search has saved anything.
            self.trainer.trace(width)
        self.trainer.compile_meanwhile(width)
        if self.phase.mask_learning and not (self._before and self._before.steps):
            group, shared = parallel.group_outline(self.trainer.outline, width), self._shared
            given = group.model.lstm, group.hidden, keep_group({"": pair}, width)
            xla.compile_meanwhile(shared.choose_again, *given, shared.pruner.measured)

    def begin(self, pairs: Mapping[str, Pair], width: int) -> Sequence[TrainState]:
        """Returns the state in which each of these candidates starts, with a fresh optimiser."""
        if self._before:
            return [self.trainer.start(self._before.last_result(name)) for name in pairs]
        counts, outer = list(map(keep_array, pairs.values())), self._shared.dense.outer
        pruned = parallel.gather(self._shared.pruner(counts, width, self._prunings[0]), len(pairs))
        return [self.trainer.start(Pruned(Model(outer, layers), masks)) for layers, masks in pruned]

    def schedule(self, rate: float, steps: range) -> Schedule:
        """Returns the learning rate over `steps`, which are the phase's own or a trial's."""
        return lambda step: rate * float(self.phase.schedule(step - steps.start, len(steps)))

    def _after_step(self, keep: Array, steps: range, done: int, group: TrainState) -> TrainState:
        """Returns the group after `done` steps, with new masks if they are due."""
        shared, done = self._shared, done - steps.start
        if done in self._prunings:
            progress = np.float32(self._prunings[done])
            return shared.tighten(group, keep, shared.pruner.measured, progress)
        if done % _MASK_EVERY or not self.ramp < done <= self.phase.mask_learning * len(steps):
            return group
        layers, hidden, masks = shared.choose_again(
            group.model.lstm, group.hidden, keep, shared.pruner.measured
        )
        return group._replace(model=group.model._replace(lstm=layers), masks=masks, hidden=hidden)

    def hook(self, pairs: Mapping[str, Pair], width: int, steps: range) -> AfterStep:
        """Returns what changes these candidates' masks, in the form that `Trainer.train` takes."""
        keep = functools.cache(
            lambda names: keep_group({name: pairs[name] for name in names}, width)
        )
        return lambda done, group, names: self._after_step(keep(names), steps, done, group)

    def result(self, state: TrainState) -> Pruned:
        """Returns the task's whole model, with its masks, from a state of this phase."""
        return state.pruned

    def last_result(self, name: str) -> Pruned:
        """Returns the `result` of a candidate's newest checkpoint."""
        return self.result(self.trainer.load(self.checkpoints, name))
