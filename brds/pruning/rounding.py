"""Rounding a layer's kept weights to narrow integers, with a scale for each side of each row.

It minimises refit's own measure, tr((Q - W) C (Q - W)^T), over each row's kept columns. What refit
has lost is orthogonal to those under C, so the two steps solve one problem: that of the dense W.
A column's rounding error is fed to the columns not yet rounded (Frantar et al., arXiv:2210.17323).
Weighting steps by the outputs' sensitivity, and a descent over single weights afterwards, gain
nothing on held-out inputs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int32

from brds.nn.network.graph import Matrix, RoundedMatrix
from brds.nn.weights import LayerMask, LayerWeights, matrices, units_of, with_matrices
from brds.pruning.refit import Group, Moments, groups

_DAMPING = 0.01  # Of each input's variance.
_LEAST_VARIANCE = 1e-4  # Of a vector's mean one. An input that was still in the sample may move.
_REACHES = np.linspace(1, 0.3, 29)  # Of a row's largest weight, which its integers may cover.
_WIDENINGS = 1, 1.1, 1.25  # Of a scale, since the errors that are fed on need range too.
_MOST_NUMBERS = 2**24  # In the factors that are held at once.
_INSIDE = 0.49  # Of a step: how far from its integer a weight is left.


class Rounded(NamedTuple):
    """A layer whose weights are ready to round: row r of matrix n has steps of scales[n][r] / 2^F.

    Each weight lies within half a step of its integer, where the errors fed to it moved it.
    """

    weights: LayerWeights
    scales: tuple[Int32[np.ndarray, "rows"], ...]
    fracs: tuple[int, ...]  # F, for each matrix.

    @property
    def values(self) -> LayerWeights:
        """The layer with the numbers that its integers stand for."""
        steps = (
            np.ldexp(own[:, None], -frac) for own, frac in zip(self.scales, self.fracs, strict=True)
        )
        pairs = zip(matrices(self.weights), steps, strict=True)
        return with_matrices(
            self.weights, [np.float32(np.rint(w / step) * step) for w, step in pairs]
        )


class _Part(NamedTuple):
    """A group's rows of one matrix."""

    number: int  # Of the matrix.
    rows: slice
    columns: Int32[np.ndarray, "rows keep"]
    kept: Float[np.ndarray, "rows keep"]
    first: int  # Its first column among the group's inputs.
    width: int
    half: int  # Its integers run from -half to half - 1.


def _parts(layer: LayerWeights, mask: LayerMask, group: Group, bits: Sequence[int]) -> list[_Part]:
    parts, rows, first = [], group.rows(units_of(layer)), 0
    for number in group.matrices:
        matrix, kept = (np.asarray(matrices(one)[number])[rows] for one in (layer, mask))
        columns = np.nonzero(kept)[1].reshape(len(matrix), -1)
        values = np.take_along_axis(matrix, columns, 1).astype(np.float64)
        half = 1 << (bits[number > 0] - 1)
        parts.append(_Part(number, rows, columns, values, first, matrix.shape[1], half))
        first += matrix.shape[1]
    return parts


def _damped(covariance: np.ndarray, parts: Sequence[_Part]) -> np.ndarray:
    variance = np.maximum(np.diag(covariance), 0)
    floors = [np.full(p.width, variance[p.first :][: p.width].mean()) for p in parts]
    least = _LEAST_VARIANCE * np.concatenate(floors) + 1e-6 * variance.max() + 1e-20
    return covariance + np.diag(_DAMPING * variance + least)


def _best_steps(part: _Part, variance: np.ndarray) -> np.ndarray:
    """Returns each row's step with the least error, as weighted by its inputs' variances.

    There is one more negative integer than positive, so a negative step suits some rows better.
    """
    weight, peak = variance[part.first + part.columns], np.abs(part.kept).max(1) + 1e-30

    def error(steps: np.ndarray) -> np.ndarray:
        integers = np.clip(np.rint(part.kept / steps[:, None]), -part.half, part.half - 1)
        return (weight * (integers * steps[:, None] - part.kept) ** 2).sum(1)

    tried = np.outer([*_REACHES, *-_REACHES], peak / (part.half - 0.5))
    return tried[np.argmin(list(map(error, tried)), 0), np.arange(len(peak))]


def _with_feedback(
    weights: np.ndarray, steps: np.ndarray, half: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rounds columns from the last to the first. Returns each weight as it is left, in steps.

    `factor` is upper triangular with factor^T factor = C, for all rows or for each. The second
    result is each row's error under C.
    """
    left, lost, error = np.empty_like(weights), np.zeros_like(weights), np.zeros(len(weights))
    for n in reversed(range(weights.shape[1])):
        own, later = factor[..., n, n], factor[..., n, n + 1 :]
        fed = lost[:, n + 1 :] @ later if later.ndim == 1 else (lost[:, n + 1 :] * later).sum(1)
        wanted = (weights[:, n] + fed / own) / steps[:, n]
        integer = np.clip(np.rint(wanted), -half[:, n], half[:, n] - 1)
        left[:, n] = np.clip(wanted, integer - _INSIDE, integer + _INSIDE)
        lost[:, n] = weights[:, n] - integer * steps[:, n]
        error += (own * (wanted - integer) * steps[:, n]) ** 2
    return left, error


def _solve(
    parts: Sequence[_Part], options: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the kept weights in steps, and for each row the best of `options`.

    Args:
      options: steps to try, as (option, row, part).
    """
    counts = [part.kept.shape[1] for part in parts]
    columns = np.concatenate([part.first + part.columns for part in parts], 1)
    order = np.argsort(np.diag(covariance)[columns], 1, stable=True)
    owner = np.repeat(np.arange(len(parts)), counts)[order]
    weights = np.take_along_axis(np.concatenate([part.kept for part in parts], 1), order, 1)
    columns, half = np.take_along_axis(columns, order, 1), np.array([p.half for p in parts])[owner]
    is_dense = sum(counts) == len(covariance)  # Then all rows share one factor.
    at_once = len(weights) if is_dense else max(1, _MOST_NUMBERS // sum(counts) ** 2)
    left, best = np.empty_like(weights), np.empty(len(weights), int)
    for rows in (slice(n, n + at_once) for n in range(0, len(weights), at_once)):
        own = columns[0] if is_dense else columns[rows]
        factor = np.linalg.cholesky(covariance[own[..., None], own[..., None, :]], upper=True)
        steps = (np.take_along_axis(option[rows], owner[rows], 1) for option in options)
        tried = [_with_feedback(weights[rows], step, half[rows], factor) for step in steps]
        best[rows] = np.argmin([error for _, error in tried], 0)
        chosen = np.choose(best[rows, None], [found for found, _ in tried])
        np.put_along_axis(left[rows], order[rows], chosen, 1)
    return left, best


def _finest_frac(steps: np.ndarray, scale_bits: int) -> int:
    peak = max(_WIDENINGS) * max(float(np.abs(steps).max()), 2.0**-40)
    return scale_bits - 1 - math.frexp(peak)[1]


def _scale_options(steps: np.ndarray, frac: int, scale_bits: int) -> np.ndarray:
    """Returns each widening of the steps as words, rounded away from 0 so that no range is lost."""
    words = np.ceil(np.ldexp(np.outer(_WIDENINGS, np.abs(steps)), frac))
    return (np.sign(steps) * np.clip(words, 1, (1 << (scale_bits - 1)) - 1)).astype(np.int32)


def round_layer(
    layer: LayerWeights,
    mask: LayerMask,
    moments: Sequence[Moments],
    bits: Sequence[int],
    scale_bits: int,
    pinned_fracs: Sequence[int | None] = (None, None, None),
) -> Rounded:
    """Returns a pruned layer ready to round, with its biases corrected for the mean error.

    Args:
      moments: those of the inputs to each of `refit.groups`.
      bits: of W_x's weights, and of those of W_h and any W_p.
    """
    kind, problems = layer.cell.definition, []
    steps = [np.zeros(len(matrix)) for matrix in matrices(layer)]
    for group, given in zip(groups(kind), moments, strict=True):
        mean, covariance = given.about_zero() if kind.sweeps[group.sweep].projects else given
        parts = _parts(layer, mask, group, bits)
        problems.append((group, parts, mean, covariance := _damped(covariance, parts)))
        for part in parts:
            steps[part.number][part.rows] = _best_steps(part, np.diag(covariance))
    fracs = tuple(
        _finest_frac(own, scale_bits) if pin is None else pin
        for own, pin in zip(steps, pinned_fracs, strict=False)
    )
    options = [_scale_options(*pair, scale_bits) for pair in zip(steps, fracs, strict=True)]
    scales = tuple(np.zeros(len(own), np.int32) for own in steps)
    new = [np.zeros(np.shape(matrix), np.float32) for matrix in matrices(layer)]
    changes = []
    for group, parts, mean, covariance in problems:
        tried = [options[p.number][:, p.rows] * 2.0 ** -fracs[p.number] for p in parts]
        left, best = _solve(parts, np.stack(tried, -1), covariance)
        edges, change = np.cumsum([part.kept.shape[1] for part in parts]), np.zeros(len(left))
        for part, own in zip(parts, np.split(left, edges[:-1], 1), strict=True):
            scales[part.number][part.rows] = np.choose(best, options[part.number][:, part.rows])
            step = scales[part.number][part.rows, None] * 2.0 ** -fracs[part.number]
            np.put_along_axis(new[part.number][part.rows], part.columns, own * step, 1)
            change += ((part.kept - np.rint(own) * step) * mean[part.first + part.columns]).sum(1)
        changes += [] if kind.sweeps[group.sweep].projects else [change]
    bias = (np.asarray(layer.bias) + np.concatenate(changes)).astype(np.float32)
    return Rounded(with_matrices(layer._replace(bias=bias), new), scales, fracs)


def round_matrix(
    matrix: Matrix, mask: np.ndarray, moments: Moments, bits: int, scale_bits: int
) -> RoundedMatrix:
    """Returns one matrix rounded in the same way, with any bias corrected for the mean error."""
    weight, bias = matrix
    mean, covariance = moments.about_zero() if bias is None else moments
    columns = np.nonzero(mask)[1].reshape(len(mask), -1)
    kept = np.take_along_axis(np.float64(weight), columns, 1)
    part = _Part(0, slice(None), columns, kept, 0, mask.shape[1], 1 << (bits - 1))
    steps = _best_steps(part, np.diag(covariance := _damped(covariance, [part])))
    frac = _finest_frac(steps, scale_bits)
    options = _scale_options(steps, frac, scale_bits)
    left, best = _solve([part], np.ldexp(options, -frac)[..., None], covariance)
    integers = np.zeros(mask.shape, np.int32)
    np.put_along_axis(integers, columns, np.rint(left), 1)
    rounded = RoundedMatrix(integers, bits, np.choose(best, options), frac, None)
    lost = (weight - rounded.values.weight) @ mean
    return rounded if bias is None else rounded._replace(bias=np.float32(bias + lost))
