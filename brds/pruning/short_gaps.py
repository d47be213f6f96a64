"""Row-balanced pruning of any one matrix, in which no gap between kept weights is long.

Every address is as wide as the longest gap needs. With that bounded, gaps take no more bits than a
mask would, and pruning saves cycles too.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from brds.nn.network.graph import Matrix
from brds.pruning.refit import DAMPING, SETTLING_ITERATIONS, TIGHTENING_ITERATIONS, Moments

_ONE_BIT_SHARE = 0.7  # From this share of a row on, few neighbours are both pruned.
_MOST_NUMBERS = 2**24  # That are held at once.


def gap_bits(keep: int, width: int) -> int:
    """Returns the bits of a gap: enough for twice the mean distance between kept weights."""
    usual = 1 if keep >= _ONE_BIT_SHARE * width else math.ceil(math.log2(2 * width / keep))
    return min(usual, (width - keep).bit_length())


def _best_columns(scores: np.ndarray, keep: int, bits: int) -> np.ndarray:
    """Returns each row's columns, from the best total of n weights that end at each column."""
    rows, reach = np.arange(len(scores))[:, None], 1 << bits
    best = [np.where(np.arange(scores.shape[1]) < reach, scores, -np.inf)]
    for _ in range(keep - 1):
        before = np.pad(best[-1][:, :-1], [(0, 0), (1, 0)], constant_values=-np.inf)
        for step in (1 << n for n in range(bits)):
            before[:, step:] = np.maximum(before[:, step:], before[:, :-step])
        best.append(scores + before)
    columns = [best.pop().argmax(1)]
    for totals in reversed(best):
        options = np.maximum(columns[-1][:, None] - np.arange(1, reach + 1), 0)
        columns.append(options[rows[:, 0], totals[rows, options].argmax(1)])
    return np.stack(columns, 1)


def short_gap_mask(
    scores: Float[np.ndarray, "rows width"], keep: int, bits: int
) -> Bool[np.ndarray, "rows width"]:
    """Marks the `keep` weights of each row with the highest total score, whose gaps fit `bits`."""
    at_once = max(1, _MOST_NUMBERS // (keep * scores.shape[1]))
    parts = (scores[first : first + at_once] for first in range(0, len(scores), at_once))
    columns = np.concatenate([_best_columns(part, keep, bits) for part in parts])
    np.put_along_axis(mask := np.zeros(scores.shape, bool), columns, True, 1)
    return mask


def refit(
    matrix: Matrix, moments: Moments, keep: int, may_move_bias: bool
) -> tuple[Matrix, np.ndarray]:
    """Returns a matrix pruned by the method of `pruning.refit`, and its mask."""
    (weight, bias), width = matrix, matrix.weight.shape[1]
    mean, covariance = moments if may_move_bias else moments.about_zero()
    deviation = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.maximum(deviation, 1e-4 * deviation.max() + 1e-12)
    inverse = np.linalg.inv(covariance / np.outer(scale, scale) + (DAMPING + 1) * np.eye(width))
    target = moved = weight * scale
    dual = np.zeros_like(target)
    for n in range(1, TIGHTENING_ITERATIONS + SETTLING_ITERATIONS + 1):
        scores = (moved + dual) ** 2
        if n < TIGHTENING_ITERATIONS:
            pruned = width - keep - round((width - keep) * (1 - n / TIGHTENING_ITERATIONS) ** 3)
            mask = scores >= np.partition(scores, pruned, 1)[:, pruned, None]
        elif n == TIGHTENING_ITERATIONS:
            mask = short_gap_mask(scores, keep, gap_bits(keep, width))
        sparse = np.where(mask, moved + dual, 0)
        dual += moved - sparse
        moved = target + (sparse - dual - target) @ inverse
    new = np.where(mask, (moved + dual) / scale, 0)
    bias = np.float32(bias + (weight - new) @ mean) if may_move_bias else bias
    return Matrix(np.float32(new), bias), mask
