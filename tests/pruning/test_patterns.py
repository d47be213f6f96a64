import itertools

import jax
import numpy as np
import pytest

from brds import keep_count
from brds.pruning import patterns

# Four rows of eight, with magnitudes 1 to 32.
WEIGHTS = np.array(
    [
        [32, -1, 2, 31, 3, 4, -5, 6],
        [30, 29, -28, 27, 7, 8, 9, 10],
        [11, 12, 13, 14, -26, 15, 16, 17],
        [18, 19, 20, 21, 22, 23, 24, -25],
    ],
    np.float32,
)


def drawn(mask):
    return ["".join(".#"[kept] for kept in row) for row in np.asarray(mask, int)]


def test_unstructured_keeps_the_largest_anywhere():
    mask = patterns.unstructured_mask(WEIGHTS, 2)
    assert drawn(mask) == ["#..#....", "####....", "....#...", ".......#"]


def test_block_keeps_the_blocks_of_largest_mean():
    mask = patterns.block_mask(WEIGHTS, 3, size=2)
    assert drawn(mask) == ["####....", "####....", "....##..", "....##.."]


def test_bank_keeps_the_same_count_in_each_bank():
    mask = patterns.bank_mask(WEIGHTS.reshape(2, 16), 4, most_banks=64)
    assert drawn(mask) == ["#..#....##......", "....#..#......##"]


def plain_bank_mask(weights, keep, banks):
    mask = np.zeros(weights.shape, bool)
    edges = np.arange(banks + 1) * weights.shape[1] // banks
    for row, kept in zip(np.abs(weights), mask, strict=True):
        turns = []
        for start, stop in itertools.pairwise(edges):
            order = sorted(range(start, stop), key=lambda column: -row[column])
            turns += [(turn, -row[column], column) for turn, column in enumerate(order)]
        kept[[column for *_, column in sorted(turns)[:keep]]] = True
    return mask


@pytest.mark.parametrize("shape", [(6, 5), (10, 29), (7, 153)])
def test_sizes_that_do_not_divide_stay_within_the_budget(shape):
    rng, keeps = np.random.default_rng(0), np.arange(1, shape[1] + 1)
    for weights in (rng.normal(size=shape).astype("f4"), rng.integers(0, 2, shape).astype("f4")):
        masks = {
            name: np.asarray(
                jax.jit(jax.vmap(patterns.find_pattern(name, 4, 6), (None, 0)))(weights, keeps)
            )
            for name in ("unstructured", "block", "bank")
        }
        assert np.array_equal(masks["unstructured"].sum((1, 2)), keeps * shape[0])
        spare = keeps * shape[0] - masks["block"].sum((1, 2))
        assert spare.min() == 0 and spare.max() < 16
        corners = masks["block"][:, ::4, ::4].repeat(4, 1).repeat(4, 2)
        assert np.array_equal(masks["block"], corners[:, : shape[0], : shape[1]])
        for keep, mask in zip(keeps, masks["bank"], strict=True):
            assert np.array_equal(
                mask, plain_bank_mask(weights, keep, patterns.bank_count(shape[1], 6))
            )


def test_two_of_four_keeps_the_two_largest_of_each_run():
    mask = patterns.n_of_m_mask(WEIGHTS, 4, m=4)
    assert drawn(mask) == ["#..#..##", "##....##", "..###..#", "..##..##"]


@pytest.mark.parametrize(("width", "m"), [(16, 4), (18, 4), (29, 8), (3, 4)])
def test_n_of_m_keeps_its_count_and_no_more_than_n_in_a_run(width, m):
    rng, keeps = np.random.default_rng(0), np.arange(1, width + 1)
    prune = jax.jit(jax.vmap(lambda *given: patterns.n_of_m_mask(*given, m), (None, 0)))
    for weights in (rng.normal(size=(9, width)), rng.integers(0, 2, (9, width))):
        masks = np.asarray(prune(weights.astype("f4"), keeps))
        assert (masks.sum(2) == keeps[:, None]).all()
        for n in range(1, m):
            mask = masks[keep_count(width, 1 - n / m) - 1]
            assert np.add.reduceat(mask, range(0, width, m), 1, int).max() <= n


@pytest.mark.slow
def test_two_of_four_is_pytorchs():
    torch = pytest.importorskip("torch")
    from torch.ao.pruning import WeightNormSparsifier

    model = torch.nn.Sequential(torch.nn.Linear(24, 8))
    weights = model[0].weight.detach().numpy().copy()
    theirs = WeightNormSparsifier(1.0, sparse_block_shape=(1, 4), zeros_per_block=2)
    theirs.prepare(model, [{"tensor_fqn": "0.weight"}])
    theirs.step()
    np.testing.assert_array_equal(patterns.n_of_m_mask(weights, 12, 4), model[0].weight != 0)


def test_narrow_matrices_have_fewer_banks():
    assert [patterns.bank_count(width, 64) for width in (1500, 200, 5)] == [64, 25, 1]
