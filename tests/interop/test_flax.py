import jax
import numpy as np
import pytest
from flax import linen, nnx

import brds
from tests.interop.importing import X, assert_imports_as, changed_copy, outputs

ZEROS = (np.zeros((3, 4), "f4"),) * 2


@pytest.fixture(autouse=True)
def flax_broadcasts_its_biases():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("kind", [linen.LSTMCell, linen.OptimizedLSTMCell])
def test_linen(kind):
    cell = kind(4, bias_init=linen.initializers.normal(1))

    def run(tree):
        return jax.lax.scan(lambda carry, x: cell.apply(tree, carry, x), ZEROS, X)[1]

    tree = cell.init(jax.random.key(0), ZEROS, X[0])
    assert_imports_as(tree, run(tree))
    copy, layers = changed_copy(tree)
    np.testing.assert_allclose(run(copy), outputs(layers), atol=1e-5)
    assert_imports_as(tree, run(tree))


@pytest.mark.parametrize("kind", [nnx.LSTMCell, nnx.OptimizedLSTMCell])
def test_nnx(kind):
    def run(model):
        return jax.lax.scan(model.cell, ZEROS, X)[1]

    model = nnx.RNN(kind(5, 4, bias_init=nnx.initializers.normal(1), rngs=nnx.Rngs(0)))
    wanted = run(model)
    assert_imports_as(nnx.state(model, nnx.Param), wanted)
    copy, layers = changed_copy(model)
    np.testing.assert_allclose(run(copy), outputs(layers), atol=1e-5)
    assert_imports_as(model, wanted)


def test_a_linen_gru():
    cell = linen.GRUCell(4, bias_init=linen.initializers.normal(1))

    def run(tree):
        return jax.lax.scan(lambda carry, x: cell.apply(tree, carry, x), ZEROS[0], X)[1]

    assert_imports_as(tree := cell.init(jax.random.key(0), ZEROS[0], X[0]), run(tree))
    copy, layers = changed_copy(tree)
    np.testing.assert_allclose(run(copy), outputs(layers), atol=1e-5)


def runner(rngs, kind=nnx.LSTMCell, reverse=False, keep_order=False, **options):
    cell = kind(5, 4, bias_init=nnx.initializers.normal(1), rngs=rngs, **options)
    return nnx.RNN(cell, reverse=reverse, keep_order=keep_order)


@pytest.mark.parametrize(
    "make",
    [
        lambda rngs: runner(rngs, nnx.GRUCell),
        lambda rngs: runner(rngs, gate_fn=nnx.hard_sigmoid, activation_fn=nnx.relu),
        lambda rngs: runner(rngs, reverse=True),
        lambda rngs: runner(rngs, reverse=True, keep_order=True),
        lambda rngs: nnx.Bidirectional(runner(rngs), runner(rngs)),
    ],
)
@pytest.mark.slow
def test_the_other_cells_of_nnx(make):
    def run(model):
        return model(X.swapaxes(0, 1), rngs=nnx.Rngs(0)).swapaxes(0, 1)

    assert_imports_as(model := make(nnx.Rngs(0)), run(model))
    copy, layers = changed_copy(model)
    np.testing.assert_allclose(run(copy), outputs(layers), atol=1e-5)


def test_an_activation_with_no_table_is_refused_by_name():
    with pytest.raises(brds.BrdsError, match="gelu"):
        brds.read_lstm(runner(nnx.Rngs(0), activation_fn=nnx.gelu))
