"""What a criterion is given, against plain versions."""

import jax
import numpy as np
import pytest
from flax import nnx

import brds
from brds.nn import recurrence
from brds.nn.weights import matrices
from brds.pruning import criteria, refit
from brds.search import statistics
from brds.stages.assembly import load_task
from brds.training.model import init_model
from brds.training.scoring import Evaluator
from tests.helpers import tiny_config


@pytest.mark.slow
def test_each_matrix_gets_the_statistics_of_its_own_inputs_and_its_gradients():
    task = load_task(config := tiny_config())
    model, batch = init_model(task, config.model, seed=0), task.train_batch(0)
    x, size = task.encode(model.outer, batch), batch.valid.size
    measured = criteria.Measured(
        statistics.refit_problems(Evaluator(task), model, size)[0],
        statistics.gradients(task, model, size)[0],
    )
    h = recurrence.record_signals(model.lstm, x, batch.valid)[0].h
    lstm = brds.LSTM(12, 18, 2, rngs=nnx.Rngs(0))
    lstm.weights = model.lstm
    slopes = nnx.grad(lambda lstm: task.loss(model.outer, lstm(x)[0], batch))(lstm).layers[0]
    wanted = (x, slopes.w_x[...]), (np.concatenate([0 * h[:1], h[:-1]]), slopes.w_h[...])
    seen = criteria.by_matrix(model.lstm[0], measured)
    for (_, inputs, gradients), (read, slope) in zip(seen, wanted, strict=True):
        read = np.reshape(read, (size, -1))
        np.testing.assert_allclose(inputs.mean_square, (read**2).mean(0), rtol=1e-3)
        np.testing.assert_allclose(inputs.covariance, np.cov(read.T, bias=True), atol=1e-5)
        np.testing.assert_allclose(gradients.mean, slope, atol=1e-6)
        np.testing.assert_allclose(gradients.mean_square, slope**2, atol=1e-6)


@pytest.mark.parametrize("options", [{"cell": "gru"}, {"projection": 4}])
def test_a_solver_gets_gradients_that_line_up_with_its_weights(options):
    (layer,) = brds.LSTM(6, 8, rngs=nnx.Rngs(0), **options).weights
    whole, groups = matrices(layer), refit.groups(layer.cell.definition)
    widths = [sum(whole[n].shape[1] for n in group.matrices) for group in groups]
    inputs = [refit.InputStatistics(np.zeros(n), np.ones(n), np.eye(n)) for n in widths]
    measured = criteria.Measured(inputs, [criteria.Gradients(w, w * w) for w in whole])

    def solver(weights, gradients, select):
        return gradients.mean, select(gradients.mean_square)

    def pruned(criterion):
        return jax.jit(lambda: criterion.prune(layer, measured, (3, 2), 1, brds.row_mask))()

    found = pruned(criteria.Criterion.of(solver)), pruned(criteria.MAGNITUDE)
    jax.tree.map(np.testing.assert_array_equal, *found)
