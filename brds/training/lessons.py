"""Running the teacher. On a CPU, the models and trials that see one batch share its lesson."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.nn import recurrence
from brds.nn.weights import Activity, LayerState, State
from brds.support import xla
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch
from brds.training import parallel
from brds.training.objectives import Teacher

KEPT_STEPS = 100
_MOST_BYTES = 2**28


class Taught(NamedTuple):
    """The teacher's inputs and h for a batch, and its state after it."""

    x: Array
    h: Any
    carry: State


def teach(
    task: BaseTask,
    read: Callable[[Activity], Any],
    precision: str,
    teacher: Teacher,
    carry: State,
    batch: Batch,
) -> Taught:
    def run(_: int, *arguments: Any) -> tuple[Array, LayerState]:
        return parallel.over_batch(recurrence.run_layer, *arguments)

    (outer, layers), valid = teacher.model, jnp.asarray(batch.valid)
    start = recurrence.first_state(layers, valid.shape[1], task.initial_state(batch))
    with jax.default_matmul_precision(xla.PRECISIONS[precision]):
        x, begun = task.encode(outer, batch), recurrence.resumed(carry, batch.continues, start)
        activity = recurrence.run_layers(layers, x, begun, valid, run)
        return Taught(x, read(activity), activity.state)


class SharedLessons:
    """Teaches ahead of the steps, and keeps a course's first lessons for whoever takes it next."""

    def __init__(
        self, teach: Callable[[Teacher, State, Batch], Taught], teacher: Teacher, batch: Batch
    ) -> None:
        self._teach, self._teacher = jax.jit(teach), teacher
        carry = recurrence.first_state(teacher.model.lstm, np.shape(batch.valid)[1])
        self.outline: Taught = jax.eval_shape(self._teach, teacher, carry, batch)
        self._course: Hashable = None
        self._kept: dict[int, Taught] = {}
        self._carry = carry

    @property
    def are_worthwhile(self) -> bool:
        is_lone_cpu = jax.device_count() == 1 and jax.default_backend() == "cpu"
        return is_lone_cpu and KEPT_STEPS * parallel.tree_bytes(self.outline) <= _MOST_BYTES

    def compile_meanwhile(self, batch: Batch) -> None:
        xla.compile_meanwhile(self._teach, self._teacher, self._carry, batch)

    def begin(self, source: Hashable, carry: State) -> None:
        """`source` stands for the first step and the batches, which with `carry` settle all."""
        course = source, *(np.asarray(part).tobytes() for part in jax.tree.leaves(carry))
        if course != self._course:
            self._course, self._kept = course, {}
        self._carry = carry

    def next(self, batches: Mapping[int, Batch]) -> dict[int, Taught]:
        """For the steps that follow those of the last call."""
        lessons = {}
        for step, batch in batches.items():
            lessons[step] = self._kept.get(step) or self._teach(self._teacher, self._carry, batch)
            self._carry = lessons[step].carry
            if len(self._kept) < KEPT_STEPS and parallel.tree_bytes(self._kept) < _MOST_BYTES:
                self._kept[step] = lessons[step]
        return lessons
