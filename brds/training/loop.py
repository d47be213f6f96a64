"""The one masked training loop, for every task and every search.

It trains a group of models side by side, on the same batches, as one batch axis. Dense training
is a group of one whose masks keep everything.
"""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from brds.configs import schema
from brds.support import hosts, stopping, xla
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch
from brds.training import parallel
from brds.training.checkpoints import Checkpoints
from brds.training.curves import Curves
from brds.training.mask_rules import FIXED, MaskRule
from brds.training.model import Pruned, outline
from brds.training.objectives import Objective, task_loss
from brds.training.step import RunLayer, Settings, Step, TrainState
from brds.training.teacher import Teacher, TeacherCache, TeacherOutputs

Schedule = Callable[[int], float]

_SYNC_STEPS = 20  # The host waits for the device this often, to show the loss.
_BATCHES_LOOKED_AT = 64  # Tasks bucket their batches into a few shapes.

AfterStep = Callable[[int, TrainState, tuple[str, ...]], TrainState]


def linear_schedule(first: float, steps: int) -> Schedule:
    """Returns a learning rate that falls linearly from `first` to 0 over `steps`."""
    return lambda step: first * (1 - step / steps)


def dense_steps(task: BaseTask, train: schema.Train) -> int:
    """Returns the number of steps of dense training."""
    if train.steps is not None:
        return train.steps
    return max(1, round(train.epochs * task.steps_per_epoch))


def _copied(batch: Batch) -> Batch:
    """Returns a copy, since a task may fill the same arrays again for its next batch."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, batch)


class Trainer:
    """Compiles a `Step`, and runs it over batches with checkpoints and curves.

    The learning rate is an argument of the compiled step, so all stages can share one.

    Args:
      objective: what to minimise; by default, the task's own loss.
      mask_rule: what becomes of pruned weights.
      teacher: runs beside the models, for an objective that needs its outputs.
      teachers_task: the task as it was built for the teacher, if that has other widths.
      like: the shapes of the models, if they are not the task's.
      run_layers: a function to run each layer, in place of floating point's.
    """

    def __init__(
        self,
        task: BaseTask,
        settings: Settings,
        curves: Curves | None = None,
        *,
        objective: Objective | None = None,
        mask_rule: MaskRule = FIXED,
        teacher: Teacher | None = None,
        teachers_task: BaseTask | None = None,
        like: Pruned | None = None,
        run_layers: Sequence[RunLayer] | None = None,
    ) -> None:
        self.task, self.settings, self.curves = task, settings, curves or Curves()
        self.batches: Callable[[int], Batch] = task.train_batch
        self._teacher, self._like = teacher and parallel.everywhere(teacher), like
        objective = objective or task_loss(task, settings.train, settings.model.dropout)
        self._pure = Step(
            task,
            settings,
            objective,
            mask_rule,
            run_layers,
            teacher and teacher.model,
            teachers_task or task,
        )
        self.step = jax.jit(self._pure.update_group, donate_argnums=0)
        self.start = jax.jit(self._pure.start)

    @functools.cached_property
    def outline(self) -> TrainState:
        """The shapes and types of a `TrainState`, found without computing one."""
        return jax.eval_shape(self.start, self._like or outline(self.task, self.settings.model))

    @functools.cached_property
    def _teacher_cache(self) -> TeacherCache | None:
        if not self._teacher:
            return None
        cache = TeacherCache(self._pure.run_teacher, self._teacher, self.task.train_batch(0))
        return cache if cache.is_worthwhile else None

    def _first_arguments(self, width: int) -> tuple[Any, ...]:
        group, batch = parallel.group_outline(self.outline, width), self.task.train_batch(0)
        cache = self._teacher_cache
        return group, batch, np.int32(0), np.float32(0), self._teacher, cache and cache.outline

    def trace(self, width: int) -> None:
        """Traces the step for a group of `width`, which shows any fault in the objective."""
        self.step.trace(*self._first_arguments(width))

    def compile_meanwhile(self, width: int) -> None:
        """Starts compiling the step for a group of `width` in the background."""
        xla.compile_meanwhile(self.step, *self._first_arguments(width))
        if cache := self._teacher_cache:
            cache.compile_meanwhile(self.task.train_batch(0))

    def step_bytes(self, width: int) -> int:
        """Returns a device's memory for one step of a group of `width`, on the largest batch."""
        steps = range(min(_BATCHES_LOOKED_AT, self.task.steps_per_epoch))
        batch = max(map(self.task.train_batch, steps), key=lambda batch: np.size(batch.valid))
        group = parallel.group_outline(self.outline, width)
        compiled = self.step.lower(
            group, batch, np.int32(0), np.float32(0), self._teacher
        ).compile()
        used: Any = compiled.memory_analysis()
        own = used.temp_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
        return int(used.argument_size_in_bytes + own)

    def load(self, checkpoints: Checkpoints, name: str, step: int | None = None) -> TrainState:
        """Returns the state that was saved under `name`, by default the newest."""
        return checkpoints.load(name, self.outline, step)

    def train(
        self,
        states: dict[str, TrainState],
        steps: range,
        schedule: Schedule,
        checkpoints: Checkpoints | None,
        bar: tqdm,
        *,
        offset: int = 0,
        width: int = 1,
        after_step: AfterStep = lambda done, group, names: group,
    ) -> dict[str, TrainState]:
        """Trains `states` over `steps`, saving each under its name as it goes and at the end.

        Args:
          checkpoints: None for a run too short to be worth resuming.
          offset: added to the step to choose batches and dropout, so that stages see new ones.
          width: the size of a group. A short one is padded, and so needs no new compilation.
            Several groups take a worker thread each.
          after_step: may change a group's stacked states, given the steps done and its names.
        """
        groups = {
            names: parallel.scatter([states[name] for name in names], width)
            for names in map(tuple, parallel.chunks(list(states), width))
        }

        def advance(
            batches: dict[int, Batch], taught: dict[int, TeacherOutputs], names: tuple[str, ...]
        ) -> np.ndarray:
            """Steps one group through `batches`. Returns each model's mean loss."""
            losses = []
            for step, batch in batches.items():
                number, rate = np.int32(offset + step), np.float32(schedule(step))
                group, loss = self.step(
                    groups[names], batch, number, rate, self._teacher, taught.get(step)
                )
                groups[names] = after_step(step + 1, group, names)
                losses.append(loss)
            return np.mean(parallel.gather(losses, len(names)), 1)

        def save(step: int) -> dict[str, TrainState]:
            gathered = (parallel.gather(group, len(names)) for names, group in groups.items())
            current = dict(zip(states, itertools.chain(*gathered), strict=True))
            if checkpoints:
                checkpoints.save(current, step)
            return current

        if cache := self._teacher_cache:
            first, *_ = states.values()
            cache.begin((self.batches, offset, steps.start), first.teacher_carry)
        saved_at = time.monotonic()
        with stopping.deferred(checkpoints is not None) as is_asked_to_stop:
            for _, stretch in itertools.groupby(steps, lambda step: step // _SYNC_STEPS):
                batches = {step: _copied(self.batches(offset + step)) for step in stretch}
                taught = cache.next(batches) if cache else {}
                work, last = functools.partial(advance, batches, taught), max(batches)
                mean = np.concatenate(parallel.map_on_workers(work, list(groups)))
                for name, value in zip(states, mean, strict=True):
                    self.curves.log(name, last + 1, loss=value, learning_rate=schedule(last))
                bar.set_postfix_str(f"loss {np.fmin.reduce(mean):.4g}", refresh=False)
                bar.update(len(batches) * len(states))
                if not np.isfinite(mean).any():
                    break  # All have diverged, which their scores will show.
                if is_asked_to_stop():
                    return save(last + 1)
                if hosts.agree(
                    time.monotonic() - saved_at >= self.settings.train.checkpoint_seconds
                ):
                    save(last + 1)
                    saved_at = time.monotonic()
            return save(steps.stop)
