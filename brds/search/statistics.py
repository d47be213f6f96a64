"""The mean and covariance of each dense layer's inputs, which refit needs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.nn import recurrence
from brds.nn.weights import Layers
from brds.pruning import refit
from brds.training.model import Model
from brds.training.scoring import Evaluator


@jax.jit
def moments(layers: Layers, x: Array, valid: Array) -> list[tuple[Array, Array]]:
    """For each layer, the mean of u = [x_t; h_(t-1)] and its scatter about that mean."""
    found = []
    weight = valid.reshape(-1, 1).astype(jnp.float32)
    for signals in recurrence.record_signals(layers, x, valid):
        before = jnp.concatenate([jnp.zeros_like(signals.h[:1]), signals.h[:-1]])
        u = jnp.concatenate([signals.x, before], -1).reshape(len(weight), -1)
        mean = (u * weight).sum(0) / weight.sum()
        centred = (u - mean[None]) * weight
        found.append((mean, jnp.matmul(centred.T, centred, precision="highest")))
    return found


def refit_problems(evaluator: Evaluator, dense: Model, size: int) -> tuple[refit.Problem, ...]:
    count = 0
    sums = [np.zeros(()) for _ in dense.lstm]
    squares = [np.zeros(()) for _ in dense.lstm]
    for x, valid in evaluator.inputs(dense.outer, "train", size):
        steps = int(valid.sum())
        count += steps
        for n, (mean, scatter) in enumerate(moments(dense.lstm, x, valid)):
            mean = np.asarray(mean, np.float64)
            sums[n] = sums[n] + steps * mean
            squares[n] = squares[n] + np.asarray(scatter) + steps * np.outer(mean, mean)
    # With no bias to take up the mean, the weights must answer for it too.
    means = [total / count * (n not in evaluator.task.biasless) for n, total in enumerate(sums)]
    return tuple(
        refit.prepare(np.float32(mean), np.float32(square / count - np.outer(mean, mean)))
        for mean, square in zip(means, squares, strict=True)
    )
