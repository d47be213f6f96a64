"""Pruning with bounded gaps, against trying every mask."""

import itertools

import numpy as np
import pytest

from brds.nn.network.graph import Matrix
from brds.pruning import rounding, short_gaps
from brds.pruning.refit import Moments


def longest_gap(columns):
    return (np.diff(columns, prepend=-1) - 1).max()


@pytest.mark.parametrize(("keep", "bits"), [(1, 2), (2, 1), (3, 2), (5, 1), (8, 1), (4, 3)])
def test_the_mask_is_the_best_whose_gaps_fit(keep, bits):
    scores = np.random.default_rng(keep).normal(size=(20, 10)) ** 2
    allowed = [c for c in itertools.combinations(range(10), keep) if longest_gap(c) < 2**bits]
    for row, mask in zip(scores, short_gaps.short_gap_mask(scores, keep, bits), strict=True):
        assert tuple(np.flatnonzero(mask)) == max(allowed, key=lambda c: row[list(c)].sum())


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    x = (
        rng.normal(size=(2000, 12)) @ rng.normal(size=(12, 32))
        + 0.3 * rng.normal(size=(2000, 32))
        + 1
    )
    matrix = Matrix(*(np.float32(rng.normal(size=shape)) for shape in ((16, 32), 16)))

    def error(new):
        return np.linalg.norm(x @ (new.weight - matrix.weight).T + new.bias - matrix.bias)

    return matrix, Moments(x.mean(0), np.cov(x.T)), error


@pytest.mark.parametrize("may_move_bias", [True, False])
def test_refit_beats_keeping_the_largest_weights(problem, may_move_bias):
    matrix, moments, error = problem
    new, mask = short_gaps.refit(matrix, moments, 16, may_move_bias)
    largest = abs(matrix.weight) > np.median(abs(matrix.weight), 1, keepdims=True)
    assert error(new) < error(matrix._replace(weight=matrix.weight * largest)) / 2
    assert (mask.sum(1) == 16).all() and not new.weight[~mask].any()
    assert max(longest_gap(np.flatnonzero(row)) for row in mask) < 2 ** short_gaps.gap_bits(16, 32)
    assert np.array_equal(new.bias, matrix.bias) != may_move_bias


def test_rounding_one_matrix_beats_rounding_each_weight(problem):
    matrix, moments, error = problem
    rounded = rounding.round_matrix(matrix, np.ones((16, 32), bool), moments, 4, 12)
    steps = abs(matrix.weight).max(1, keepdims=True) / 7
    assert (
        error(rounded.values)
        < error(matrix._replace(weight=np.rint(matrix.weight / steps) * steps)) / 1.5
    )
    assert rounded.integers.min() == -8 and rounded.integers.max() == 7
