"""Patterns, which say what weights may be kept together.

A pattern is a function (scores, keep) -> mask. `keep` is the mean count a row, so all spend the
same budget. It is traced, and no score is below 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from brds.pruning.row import row_mask
from brds.support import plugins
from brds.support.errors import BrdsError

Matrix = Float[Array, "rows width"]
Mask = Bool[Array, "rows width"]
Pattern = Callable[[Matrix, Array], Mask]

UNEQUAL_ROWS = ("unstructured", "block")  # Those of ours that the accelerator cannot run.
_NARROWEST_BANK = 8


def unstructured_mask(weights: Matrix, keep: Array) -> Mask:
    """Returns a mask that keeps the largest magnitudes of the whole matrix."""
    return row_mask(weights.ravel(), keep * len(weights)).reshape(weights.shape)


def block_mask(weights: Matrix, keep: Array, size: int) -> Mask:
    """Returns a mask that keeps the square blocks of largest mean magnitude, as many as fit.

    Blocks at an edge may be smaller.
    """
    rows, width = weights.shape

    def block_sums(matrix: Array) -> Array:
        padded = jnp.pad(matrix, [(0, -rows % size), (0, -width % size)])
        return padded.reshape(len(padded) // size, size, -1, size).sum((1, 3))

    counts = block_sums(jnp.ones(weights.shape, jnp.int32))
    order = jnp.argsort(-(block_sums(jnp.abs(weights)) / counts).ravel(), stable=True)
    fits = jnp.cumsum(counts.ravel()[order]) <= keep * rows
    kept = jnp.zeros(counts.size, bool).at[order].set(fits).reshape(counts.shape)
    return kept.repeat(size, 0).repeat(size, 1)[:rows, :width]


def bank_count(width: int, most: int) -> int:
    """Returns the banks in a row: fewer on a narrow matrix, so that each still has a choice."""
    return max(1, min(most, width // _NARROWEST_BANK))


def bank_mask(weights: Matrix, keep: Array, most_banks: int) -> Mask:
    """Returns a mask that keeps the same count in each bank of a row.

    Any remainder goes to the banks whose next weight is largest.
    """
    width = weights.shape[1]
    banks = bank_count(width, most_banks)
    edges = np.arange(banks + 1) * width // banks
    columns = edges[:-1, None] + np.arange(np.diff(edges).max())[None]
    real = columns < edges[1:, None]
    banked = jnp.where(real[None], jnp.abs(weights)[:, np.minimum(columns, width - 1)], 0)
    each = row_mask(banked, keep // banks)
    following = row_mask(banked, keep // banks + 1) & ~each & real[None]
    # A bank with a weight left must outrank one without, even if that weight is 0.
    claims = jnp.where(following, jnp.maximum(banked, jnp.finfo(banked.dtype).tiny), 0).sum(2)
    mask = each | (following & row_mask(claims, keep % banks)[..., None])
    return mask.reshape(len(weights), -1)[:, np.flatnonzero(real)]


def n_of_m_mask(weights: Matrix, keep: Array, m: int) -> Mask:
    """Returns a mask that spreads a row's `keep` evenly over its runs of `m` columns.

    Each run keeps its largest, and any remainder goes to the runs whose next weight is largest. So
    at a sparsity of 1 - N/M, no run keeps more than N.
    """
    rows, width = weights.shape
    sizes = jnp.abs(weights)
    runs = jnp.pad(sizes, [(0, 0), (0, -width % m)], constant_values=-1).reshape(rows, -1, m)
    ranks = jnp.argsort(jnp.argsort(-runs, stable=True)).reshape(rows, -1)[:, :width]
    ahead = np.concatenate([[0], np.cumsum(np.bincount(np.arange(width) % m))])  # Of each rank.
    last = jnp.sum(ahead[1:] <= keep)
    claims = jnp.where(ranks == last, jnp.maximum(sizes, jnp.finfo(sizes.dtype).tiny), 0)
    return (ranks < last) | row_mask(claims, keep - jnp.asarray(ahead, jnp.int32)[last])


def own_pattern(function: Callable[..., Any]) -> Pattern:
    """Returns a user's pattern with its masks checked. A dense matrix always stays whole."""
    plugins.asked_for(function, (), after=2)

    def pattern(scores: Matrix, keep: Array) -> Mask:
        mask = function(jnp.abs(scores), keep)
        shape = getattr(mask, "shape", type(mask).__name__)
        if shape != scores.shape or mask.dtype != bool:
            raise BrdsError(
                f"{plugins.where(function)} gives {shape} {getattr(mask, 'dtype', '')} for scores "
                f"of shape {scores.shape}; give booleans of that shape"
            )
        return mask | (keep >= scores.shape[1])

    return pattern


def find_pattern(name: str, block_size: int, banks: int) -> Pattern:
    """Returns the one of our patterns that has this name."""
    patterns: dict[str, Pattern] = {
        "row": row_mask,
        "unstructured": unstructured_mask,
        "block": functools.partial(block_mask, size=block_size),
        "bank": functools.partial(bank_mask, most_banks=banks),
    }
    return patterns[name]
