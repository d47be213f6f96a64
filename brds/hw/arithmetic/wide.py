"""Exact 64-bit results from 32-bit operations, for words above 16 bits.

JAX has int64 only in a process-wide mode, and TPUs do not have it at all. XLA defines a shift by
32 or more, or by a negative count, as shifting every bit out; the code below relies on that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32


class Wide(NamedTuple):
    """high * 2^32 + low, with `low` read as unsigned."""

    high: Int32[Array, "..."]
    low: Int32[Array, "..."]


def _unsigned(word: Array) -> Array:
    return lax.bitcast_convert_type(word, jnp.uint32)


def _shift_in_zeros(word: Array, count: Array | int) -> Array:
    return lax.shift_right_logical(word, jnp.broadcast_to(jnp.int32(count), word.shape))


def extend(word: Array) -> Wide:
    """Sign-extends a word to 64 bits."""
    return Wide(word >> 31, word)


def multiply(a: Array, b: Array) -> Wide:
    """Returns the exact product of two signed 32-bit words."""
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    first = a_high * b_low + _shift_in_zeros(a_low * b_low, 16)
    second = a_low * b_high + (first & 0xFFFF)
    return Wide(a_high * b_high + (first >> 16) + (second >> 16), a * b)


def add(a: Wide, word: Array) -> Wide:
    """Returns the exact sum of a 64-bit value and a signed word."""
    low = a.low + word
    carry = (_unsigned(low) < _unsigned(a.low)).astype(jnp.int32)
    return Wide(a.high + (word >> 31) + carry, low)


def total(a: Wide, b: Wide) -> Wide:
    """Returns the exact sum of two 64-bit values."""
    low = a.low + b.low
    return Wide(a.high + b.high + (_unsigned(low) < _unsigned(a.low)).astype(jnp.int32), low)


def times(a: Wide, word: Array) -> Wide:
    """Returns the product of a 64-bit value and a signed word, which must fit 64 bits."""
    product = multiply(a.low, word)  # It reads `low` as signed, and so takes 2^32 from some.
    return Wide(product.high + (a.high - (a.low >> 31)) * word, product.low)


def round_right(a: Wide, count: Array) -> Wide:
    """Shifts right by `count` bits, rounding to nearest with halves upwards."""
    return add(shift_right(a, count), shift_right(a, count - 1).low & jnp.minimum(count, 1))


def shift_right(a: Wide, count: Array) -> Wide:
    """Shifts right by `count` bits, keeping the sign."""
    short = _shift_in_zeros(a.low, count) | (a.high << (32 - count))
    return Wide(a.high >> count, jnp.where(count < 32, short, a.high >> (count - 32)))


def fits_32_bits(a: Wide) -> Bool[Array, "..."]:
    """Returns a mask that is True where the value fits a signed 32-bit word."""
    return a.high == a.low >> 31


def saturate_to_32_bits(a: Wide) -> Array:
    """Returns the nearest signed 32-bit word."""
    return jnp.where(fits_32_bits(a), a.low, (a.high >> 31) ^ 0x7FFFFFFF)
