"""What the dense model shows on training data: each layer's inputs, and what matters of h."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.nn import recurrence
from brds.nn.weights import Layers, State
from brds.pruning import refit
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch
from brds.training.model import Model
from brds.training.scoring import Evaluator

_NO_GRADIENT = 1e-10  # A mean square below this is float rounding.


@jax.jit
def moments(
    layers: Layers, x: Array, valid: Array, start: State | None = None
) -> list[tuple[Array, Array]]:
    """For each layer, the mean of u = [x_t; h_(t-1)] and its scatter about that mean."""
    found = []
    weight = valid.reshape(-1, 1).astype(jnp.float32)
    first = start or recurrence.zero_state(layers, x.shape[1])
    for signals, state in zip(
        recurrence.record_signals(layers, x, valid, start), first, strict=True
    ):
        before = jnp.concatenate([state.h[None], signals.h[:-1]])
        u = jnp.concatenate([signals.x, before], -1).reshape(len(weight), -1)
        mean = (u * weight).sum(0) / weight.sum()
        centred = (u - mean[None]) * weight
        found.append((mean, jnp.matmul(centred.T, centred, precision="highest")))
    return found


def refit_problems(evaluator: Evaluator, dense: Model, size: int) -> tuple[refit.Problem, ...]:
    count = 0
    sums = [np.zeros(()) for _ in dense.lstm]
    squares = [np.zeros(()) for _ in dense.lstm]
    for x, valid, start in evaluator.inputs(dense.outer, "train", size):
        steps = int(valid.sum())
        count += steps
        for n, (mean, scatter) in enumerate(moments(dense.lstm, x, valid, start)):
            mean = np.asarray(mean, np.float64)
            sums[n] = sums[n] + steps * mean
            squares[n] = squares[n] + np.asarray(scatter) + steps * np.outer(mean, mean)
    # With no bias to take up the mean, the weights must answer for it too.
    means = [total / count * (n not in evaluator.task.biasless) for n, total in enumerate(sums)]
    return tuple(
        refit.prepare(np.float32(mean), np.float32(square / count - np.outer(mean, mean)))
        for mean, square in zip(means, squares, strict=True)
    )


def sensitivity(task: BaseTask, dense: Model, size: int, weighting: float) -> np.ndarray:
    """F = (1 - weighting) I + weighting E[g g'], with g the gradient of the task's loss at h.

    E[g g'] is over `size` time steps, and is scaled to the trace of I. For a softmax it estimates
    W' (diag(p) - p p') W. A loss that is flat at the dense model says nothing, and gives I.
    """

    @jax.jit
    def scatter(model: Model, state: State, batch: Batch) -> tuple[Array, State]:
        valid, x = jnp.asarray(batch.valid), task.encode(model.outer, batch)
        state = recurrence.resumed(state, batch.continues, task.initial_state(batch))
        with jax.default_matmul_precision("highest"):
            activity = recurrence.run_layers(model.lstm, x, state, valid)
            slopes = jax.grad(lambda at: task.loss(model.outer, task.read(at), batch))(activity)
            gradient, state = slopes.outputs[-1], activity.state
            rows = jnp.where(valid[..., None], gradient, 0).reshape(valid.size, -1)
            return rows.T @ rows, state

    identity = np.eye(dense.lstm[-1].w_h.shape[1], dtype=np.float32)
    if not weighting:
        return identity
    dense, total, batches = jax.device_put(dense), np.zeros(identity.shape), 0
    state = recurrence.zero_state(dense.lstm, np.shape(task.train_batch(0).valid)[1])
    while size > 0 and batches < task.steps_per_epoch:
        batch = task.train_batch(batches)
        found, state = scatter(dense, state, batch)
        total, size = total + np.asarray(found), size - int(np.sum(batch.valid))
        batches += 1
    if not _NO_GRADIENT < np.trace(total) / batches < np.inf:
        return identity
    mixed = (1 - weighting) * identity + weighting * total * len(total) / np.trace(total)
    return mixed.astype(np.float32)
