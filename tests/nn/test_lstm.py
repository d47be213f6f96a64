import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.flatten_util import ravel_pytree

import brds
from brds.nn import recurrence
from brds.nn.weights import LayerState, apply_masks
from brds.tasks import layers as task_layers

X = jnp.asarray(np.random.default_rng(0).normal(size=(7, 3, 5)), jnp.float32)


def assert_close(found, wanted, tolerance=1e-5):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=tolerance), found, wanted)


@pytest.fixture
def lstm():
    return brds.LSTM(5, 4, 2, init_scale=0.8, rngs=nnx.Rngs(0))


def masks_of(lstm):
    return [brds.LayerMask(brds.row_mask(w.w_x, 2), brds.row_mask(w.w_h, 3)) for w in lstm.weights]


def flax_stack(layers, x, state):
    final = []
    for layer, (h, c) in zip(layers, state, strict=True):
        cell = nnx.OptimizedLSTMCell(x.shape[-1], 4, rngs=nnx.Rngs(0))
        order = np.r_[4:8, 0:4, 8:16]  # Flax has i before f.
        cell.dense_i.kernel[...] = layer.w_x[order].T
        cell.dense_h.kernel[...] = layer.w_h[order].T
        cell.dense_h.bias[...] = layer.bias[order]
        (c, h), x = jax.lax.scan(cell, (c, h), x)
        final.append((h, c))
    return x, final


def test_outputs_and_gradients_match_flax(lstm):
    masks, state = masks_of(lstm), lstm(X)[1]

    def ours(layers, x, state):
        module = brds.LSTM(5, 4, 2, rngs=nnx.Rngs(1))
        module.weights = layers
        return module(x, state, masks=masks)

    def theirs(layers, x, state):
        return flax_stack(apply_masks(layers, masks), x, state)

    def evaluate(run):
        def loss(*arguments):
            outputs = jax.tree.leaves(run(*arguments))
            return sum(jnp.sin(part * (n + 1)).sum() for n, part in enumerate(outputs)), outputs

        return jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(lstm.weights, X, state)

    found = evaluate(ours)
    assert_close(found, evaluate(theirs))
    for gradient, mask in zip(found[0][0], masks, strict=True):
        np.testing.assert_array_equal(gradient.w_h != 0, mask.w_h)


def test_a_mask_of_floats_is_multiplied_in_and_has_a_gradient():
    lstm = brds.LSTM(5, 4, init_scale=0.8, rngs=nnx.Rngs(0))
    soft = jax.tree.map(lambda mask: 0.5 * mask + 0.25, masks_of(lstm))
    state = [(jnp.zeros((3, 4)),) * 2]

    def theirs(masks):
        pairs = zip(lstm.weights, masks, strict=True)
        layers = [w._replace(w_x=w.w_x * m.w_x, w_h=w.w_h * m.w_h) for w, m in pairs]
        return flax_stack(layers, X, state)[0].sum()

    found = jax.jit(jax.value_and_grad(lambda masks: lstm(X, masks=masks)[0].sum()))(soft)
    assert_close(found, jax.jit(jax.value_and_grad(theirs))(soft))
    assert np.all(found[1][0].w_x != 0)


def forward_mode(loss):
    return lambda given: jax.jvp(loss, (given,), (jax.tree.map(jnp.cos, given),))


def gradient_of_the_gradients_norm(loss):
    return jax.grad(lambda given: jnp.linalg.norm(ravel_pytree(jax.grad(loss)(given))[0]))


@pytest.mark.parametrize(
    "derivative",
    [
        forward_mode,
        pytest.param(jax.jacfwd, marks=pytest.mark.slow),
        pytest.param(lambda loss: forward_mode(jax.grad(loss)), marks=pytest.mark.slow),
        pytest.param(gradient_of_the_gradients_norm, marks=pytest.mark.slow),
    ],
)
def test_other_derivatives_match_flax(derivative):
    lstm = brds.LSTM(5, 4, init_scale=0.8, rngs=nnx.Rngs(0))

    def ours(layers, x, state):
        module = nnx.clone(lstm)
        module.weights = layers
        return module(x, state)

    def evaluate(run):
        def loss(given):
            return sum(jnp.sin(part).sum() for part in jax.tree.leaves(run(*given)))

        return jax.jit(derivative(loss))((lstm.weights, X, ((X[0, :, :4], X[1, :, :4]),)))

    assert_close(evaluate(ours), evaluate(flax_stack), 1e-4)


@pytest.mark.slow
def test_the_backward_pass_that_training_uses_matches_the_modules(lstm):
    valid, state = jnp.arange(7)[:, None] < jnp.array([[7, 2, 5]]), lstm(X)[1]

    def of_module(layers, x, state, valid):
        module = nnx.clone(lstm)
        module.weights = layers
        return module(x, state, valid=valid)

    def gradients(run):
        def loss(*given):
            return sum(jnp.sin(part).sum() for part in jax.tree.leaves(run(*given, valid)))

        return jax.jit(jax.grad(loss, (0, 1, 2)))(lstm.weights, X, state)

    assert_close(gradients(recurrence.run_stack), gradients(of_module))


def test_a_large_matrix_gives_the_outputs_and_gradients_of_flax(lstm, monkeypatch):
    monkeypatch.setattr(recurrence, "LARGE_MATRIX", 0)
    state = tuple(LayerState(X[n, :, :4], X[n + 2, :, :4]) for n in range(2))

    def ours(layers, x, state):
        return recurrence.run_stack(layers, x, state, jnp.ones((7, 3), bool))

    def evaluate(run):
        def loss(*given):
            return sum(jnp.sin(part).sum() for part in jax.tree.leaves(run(*given)))

        return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))(lstm.weights, X, state)

    assert_close(evaluate(ours), evaluate(flax_stack))


def test_state_carries_across_calls(lstm):
    first, state = lstm(X[:3])
    second, state = lstm(X[3:], state)
    assert_close((jnp.concatenate([first, second]), state), lstm(X))


def test_padding_changes_no_output_state_or_gradient(lstm):
    real = np.array([1, 1, 0, 1, 1, 0, 0], bool)
    valid = real[:, None].repeat(3, 1)

    def loss(lstm, x, valid):
        h, state = lstm(x, valid=valid)
        return h.sum() + state[0].c.sum() + state[1].h.sum(), state

    measure = nnx.value_and_grad(loss, has_aux=True)
    assert_close(
        measure(lstm, jnp.where(valid[..., None], X, jnp.nan), valid), measure(lstm, X[real], None)
    )


def test_inputs_of_the_wrong_width_are_refused(lstm):
    with pytest.raises(brds.BrdsError, match="time, batch, 5"):
        lstm(X[..., :4])


@pytest.mark.slow
def test_cross_entropy_matches_optax():
    rng = np.random.default_rng(0)
    params = {"output.weight": rng.normal(0, 3, (11, 5)), "output.bias": rng.normal(size=11)}
    params, targets = jax.tree.map(jnp.float32, params), jnp.asarray(rng.integers(0, 11, (7, 3)))

    def plain(params, h, targets):
        return optax.softmax_cross_entropy_with_integer_labels(
            task_layers.logits(params, h), targets
        )

    def measure(losses):
        return jax.value_and_grad(lambda p, h: (losses(p, h, targets) * X[..., 0]).sum(), (0, 1))(
            params, X
        )

    assert_close(measure(task_layers.cross_entropy), measure(plain), 1e-4)
