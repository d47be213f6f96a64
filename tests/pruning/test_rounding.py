"""Rounding with error feedback, against the textbook's update and against plain rounding."""

import numpy as np
import pytest

from brds.nn.cells import Cell
from brds.nn.weights import LayerMask, LayerWeights, matrices
from brds.pruning import refit, rounding


def problem(keep, seed=0, cell=Cell(), units=6, inputs=7, outputs=6):  # noqa: B008
    rng, kind = np.random.default_rng(seed), cell.definition
    shapes = [(len(kind.gates) * units, width) for width in (inputs, outputs)]
    shapes += [(outputs, units)] * kind.projects
    masks = [rng.random(shape).argsort(1) < keep for shape in shapes]
    weights = [
        np.float32(rng.normal(size=m.shape) * rng.lognormal(size=(len(m), 1)) * m) for m in masks
    ]
    bias = np.float32(rng.normal(size=len(kind.biased) * units))
    samples = []
    for group in refit.groups(kind):
        width = sum(shapes[n][1] for n in group.matrices)
        mixing = rng.normal(size=(3, width))
        samples.append(rng.normal(size=(400, 3)) @ mixing + rng.normal(1, 0.2, (400, width)))
    moments = [refit.Moments(u.mean(0), np.cov(u.T)) for u in samples]
    layer = LayerWeights(*weights[:2], bias, cell, *weights[2:])
    return layer, LayerMask(*masks), moments, samples


def steps_of(rounded):
    return [s[:, None] * 2.0**-f for s, f in zip(rounded.scales, rounded.fracs, strict=True)]


def stored(rounded):
    pairs = zip(matrices(rounded.weights), steps_of(rounded), strict=True)
    return [np.rint(matrix / step) * step for matrix, step in pairs]


def one_weight_at_a_time(row, steps, covariance, half):
    """Hassibi and Stork's update, with the inverse taken afresh after each weight."""
    row, left = row.astype(float), list(np.argsort(-np.diag(covariance)))
    while left:
        inverse, n = np.linalg.inv(covariance[np.ix_(left, left)]), left[0]
        rounded = np.clip(np.rint(row[n] / steps[n]), -half, half - 1) * steps[n]
        row[left] -= (row[n] - rounded) / inverse[0, 0] * inverse[0]
        left.pop(0)
    return row


@pytest.mark.parametrize(("keep", "bits"), [(7, 4), (3, 3), (7, 2)])
def test_it_is_the_optimal_brain_surgeons_update_on_the_kept_columns(monkeypatch, keep, bits):
    monkeypatch.setattr(rounding, "_damped", lambda covariance, _: covariance)
    layer, mask, moments, _ = problem(keep)
    rounded = rounding.round_layer(layer, mask, moments, [bits] * 2, 12)
    ours, given, kept = (np.hstack(parts) for parts in (stored(rounded), layer[:2], mask[:2]))
    steps = np.repeat(np.hstack(steps_of(rounded)), [7, 6], 1)
    for n, own in enumerate(kept):
        covariance = moments[0].covariance[np.ix_(own, own)]
        wanted = one_weight_at_a_time(given[n, own], steps[n, own], covariance, 2 ** (bits - 1))
        np.testing.assert_allclose(ours[n, own], wanted, atol=1e-9)
    assert not ours[~kept].any()


def test_the_sums_err_far_less_than_by_plain_rounding_and_not_at_all_on_average():
    layer, mask, moments, (u,) = problem(7)
    rounded = rounding.round_layer(layer, mask, moments, [4, 4], 12)
    wanted = u @ np.hstack(layer[:2]).T + layer.bias
    ours = u @ np.hstack(stored(rounded)).T + rounded.weights.bias - wanted
    steps = [np.abs(matrix).max(1, keepdims=True) / 7 for matrix in layer[:2]]
    plain = np.hstack([np.rint(m / step) * step for m, step in zip(layer[:2], steps, strict=True)])
    assert ours.std(0).mean() < 0.5 * (u @ plain.T + layer.bias - wanted).std(0).mean()
    np.testing.assert_allclose(ours.mean(0), 0, atol=1e-5)


@pytest.mark.parametrize("kind", ["projected_lstm", "gru", "gru_reset_before"])
def test_every_matrix_of_every_cell_gets_its_own_width(kind):
    layer, mask, moments, _ = problem(4, cell=Cell(kind=kind), outputs=6 - (kind[0] == "p"))
    rounded = rounding.round_layer(layer, mask, moments, [12, 3], 12)
    pairs = zip(stored(rounded), steps_of(rounded), strict=True)
    of_x, *others = (np.rint(matrix / step) for matrix, step in pairs)
    assert all((own.min(), own.max()) == (-4, 3) for own in others)
    assert 1500 < np.abs(of_x).max() <= 2048
    assert all(0 < np.abs(scales).min() <= np.abs(scales).max() < 2048 for scales in rounded.scales)


def test_zero_rows_and_inputs_that_never_move_are_no_trouble():
    layer, mask, (given,), _ = problem(7)
    layer.w_x[:] = 0
    layer.w_h[3] = 0
    still = refit.Moments(given.mean, 0 * given.covariance)
    for moments in (given, still):
        w_x, w_h = stored(rounding.round_layer(layer, mask, [moments], [8, 8], 12))
        assert np.abs(w_x).max() < 1e-6
        np.testing.assert_allclose(w_h, layer.w_h, atol=0.02 * np.abs(layer.w_h).max())
