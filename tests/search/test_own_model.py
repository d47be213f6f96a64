"""`brds.sweep`, `brds.masks_at` and `brds.hold_masks`, on models that brds did not make."""

import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import brds
from brds.pruning.flax_trees import by_name, parameters_of
from tests.test_docs import blocks

X = np.random.default_rng(0).normal(size=(4, 6, 8)).astype("f4")
LINEN = [nn.LSTMCell, nn.OptimizedLSTMCell, nn.GRUCell, nn.MGUCell, nn.SimpleCell]
NNX = [nnx.LSTMCell, nnx.OptimizedLSTMCell, nnx.GRUCell, nnx.SimpleCell]


@pytest.mark.parametrize("cell", [*LINEN, *NNX])
def test_each_unit_of_flaxs_cells_keeps_its_count(cell):
    if cell in NNX:
        model = nnx.eval_shape(lambda: cell(8, 12, rngs=nnx.Rngs(0)))
    else:
        model = jax.eval_shape(nn.RNN(cell(12)).init, jax.random.key(0), X)
    rng = np.random.default_rng(0)
    params = jax.tree.map(lambda leaf: rng.random(leaf.shape, "f4") - 0.5, parameters_of(model))
    masks = brds.masks_at(params, 0.5, 0.75)
    assert masks.keys() == {name for name in by_name(params) if name.endswith("kernel")}
    for name, mask in masks.items():
        count = {8: 4, 12: 3}[len(mask)]
        largest = (-np.abs(by_name(params)[name])).argsort(0).argsort(0) < count
        np.testing.assert_array_equal(mask, largest)


def test_our_lstm_and_a_cell_of_ones_own():
    masks = brds.masks_at(brds.LSTM(8, 12, projection=4, rngs=nnx.Rngs(0)), 0.5, 0.75)
    kept = {name: set(mask.sum(1).tolist()) for name, mask in masks.items()}
    assert kept == {"layers/0/w_x": {4}, "layers/0/w_h": {1}, "layers/0/w_p": {3}}
    params = {"cell": {"u": X[0].T, "v": X[1, :4]}}
    with pytest.raises(brds.BrdsError, match="cell/u, cell/v"):
        brds.masks_at(params, 0.5, 0.75)
    masks = brds.masks_at(params, 0.5, 0.75, w_x="u$", w_h="v$")
    assert [int(mask.sum()) for mask in masks.values()] == [24, 8]


def test_held_masks_zero_the_pruned_and_hide_their_gradients_from_clipping():
    params, masks = {"w": jnp.array([1.0, 2.0]), "b": jnp.array(1.0)}, {"w": [True, False]}
    optimizer = brds.hold_masks(optax.chain(optax.clip_by_global_norm(1), optax.sgd(1)), masks)
    grads = {"w": jnp.array([3.0, 100.0]), "b": jnp.array(4.0)}
    updates, _ = jax.jit(optimizer.update)(grads, optimizer.init(params), params)
    moved = optax.apply_updates(params, updates)
    assert moved["w"][1] == 0 and [moved["w"][0], moved["b"]] == pytest.approx([0.4, 0.2])
    with pytest.raises(brds.BrdsError, match="no parameter w"):
        optimizer.init({"params": params})


@pytest.mark.slow
def test_the_manuals_example():
    defined = {}
    with jax.numpy_rank_promotion("allow"):
        exec(blocks("python.md", "python")[1], defined)
        found, model = defined["found"], defined["model"]
        assert float(defined["loss"](found.model, defined["held_out"])) == found.best.score
    assert {point.weights for point in found.points} == {128 * 10} and len(found.points) == 5
    assert found.points[0][:2] == (0.75, 0.75) and found.best.score < 0.1
    for pruned, masks in ((found.model, found.masks), (model, defined["masks"])):
        for name, mask in masks.items():
            np.testing.assert_array_equal(by_name(parameters_of(pruned))[name] != 0, mask)


@pytest.mark.slow
def test_a_grid_over_linen_equals_a_plain_loop():
    rnn = nn.RNN(nn.GRUCell(4))
    params, optimizer = rnn.init(jax.random.key(0), X), optax.adam(0.01)

    def loss(params, x):
        return jnp.mean((rnn.apply(params, x) - x[..., :4]) ** 2)

    given = params, loss, lambda step: X * step, lambda params: -loss(params, X)
    options = {"optimizer": optimizer, "steps": 3, "ramp": 0, "higher_is_better": True}
    found = brds.sweep(*given, pairs=itertools.product([0, 0.5], repeat=2), **options)
    assert [point.weights for point in found.points] == [144, 120, 96, 72]
    assert found.best.score == max(point.score for point in found.points)

    masks = brds.masks_at(params, 0.5, 0)

    def masked(tree):
        leaves = [leaf * masks.get(name, 1) for name, leaf in by_name(tree).items()]
        return jax.tree.unflatten(jax.tree.structure(tree), leaves)

    params, state = masked(params), optimizer.init(params)
    for step in range(3):
        updates, state = optimizer.update(masked(jax.jit(jax.grad(loss))(params, X * step)), state)
        params = optax.apply_updates(params, updates)
    assert found.points[2].score == pytest.approx(-float(loss(params, X)), rel=1e-5)


class Dropping(nnx.Module):
    def __init__(self, rngs):
        self.lstm, self.drop = brds.LSTM(8, 4, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)


@pytest.mark.slow
def test_gradients_reach_a_criterion_and_the_given_model_is_left_alone():
    model = Dropping(nnx.Rngs(0))
    before = model.lstm.weights, int(model.drop.rngs.count[...])

    def loss(model, x):  # The first four inputs have no gradient.
        return model.drop(model.lstm(x * (np.arange(8) >= 4)[None, None])[0]).sum()

    def score(model):
        model.eval()
        return loss(model, X)

    given, options = (model, loss, [X], score), {"optimizer": optax.sgd(0.1), "steps": 3}
    found = brds.sweep(
        *given, pairs=[(0.5, 0)], criterion=lambda _, gradients: gradients.mean_square, **options
    )
    assert found.masks["lstm/layers/0/w_x"].all(0).tolist() == [False] * 4 + [True] * 4
    assert int(found.model.drop.rngs.count[...]) == before[1] + 3
    assert not model.drop.deterministic and int(model.drop.rngs.count[...]) == before[1]
    jax.tree.map(np.testing.assert_array_equal, model.lstm.weights, before[0])
    with pytest.raises(brds.BrdsError, match="cannot see inside"):
        brds.sweep(*given, sparsity=0.5, criterion=lambda weights, inputs: weights, **options)
    with pytest.raises(brds.BrdsError, match="the same batches"):
        brds.sweep(model, loss, iter([X]), score, sparsity=0.5, **options)
