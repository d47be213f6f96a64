"""The other cells in floating point: against PyTorch with padding, and under refit."""

import jax
import numpy as np
import pytest
from flax import nnx

import brds
from brds.interop.torch import state_dicts
from brds.nn import recurrence
from brds.nn.weights import apply_masks, counts, matrices, sizes
from brds.pruning import budget, refit
from brds.search import statistics
from brds.search.masks import keep_array
from brds.search.stack_refit import StackRefit
from brds.training import parallel

X = np.random.default_rng(0).normal(size=(6, 3, 5)).astype("f4")
LENGTHS = [6, 2, 4]
VALID = np.arange(6)[:, None] < np.array(LENGTHS)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"cell": "gru"}, {"projection": 3}])
def test_outputs_states_and_gradients_match_pytorch_on_padded_sequences(options):
    torch = pytest.importorskip("torch")
    model = brds.LSTM(5, 4, 2, bidirectional=True, rngs=nnx.Rngs(0), **options)
    peer = (
        torch.nn.GRU(5, 4, 2, bidirectional=True)
        if "cell" in options
        else torch.nn.LSTM(5, 4, 2, bidirectional=True, proj_size=3)
    )
    peer.load_state_dict(
        {k: torch.tensor(v) for k, v in state_dicts.state_dict(model.weights, "").items()}
    )
    packed = torch.nn.utils.rnn.pack_padded_sequence(torch.tensor(X), LENGTHS, enforce_sorted=False)
    wanted, last = peer(packed)
    (wanted.data**2).sum().backward()

    def loss(layers):
        h, state = recurrence.run_stack(layers, X, recurrence.first_state(layers, 3), VALID)
        return (h**2).sum(), (h, state)

    gradients, (h, state) = jax.jit(jax.grad(loss, has_aux=True))(model.weights)
    np.testing.assert_allclose(
        h, torch.nn.utils.rnn.pad_packed_sequence(wanted)[0].detach(), atol=1e-5
    )
    np.testing.assert_allclose(
        [part.h for part in state], (last if "cell" in options else last[0]).detach(), atol=1e-5
    )
    ours = state_dicts.state_dict(gradients, "")
    for name, parameter in peer.named_parameters():
        if "weight" in name:
            np.testing.assert_allclose(ours[name], parameter.grad, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"cell": "gru"}, {"cell": "gru_reset_before"}, {"projection": 9}]
)
def test_refit_keeps_the_budget_and_beats_magnitude(options):
    dense, rng = (
        brds.LSTM(12, 16, init_scale=0.5, rngs=nnx.Rngs(0), **options).weights,
        np.random.default_rng(0),
    )
    x = (rng.normal(0.5, 1, (40, 16, 4)) @ rng.normal(0, 0.5, (4, 12))).astype("f4")
    valid, pair = np.ones(x.shape[:2], bool), budget.pair_at(sizes(dense), 0.6, 0.6)
    problems = []
    for group, (mean, scatter) in zip(
        refit.groups(dense[0].cell.definition), statistics.moments(dense, x, valid), strict=True
    ):
        lost = mean * (group.matrices == (2,))  # A projection has no bias to take it up.
        problems.append(refit.prepare(mean - lost, scatter / valid.size + np.outer(lost, lost)))
    group = StackRefit(dense, [problems], brds.row_mask)([keep_array(pair)], 1)
    ((layers, masks),) = parallel.gather(group, 1)
    largest = map(brds.row_mask, matrices(dense[0]), counts(dense[0], *pair.keep_x, *pair.keep_h))
    plain = apply_masks(dense, (brds.LayerMask(*largest),))
    wanted, ours, theirs = (
        recurrence.record_signals(one, x, valid)[0].h for one in (dense, layers, plain)
    )
    assert np.linalg.norm(ours - wanted) < 0.5 * np.linalg.norm(theirs - wanted)
    assert all(len(set(mask.sum(1).tolist())) == 1 for mask in matrices(masks[0]))
    assert (
        0.95
        < sum(map(np.count_nonzero, matrices(layers[0]))) / budget.weight_count(sizes(dense), pair)
        <= 1
    )


def test_the_module_takes_imported_weights_of_any_cell():
    source = brds.LSTM(5, 4, cell="gru", bidirectional=True, rngs=nnx.Rngs(0))
    model = brds.LSTM(1, 1, rngs=nnx.Rngs(1))
    model.weights = jax.device_get(source.weights)
    np.testing.assert_array_equal(nnx.clone(model)(X)[0], source(X)[0])
