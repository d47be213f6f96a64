"""One training step under a mask, as pure functions for `Trainer` to compile."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from brds.configs import schema
from brds.nn import recurrence
from brds.nn.weights import LayerState, LayerWeights, Masks, State, apply_masks, units_of
from brds.support import xla
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch
from brds.training import parallel
from brds.training.mask_rules import Hidden, MaskRule
from brds.training.model import Model, Pruned, state_before
from brds.training.objectives import Objective
from brds.training.teacher import Teacher, TeacherOutputs

RunLayer = Callable[[LayerWeights, Array, LayerState, Array], tuple[Array, LayerState]]


class Settings(NamedTuple):
    """The parts of the config that training follows."""

    model: schema.Model
    train: schema.Train
    seed: int
    precision: str


class TrainState(NamedTuple):
    """All that resuming needs besides the step's number, which settles batches and dropout."""

    model: Model
    masks: Masks
    optimizer: optax.OptState
    carry: State
    hidden: Hidden
    teacher_carry: State

    @property
    def pruned(self) -> Pruned:
        """The model with its masks."""
        return Pruned(self.model, self.masks)


def _dropout(x: Array, rate: float, key: PRNGKeyArray) -> Array:
    return jnp.where(jax.random.bernoulli(key, 1 - rate, x.shape), x / (1 - rate), 0) if rate else x


@dataclasses.dataclass(eq=False)
class Step:
    """The first state of a model, and its update by one batch. `Trainer` describes the fields."""

    task: BaseTask
    settings: Settings
    objective: Objective
    mask_rule: MaskRule
    run_layers: Sequence[RunLayer] | None
    teacher: Model | None  # Only its shapes are read.
    teachers_task: BaseTask

    def __post_init__(self) -> None:
        self._batch_size = np.shape(self.task.train_batch(0).valid)[1]
        decay = self.objective.weight_decay
        self._optimizer = optax.chain(
            optax.identity(),  # Checkpoints name the next one's state by its place here.
            self.objective.scaling,
            optax.add_decayed_weights(decay) if decay else optax.identity(),
        )

    def start(self, pruned: Pruned) -> TrainState:
        """Returns the state before the first step, with the masks applied to the model."""
        model = pruned.model._replace(lstm=apply_masks(pruned.model.lstm, pruned.masks))
        carry = recurrence.first_state(model.lstm, self._batch_size)
        optimizer, hidden = self._optimizer.init(model), self.mask_rule.start(model.lstm)
        taught_by = self.teacher and self.teacher.lstm
        teacher_carry = recurrence.first_state(taught_by, self._batch_size) if taught_by else ()
        return TrainState(model, pruned.masks, optimizer, carry, hidden, teacher_carry)

    def run_teacher(self, teacher: Teacher, carry: State, batch: Batch) -> TeacherOutputs:
        """Returns the teacher's outputs for `batch`, given its state after the batch before."""

        def run(_: int, *arguments: Any) -> tuple[Array, LayerState]:
            return parallel.over_batch(recurrence.run_layer, *arguments)

        (outer, layers), valid = teacher.model, jnp.asarray(batch.valid)
        state = state_before(batch, self.teachers_task, layers, carry)
        with jax.default_matmul_precision(xla.PRECISIONS[self.settings.precision]):
            x = self.teachers_task.encode(outer, batch)
            activity = recurrence.run_layers(layers, x, state, valid, run)
            return TeacherOutputs(x, self.objective.read(activity), activity.state)

    def _loss(
        self, model: Model, carry: State, batch: Batch, teacher: Any, taught: Any, key: PRNGKeyArray
    ) -> tuple[Array, State]:
        drop = functools.partial(_dropout, rate=self.objective.dropout)
        keys = jax.random.split(key, len(model.lstm) + 1)
        x = drop(self.objective.inputs(model.outer, batch, taught), key=keys[0])

        def run(index: int, *arguments: Any) -> tuple[Array, LayerState]:
            run_layer = self.run_layers[index] if self.run_layers else recurrence.run_layer
            h, state = parallel.over_batch(run_layer, *arguments)
            return drop(h, key=keys[index + 1]), state

        activity = recurrence.run_layers(model.lstm, x, carry, jnp.asarray(batch.valid), run)
        h = self.objective.read(activity)
        loss = self.objective.loss(model.outer, h, batch, teacher, taught)
        return self.objective.adjust(loss, model.lstm, h, batch, taught), activity.state

    def _masked(self, tree: Model, masks: Masks) -> Model:
        """Returns weights or gradients with 0 where pruned, and in the biases that must stay 0."""
        layers = list(apply_masks(tree.lstm, masks))
        for n, layer in enumerate(layers):
            if n in self.task.biasless:
                layers[n] = layer._replace(bias=jnp.zeros_like(layer.bias))
            elif not layer.cell.has_reset_bias:
                layers[n] = layer._replace(bias=layer.bias.at[-units_of(layer) :].set(0))
        return tree._replace(lstm=tuple(layers))

    def update_group(
        self,
        group: TrainState,
        batch: Batch,
        step: Array,
        rate: Array,
        teacher: Teacher | None = None,
        taught: TeacherOutputs | None = None,
    ) -> tuple[TrainState, Array]:
        """Returns a group's stacked states after one step on `batch`, and each model's loss.

        Args:
          step: the step's number, which seeds dropout.
          taught: the teacher's outputs for this batch, if they are already known.
        """

        def update(state: TrainState, *shared: Any) -> tuple[TrainState, Array]:
            rate, batch, step, teacher, taught = shared
            key = jax.random.fold_in(jax.random.key(self.settings.seed), step)
            carry = state_before(batch, self.task, state.model.lstm, state.carry)
            if teacher and not taught:
                taught = self.run_teacher(teacher, state.teacher_carry, batch)
            with jax.default_matmul_precision(xla.PRECISIONS[self.settings.precision]):
                gradient = jax.value_and_grad(self._loss, has_aux=True)
                (loss, carry), grads = gradient(state.model, carry, batch, teacher, taught, key)
            kept = self._masked(grads, state.masks)
            grads = self.mask_rule.clip(grads, kept, self.settings.train.clip)
            updates, optimizer = self._optimizer.update(grads, state.optimizer, state.model)
            moved = jax.tree.map(lambda p, u: p - rate * u, state.model, updates)
            hidden = self.mask_rule.hide(state.hidden, moved.lstm, state.masks)
            # Masked again, since momentum could otherwise move a weight that was pruned since.
            model, teacher_carry = self._masked(moved, state.masks), taught.carry if taught else ()
            return TrainState(model, state.masks, optimizer, carry, hidden, teacher_carry), loss

        update_all = parallel.over_candidates(update, (0, None, None, None, None, None))
        return update_all(group, rate, batch, step, teacher, taught)
