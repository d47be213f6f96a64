"""Running the teacher: the dense model, whose outputs a pruned one is trained towards."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from brds.nn import recurrence
from brds.nn.weights import State
from brds.support import xla
from brds.tasks.protocol import Batch
from brds.training import parallel
from brds.training.model import Model

CACHED_STEPS = 100
_MOST_BYTES = 2**28


class Teacher(NamedTuple):
    """The dense model, and the matrix F that weights an error d in its h as d' F d."""

    model: Model
    sensitivity: Any = None  # Only imitation reads it.


class TeacherOutputs(NamedTuple):
    """The teacher's inputs and h for one batch, and its state after that batch."""

    x: Float[Array, "time batch X"]
    h: Any
    carry: State


RunTeacher = Callable[[Teacher, State, Batch], TeacherOutputs]


class TeacherCache:
    """Runs the teacher outside the training step, so that models which see one batch share a pass.

    It also keeps the outputs of a run's first steps, for the next run over the same batches.
    """

    def __init__(self, run: RunTeacher, teacher: Teacher, batch: Batch) -> None:
        self._run, self._teacher = jax.jit(run), teacher
        self._carry = recurrence.first_state(teacher.model.lstm, np.shape(batch.valid)[1])
        self.outline: TeacherOutputs = jax.eval_shape(self._run, teacher, self._carry, batch)
        self._key: Hashable = None
        self._cached: dict[int, TeacherOutputs] = {}

    @property
    def is_worthwhile(self) -> bool:
        """Whether the device is a lone CPU, and the outputs are small enough to keep."""
        fits = CACHED_STEPS * parallel.tree_bytes(self.outline) <= _MOST_BYTES
        return fits and parallel.is_lone_cpu()

    def compile_meanwhile(self, batch: Batch) -> None:
        """Starts compiling the teacher's pass in the background."""
        xla.compile_meanwhile(self._run, self._teacher, self._carry, batch)

    def begin(self, source: Hashable, carry: State) -> None:
        """Starts a run, and empties the cache unless the last run started the same way.

        Args:
          source: identifies the batches and the first step.
          carry: the teacher's state before that step.
        """
        key = source, *(np.asarray(part).tobytes() for part in jax.tree.leaves(carry))
        if key != self._key:
            self._key, self._cached = key, {}
        self._carry = carry

    def next(self, batches: Mapping[int, Batch]) -> dict[int, TeacherOutputs]:
        """Returns the outputs for each step's batch. The steps follow those of the last call."""
        outputs = {}
        for step, batch in batches.items():
            outputs[step] = self._cached.get(step) or self._run(self._teacher, self._carry, batch)
            self._carry = outputs[step].carry
            if len(self._cached) < CACHED_STEPS and parallel.tree_bytes(self._cached) < _MOST_BYTES:
                self._cached[step] = outputs[step]
        return outputs
