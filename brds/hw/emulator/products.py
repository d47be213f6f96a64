"""A matrix of words times a batch of vectors, in the quickest way for its sparsity and batch."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Int32

from brds.hw.emulator.few_streams import WIDEST_H, fetch_by_byte
from brds.hw.emulator.lanes import fetch, stored
from brds.support.xla import materialised, namespace

STEPS_AHEAD = 80  # Steps whose products with x stay in cache.
FEW_STREAMS = 4  # Fewer than these do not fill a vector register.
# Products of a row in one fused loop. A few streams' gathers from a long vector evict each other.
_UNROLLED, _UNROLLED_FOR_FEW = 16, 4
# A matrix that keeps more than these shares of its columns is quicker with its zeros put in.
_DENSE_FOR_FEW, _DENSE_IN_BYTES = 0.5, 0.7


def _dense(matrix: Array, vector: Int32[Array, "width batch"]) -> Int32[Array, "row batch"]:
    return lax.dot(matrix, vector.astype(matrix.dtype), preferred_element_type=jnp.int32)


def _in_groups(part: Any, unrolled: int = _UNROLLED) -> Any:
    """Lays (row, keep) out as (group, lane, row), with zeros after the last weight."""
    xp, keep = namespace(part), part.shape[1]
    groups = -(-keep // unrolled)
    padded = xp.pad(part, [(0, 0), (0, -keep % groups)])
    return stored(padded.T.reshape(groups, -1, len(part)))


def _summed(weights: Array, columns: Array, product: Any, shape: tuple[int, ...]) -> Array:
    def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        return sum((product(*lane) for lane in zip(*group, strict=True)), total), None

    return materialised(lax.scan(add, jnp.zeros(shape, jnp.int32), (weights, columns))[0])


def _gathered(weights: Array, columns: Array, vector: Array) -> Int32[Array, "row batch"]:
    vector, shape = materialised(vector), (weights.shape[-1], vector.shape[1])
    return _summed(weights, columns, lambda w, at: w[:, None] * fetch(vector, at), shape)


def _gathered_by_byte(weights: Array, columns: Array, vector: Array) -> Int32[Array, "row batch"]:
    def of_one(stream: Array) -> Array:
        padded = materialised(jnp.pad(stream, (0, WIDEST_H - len(stream))))
        return _summed(
            weights, columns, lambda w, at: w * fetch_by_byte(padded, at), weights.shape[-1:]
        )

    return jnp.stack([of_one(stream) for stream in vector.T], 1)


def _with_zeros(weights: Any, columns: Any, width: int) -> Any:
    if namespace(weights, columns) is jnp:
        zeros = jnp.zeros((len(weights), width), jnp.int32)
        return jnp.put_along_axis(zeros, columns, weights, 1, inplace=False)
    matrix = np.zeros((len(weights), width), np.int32)
    np.put_along_axis(matrix, columns, weights, 1)
    return matrix


def multiplier(weights: Any, columns: Any, width: int, batch: int, in_bytes: bool) -> Partial:
    """Returns a function from (width, batch) operands to each row's sums, which must fit 32 bits.

    Args:
      weights: (..., keep), as are `columns`, unless they are None for a dense matrix.
      in_bytes: both the weights and the operands fit 8 bits.
    """
    keep, is_few = weights.shape[-1], batch < FEW_STREAMS
    weights, in_bytes = weights.reshape(-1, keep), in_bytes and not is_few
    if columns is not None:
        columns = columns.reshape(-1, keep)
        if keep < width * (_DENSE_FOR_FEW if is_few else _DENSE_IN_BYTES if in_bytes else 1):
            if is_few and width <= WIDEST_H:
                by_byte = _in_groups(columns.astype(np.uint8))
                return Partial(_gathered_by_byte, _in_groups(weights), by_byte)
            unrolled = _UNROLLED_FOR_FEW if is_few else _UNROLLED
            return Partial(_gathered, _in_groups(weights, unrolled), _in_groups(columns, unrolled))
        weights = _with_zeros(weights, columns, width)
    return Partial(_dense, stored(weights.astype(np.int8 if in_bytes else np.int32)))
