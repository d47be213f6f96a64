"""Row-balanced pruning (the paper's Fig. 3), without sorting.

Magnitudes order as their bit patterns do, so each row's threshold can be found one bit at a
time by counting. That leaves `keep` free to be traced, which `lax.top_k` does not.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Real

_CPU_BLOCK = 60_000  # Weights that stay in cache for all passes over a threshold's bits.
_FLOAT_COUNT_LIMIT = 2**24


def _magnitude_keys(weights: Array) -> Array:
    """Non-negative integers that order as |weights| does."""
    if not jnp.issubdtype(weights.dtype, jnp.floating):
        weights = weights.astype(float)
    bits = jnp.dtype(f"int{8 * weights.dtype.itemsize}")
    return lax.bitcast_convert_type(weights, bits) & jnp.iinfo(bits).max


def _count(flags: Bool[Array, "rows width"]) -> Int[Array, "rows"]:
    if flags.shape[1] > _FLOAT_COUNT_LIMIT:
        return flags.sum(1, dtype=jnp.int32)
    # On a CPU this product is several times as fast as an integer sum.
    return (flags.astype(jnp.float32) @ jnp.ones(flags.shape[1], jnp.float32)).astype(jnp.int32)


def _mask_block(keys: Int[Array, "rows width"], keep: Int[Array, "rows"]) -> Array:
    def try_bit(threshold: Array, bit: Array) -> tuple[Array, None]:
        raised = threshold | bit
        return jnp.where(_count(keys >= raised[:, None]) >= keep, raised, threshold), None

    bits = jnp.array([1 << n for n in reversed(range(jnp.iinfo(keys.dtype).bits - 1))], keys.dtype)
    threshold = lax.scan(try_bit, jnp.zeros_like(keys[:, 0]), bits)[0][:, None]
    reached = keys >= threshold

    def break_ties() -> Array:
        above, tied = keys > threshold, keys == threshold
        places = (keep - _count(above))[:, None]
        return above | (tied & (jnp.cumsum(tied, 1, jnp.int32) <= places))

    return lax.cond(jnp.any(_count(reached) > keep), break_ties, lambda: reached)


def _mask_in_blocks(keys: Int[Array, "rows width"], keep: Int[Array, "rows"]) -> Array:
    rows, width = keys.shape
    size = min(rows, max(1, _CPU_BLOCK // width))

    def fill(block: Array, mask: Array) -> Array:
        start = jnp.minimum(block * size, rows - size)  # The last block overlaps the one before.
        part = _mask_block(*(lax.dynamic_slice_in_dim(a, start, size) for a in (keys, keep)))
        return lax.dynamic_update_slice_in_dim(mask, part, start, 0)

    return lax.fori_loop(0, -(-rows // size), fill, jnp.zeros_like(keys, bool))


@jax.jit
def row_mask(
    weights: Real[ArrayLike, "*rows width"], keep: Int[ArrayLike, ""]
) -> Bool[Array, "*rows width"]:
    """Marks the `keep` largest magnitudes along the last axis.

    Among equal magnitudes the lower column wins. NaN ranks above every number.

    Args:
      weights: an array of one or more axes.
      keep: how many to keep in each row. It may be traced, so the call works under `jax.vmap`.

    Returns:
      A mask with exactly `keep` True in each row: all of a shorter row, and none below 1.
    """
    weights, keep = jnp.asarray(weights), jnp.asarray(keep)
    if not jnp.issubdtype(keep.dtype, jnp.integer):
        raise TypeError("keep is a whole number of weights; get it from brds.keep_count")
    if weights.size == 0:
        return jnp.zeros(weights.shape, bool)
    keys = _magnitude_keys(weights).reshape(-1, weights.shape[-1])
    keep = jnp.broadcast_to(keep.astype(jnp.int32), weights.shape[:-1]).reshape(-1)
    mask = lax.platform_dependent(keys, keep, cpu=_mask_in_blocks, default=_mask_block)
    return mask.reshape(weights.shape)
