"""Statistics of the dense model on training data: of each layer's inputs, and of the loss."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.configs.schema import Search
from brds.nn import recurrence, wiring
from brds.nn.weights import Layers, State, matrices
from brds.pruning import refit
from brds.pruning.criteria import Gradients
from brds.support.xla import full_float32
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch
from brds.training.model import Model, state_before
from brds.training.scoring import Evaluator, Inputs

_NO_GRADIENT = 1e-10  # A mean square below this is float rounding.
_SAMPLE_STEPS, _SAMPLE_STEPS_A_UNIT = 8192, 40


class Statistics(NamedTuple):
    """What imitation measures once, for all candidates.

    `sensitivity` weights errors in h. The rest is a sample of training inputs, with the h that the
    dense layers give for it.
    """

    sensitivity: Any
    x: Array
    valid: Array
    start: State
    h: Array


def _moments(u: Array, weight: Array) -> tuple[Array, Array]:
    mean = (u * weight).sum(0) / weight.sum()
    centred = (u - mean[None]) * weight
    return mean, jnp.matmul(centred.T, centred, precision="highest")


@jax.jit
def moments(
    layers: Layers, x: Array, valid: Array, start: State | None = None
) -> list[tuple[Array, Array]]:
    """Returns the mean and the scatter matrix of the inputs to each group of each layer."""
    found = []
    weight = valid.reshape(-1, 1).astype(jnp.float32)
    first = recurrence.first_state(layers, x.shape[1], start)
    recorded = recurrence.record_signals(layers, x, valid, start)
    for layer, signals, state in zip(layers, recorded, first, strict=True):
        kind = layer.cell.definition
        operands = {"h_before": jnp.concatenate([state.h[None], signals.h[:-1]]), **signals.inner}
        for group in refit.groups(kind):
            operand = operands[kind.sweeps[group.sweep].operand]
            u = jnp.concatenate([operand if n else signals.x for n in group.matrices], -1)
            found.append(_moments(u.reshape(len(weight), -1), weight))
    return found


def input_moments(layers: Layers, batches: Iterable[Inputs]) -> list[list[refit.Moments]]:
    """Returns those of each layer's groups, over all the real steps of `batches`."""
    owners = [n for n, layer in enumerate(layers) for _ in refit.groups(layer.cell.definition)]
    count, sums, squares = 0, [np.zeros(()) for _ in owners], [np.zeros(()) for _ in owners]
    for x, valid, start in batches:
        steps = int(valid.sum())
        count += steps
        for n, (mean, scatter) in enumerate(moments(layers, x, valid, start)):
            mean = np.asarray(mean, np.float64)
            sums[n] = sums[n] + steps * mean
            squares[n] = squares[n] + np.asarray(scatter) + steps * np.outer(mean, mean)
    found: list[list[refit.Moments]] = [[] for _ in layers]
    for n, total, square in zip(owners, sums, squares, strict=True):
        mean = total / count
        found[n].append(refit.Moments(mean, square / count - np.outer(mean, mean)))
    return found


def refit_problems(
    evaluator: Evaluator, dense: Model, size: int
) -> tuple[list[refit.InputStatistics], ...]:
    """Returns the statistics of each layer's groups, from `size` time steps of training data."""

    def problem(n: int, group: refit.Group, given: refit.Moments) -> refit.InputStatistics:
        cell = dense.lstm[n].cell
        has_bias = n not in evaluator.task.biasless
        has_bias &= not cell.definition.sweeps[group.sweep].projects
        has_bias &= cell.has_reset_bias or group.sums[0].x is not None
        return refit.prepare(*map(np.float32, given if has_bias else given.about_zero()))

    found = input_moments(dense.lstm, evaluator.inputs(dense.outer, "train", size))
    return tuple(
        [problem(n, *pair) for pair in zip(refit.groups(layer.cell.definition), own, strict=True)]
        for n, (layer, own) in enumerate(zip(dense.lstm, found, strict=True))
    )


def _sum_over_batches(
    task: BaseTask, dense: Model, size: int, measure: Callable[..., tuple[Any, State]]
) -> tuple[Any, int]:
    """Returns the sum of `measure` over `size` time steps of training batches, and their count.

    It takes the model, the LSTM's inputs, its state and a batch, and also returns the next state.
    """

    @jax.jit
    def of_batch(model: Model, state: State, batch: Batch) -> tuple[Any, State]:
        x, state = task.encode(model.outer, batch), state_before(batch, task, model.lstm, state)
        with full_float32():
            return measure(model, x, state, batch)

    dense, total, batches = jax.device_put(dense), None, 0
    state = recurrence.first_state(dense.lstm, np.shape(task.train_batch(0).valid)[1])
    while size > 0 and batches < task.steps_per_epoch:
        batch = task.train_batch(batches)
        found, state = of_batch(dense, state, batch)
        found = jax.tree.map(lambda part: np.asarray(part, np.float64), found)
        total = jax.tree.map(np.add, total, found) if batches else found
        size, batches = size - int(np.sum(batch.valid)), batches + 1
    return total, batches


def gradients(task: BaseTask, dense: Model, size: int) -> list[list[Gradients]]:
    """Returns those of each layer's matrices, over `size` time steps of training data."""

    def measure(model: Model, x: Array, state: State, batch: Batch) -> tuple[Any, State]:
        def loss(layers: Layers) -> tuple[Array, State]:
            activity = recurrence.run_layers(layers, x, state, jnp.asarray(batch.valid))
            return task.loss(model.outer, task.read(activity), batch), activity.state

        slopes, after = jax.grad(loss, has_aux=True)(model.lstm)
        return [[Gradients(g, g * g) for g in matrices(layer)] for layer in slopes], after

    total, batches = _sum_over_batches(task, dense, size, measure)
    return jax.tree.map(lambda part: np.float32(part / batches), total)


def sensitivity(task: BaseTask, dense: Model, size: int, weighting: float) -> np.ndarray:
    """Returns F = (1 - weighting) I + weighting E[g g'], with g the loss's gradient at h.

    E[g g'] is over `size` time steps, and is scaled to the trace of I. For a softmax it estimates
    W' (diag(p) - p p') W. A loss that is flat at the dense model says nothing, and gives I.
    """

    def scatter(model: Model, x: Array, state: State, batch: Batch) -> tuple[Array, State]:
        valid = jnp.asarray(batch.valid)
        activity = recurrence.run_layers(model.lstm, x, state, valid)
        slopes = jax.grad(lambda at: task.loss(model.outer, task.read(at), batch))(activity)
        rows = jnp.where(valid[..., None], slopes.outputs[-1], 0).reshape(valid.size, -1)
        return rows.T @ rows, activity.state

    identity = np.eye(wiring.output_size(dense.lstm), dtype=np.float32)
    if not weighting:
        return identity
    total, batches = _sum_over_batches(task, dense, size, scatter)
    if not _NO_GRADIENT < np.trace(total) / batches < np.inf:
        return identity
    mixed = (1 - weighting) * identity + weighting * total * len(total) / np.trace(total)
    return mixed.astype(np.float32)


def collect(evaluator: Evaluator, dense: Model, search: Search, imitates: bool) -> Statistics:
    """Returns the dense model's statistics. `imitates` says whether there are imitation steps."""
    hidden = wiring.output_size(dense.lstm)
    size = min(search.calibration_size, max(_SAMPLE_STEPS, _SAMPLE_STEPS_A_UNIT * hidden))
    x, valid, start = jax.device_put(evaluator.sample(dense.outer, "train", size))
    start = recurrence.first_state(dense.lstm, x.shape[1], start)
    with full_float32():
        h = recurrence.run_compiled(dense.lstm, x, start, valid).outputs[-1]
    is_weighed = imitates or len(dense.lstm) > 1  # By imitation or allocation.
    weighting = search.recovery.weighting if is_weighed else 0
    matrix = sensitivity(evaluator.task, dense, -(-size // 2), weighting)
    return jax.device_get(Statistics(matrix, x, valid, start, h))
