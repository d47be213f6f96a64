"""What a training step minimises. Each objective is a few pure functions, and they compose."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from brds.configs.schema import Train
from brds.nn.weights import Activity, Layers
from brds.support.xla import matmul
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch, Params
from brds.training import maps
from brds.training.model import Model
from brds.training.teacher import Teacher, TeacherOutputs

# A short run whose masks change does better with a short memory.
BRISK_ADAM = optax.scale_by_adam(b1=0.8, b2=0.95)
_IMITATION_DECAY = 0.05  # It also keeps the weights within reach of narrow words.
# As shares of the LSTM's rate. The maps are dense, so a step moves them much further.
_MAP_RATES = {maps.INPUT: 0.1, maps.OUTPUT: 0.02, maps.OFFSET: 0.02}


class Objective(NamedTuple):
    """The LSTM's inputs, the loss and the optimiser.

    The functions take the parameters outside the LSTM. The teacher and its outputs are None where
    the trainer has no teacher.
    """

    inputs: Callable[[Params, Batch, TeacherOutputs], Array]
    loss: Callable[[Params, Array, Batch, Teacher, TeacherOutputs], Array]
    scaling: optax.GradientTransformation  # From gradients to the direction of a step.
    dropout: float = 0.0
    weight_decay: float = 0.0
    read: Callable[[Activity], Any] = lambda activity: activity.outputs[-1]  # The h of `loss`.
    # From the loss, the layers, h, the batch and the teacher's outputs, to what is minimised.
    adjust: Callable[[Array, Layers, Any, Batch, TeacherOutputs], Array] = lambda loss, *_: loss


def task_loss(task: BaseTask, train: Train, dropout: float) -> Objective:
    """Returns the task's own loss, with dense training's optimiser."""
    return Objective(
        lambda outer, batch, _: task.encode(outer, batch),
        lambda outer, h, batch, *_: task.loss(outer, h, batch),
        optax.scale_by_adam() if train.optimizer == "adam" else optax.identity(),
        dropout,
        train.weight_decay,
        task.read,
    )


def distilled(
    objective: Objective, task: BaseTask, share: float, teachers_task: BaseTask | None = None
) -> Objective:
    """Returns `objective` mixed with the cross-entropy against the teacher's softmax.

    The loss is (1 - share) * the objective's + share * that. Soft targets regularise too, so
    dropout falls by the same share. `teachers_task` is for a teacher of other widths.
    """

    def loss(
        outer: Params, h: Array, batch: Batch, teacher: Teacher, taught: TeacherOutputs
    ) -> Array:
        ours = task.logits(outer, h, batch)
        theirs = (teachers_task or task).logits(teacher.model.outer, taught.h, batch)
        assert ours and theirs
        soft = optax.softmax_cross_entropy(ours.values, jax.nn.softmax(theirs.values))
        hard = objective.loss(outer, h, batch, teacher, taught)
        return (1 - share) * hard + share * (ours.weights * soft).sum()

    return objective._replace(loss=loss, dropout=(1 - share) * objective.dropout)


def weighted_error(h: Array, wanted: Array, valid: Array, sensitivity: Array) -> Array:
    """Returns the mean of d' F d over the real steps, where d = h - wanted."""
    errors = jnp.where(valid[..., None], h - wanted, 0).reshape(-1, len(sensitivity))
    return (matmul(errors, sensitivity) * errors).sum() / jnp.maximum(valid.sum(), 1)


def imitation(scaling: optax.GradientTransformation = BRISK_ADAM) -> Objective:
    """Returns the weighted error against the teacher's h. It trains only the LSTM and `maps`."""

    def loss(
        outer: Params, h: Array, batch: Batch, teacher: Teacher, taught: TeacherOutputs
    ) -> Array:
        h, valid = maps.map_outputs(outer, h), jnp.asarray(batch.valid)
        return weighted_error(h, taught.h, valid, teacher.sensitivity)

    def slow_the_maps(updates: Model, _: object) -> Model:
        return updates._replace(
            outer={name: _MAP_RATES[name] * u for name, u in updates.outer.items()}
        )

    return Objective(
        lambda outer, _, taught: maps.map_inputs(outer, taught.x),
        loss,
        optax.chain(
            scaling,
            optax.add_decayed_weights(_IMITATION_DECAY),
            optax.stateless(slow_the_maps),
        ),
    )
