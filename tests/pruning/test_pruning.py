import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brds
from brds.pruning import budget, refit
from brds.pruning.criteria import REFIT, Measured
from tests.helpers import lstm_size


def plain_row_mask(weights, keep):
    order = np.argsort(-np.abs(np.asarray(weights, np.float64)), axis=-1, kind="stable")
    return np.argsort(order, axis=-1) < keep


@pytest.mark.parametrize(
    ("width", "sparsity", "kept"),
    [
        (153, 0.875, 20),
        (100, 0.29, 71),
        (100, np.float32(0.29), 71),
        (3, 1 / 3, 2),
        (7, 0, 7),
        (5, 0.999, 1),
    ],
)
def test_keep_count(width, sparsity, kept):
    assert brds.keep_count(width, sparsity) == kept


def test_keep_count_is_exact_for_every_percentage():
    for width in range(1, 300):
        for percent in range(100):
            assert brds.keep_count(width, percent / 100) == width - percent * width // 100


@pytest.mark.parametrize(
    "ratios",
    [
        np.arange(0, 1, 0.01),
        np.cumsum(np.r_[0, np.full(99, 0.01)]),
        1 - np.linspace(1, 0.01, 100),
        np.arange(0, 0.995, 0.01, dtype=np.float32),
        np.arange(0, 0.995, 0.01, dtype=np.float32).tolist(),
    ],
)
def test_keep_count_ignores_the_rounding_of_a_computed_ratio(ratios):
    assert [brds.keep_count(200, ratio) for ratio in ratios] == list(range(200, 0, -2))


def test_keep_count_tells_rounding_from_a_ratio_that_is_meant():
    assert brds.keep_count(200, np.arange(0, 1, 0.3)[3]) == 20
    assert brds.keep_count(200, 0.8999999) == 21
    assert brds.keep_count(200, np.nextafter(1, 0)) == 1


@pytest.mark.parametrize("axis", [0, -2])
def test_row_mask_balances_the_axis_that_it_is_given(axis):
    weights = np.random.default_rng(0).normal(size=(5, 7, 3)).astype(np.float32)
    wanted = plain_row_mask(weights.swapaxes(axis, -1), 2).swapaxes(axis, -1)
    np.testing.assert_array_equal(brds.row_mask(weights, 2, axis), wanted)


@pytest.mark.parametrize("sparsity", [87.5, 1.0, -0.1, float("nan")])
def test_keep_count_refuses_a_ratio_out_of_range(sparsity):
    with pytest.raises(ValueError, match="fraction"):
        brds.keep_count(10, sparsity)


def test_ties_zeros_and_negative_zero_go_to_the_lower_column():
    weights = np.array(
        [[1, -2, 2, 2], [0, 0, 0, 0], [-0.0, 0.0, -0.0, 1], [1e-45, 0, 2e-40, np.inf]], "f4"
    )
    assert np.asarray(brds.row_mask(weights, 2), int).tolist() == [
        [0, 1, 1, 0],
        [1, 1, 0, 0],
        [1, 0, 0, 1],
        [0, 0, 1, 1],
    ]


@pytest.mark.parametrize("shape", [(9,), (5, 1), (2, 3, 17), (130, 1000)])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.float16, jnp.int32])
def test_row_mask_equals_a_stable_sort(shape, dtype):
    rng = np.random.default_rng(0)
    for weights in (rng.normal(0, 50, shape), rng.integers(-3, 4, shape)):
        weights = jnp.asarray(weights).astype(dtype)
        for keep in (0, 1, shape[-1] // 3, shape[-1], shape[-1] + 1):
            np.testing.assert_array_equal(
                brds.row_mask(weights, keep), plain_row_mask(weights, keep)
            )


def test_keep_is_traced_under_vmap_and_pruning_twice_changes_nothing():
    weights = np.random.default_rng(1).normal(size=(6, 20)).astype(np.float32)
    masks = jax.jit(jax.vmap(brds.row_mask, (None, 0)))(weights, jnp.arange(21))
    for keep, mask in enumerate(np.asarray(masks)):
        np.testing.assert_array_equal(mask, plain_row_mask(weights, keep))
        np.testing.assert_array_equal(brds.row_mask(weights * mask, keep), mask)


def test_a_ratio_in_place_of_a_count_is_refused():
    with pytest.raises(TypeError, match="keep_count"):
        brds.row_mask(np.ones((2, 4)), 0.5)


@pytest.mark.parametrize("seed", range(40))
def test_every_pair_fills_the_budget_as_far_as_a_row_allows(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 300, rng.integers(2, 5)).tolist()
    widths, sparsity = list(map(lstm_size, sizes, sizes[1:])), rng.choice([0, 0.3, 0.875, 0.99])
    uniform, *others = pairs = budget.spread_pairs(widths, sparsity, 7)
    assert uniform.spar_x == uniform.spar_h == sparsity
    assert len({pair[2:] for pair in pairs}) == len(pairs) <= 7
    for pair in others:
        spare = budget.weight_count(widths, uniform) - budget.weight_count(widths, pair)
        assert spare >= 0
        for (x, h, *_), keep_x, keep_h in zip(widths, pair.keep_x, pair.keep_h, strict=True):
            assert 1 <= keep_x <= x and 1 <= keep_h <= h
            assert spare < 4 * h or (keep_x, keep_h) == (x, h)


def test_pairs_are_spread_over_the_whole_budget():
    pairs = budget.spread_pairs([lstm_size(200, 200)] * 2, 0.875, 7)
    assert sorted(pair.keep_x[0] for pair in pairs) == [7, 13, 19, 25, 31, 37, 43]
    assert all(pair == budget.pair_at([lstm_size(200, 200)] * 2, *pair[:2]) for pair in pairs)


@pytest.fixture(scope="module")
def refit_case():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(4000, 12)) @ rng.normal(size=(12, 30)) + rng.normal(2, 0.3, (4000, 30))
    u *= rng.uniform(0.1, 3, 30)
    u[:, 3] = 5  # An input that never changes.
    shapes = (40, 20), (40, 10), (40,)
    layer = brds.LayerWeights(*(rng.normal(size=shape).astype("f4") for shape in shapes))
    problem = refit.prepare(u.mean(0).astype("f4"), np.cov(u.T).astype("f4"))
    run = jax.jit(lambda *keep: REFIT.prune(layer, Measured([problem]), keep, 1, brds.row_mask))
    return u, layer, run


def preactivations(u, layer):
    return u @ np.hstack([layer.w_x, layer.w_h]).T + np.asarray(layer.bias)


def test_refit_nears_least_squares_on_its_mask_and_beats_magnitude(refit_case):
    u, dense, run = refit_case
    layer, mask = run(6, 3)
    for weights, kept, count in zip(layer, mask, (6, 3), strict=False):
        assert np.all(np.sum(np.asarray(kept), 1) == count) and not np.any(weights[~kept])
    wanted = preactivations(u, dense)

    def least_squares_error(mask):
        rows = zip(np.hstack(mask[:2]), wanted.T, strict=True)
        designs = [(np.c_[u[:, kept], np.ones(len(u))], z) for kept, z in rows]
        return np.mean([(a @ np.linalg.lstsq(a, z)[0] - z) ** 2 for a, z in designs])

    residual = preactivations(u, layer) - wanted
    assert np.abs(residual.mean(0)).max() < 1e-3
    assert np.mean(residual**2) < 1.3 * least_squares_error(mask)
    by_magnitude = plain_row_mask(dense.w_x, 6), plain_row_mask(dense.w_h, 3)
    assert np.mean(residual**2) < 0.7 * least_squares_error(by_magnitude)


def test_refit_that_keeps_everything_changes_nothing(refit_case):
    _, dense, run = refit_case
    jax.tree.map(np.testing.assert_array_equal, run(20, 10)[0], dense)
