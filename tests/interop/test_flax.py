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


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda rngs: nnx.GRUCell(5, 4, rngs=rngs), "GRU"),
        (lambda rngs: linen.GRUCell(4).init(rngs(), ZEROS[0], X[0]), "GRU"),
        (lambda rngs: nnx.LSTMCell(5, 4, gate_fn=nnx.hard_sigmoid, rngs=rngs), "hard_sigmoid"),
        (lambda rngs: nnx.RNN(nnx.LSTMCell(5, 4, rngs=rngs), reverse=True), "backwards"),
        (
            lambda rngs: nnx.Bidirectional(*(nnx.RNN(nnx.LSTMCell(5, 4, rngs=rngs)) for _ in "ab")),
            "bidirectional",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(make, cause):
    with pytest.raises(brds.BrdsError, match=cause):
        brds.read_lstm(make(nnx.Rngs(0)))
