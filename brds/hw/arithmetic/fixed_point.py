"""The arithmetic units. A word v with F fraction bits means v / 2^F; words live in int32."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32

from brds.hw.arithmetic import wide
from brds.support.errors import BrdsError

MIN_BITS, MAX_BITS = 4, 32
MAX_FRAC = 100  # Keeps 2^F and 2^-F exact in float32.
ROUNDINGS = ("floor", "nearest")
OVERFLOWS = ("saturate", "wrap")


class Fitted(NamedTuple):
    """A unit's output, and whether the exact result was too large for it."""

    word: Int32[Array, "..."]
    overflowed: Bool[Array, "..."]


def power_of_two(exponent: Any) -> Array:
    """Returns exactly 2^exponent as a float32, for an exponent that may be traced."""
    return lax.bitcast_convert_type((jnp.int32(exponent) + 127) << 23, jnp.float32)


def to_floats(words: Any, frac: Any) -> Any:
    """Returns the numbers that words mean: float64 for NumPy words, float32 for JAX's."""
    if isinstance(words, jax.Array):
        return words.astype(jnp.float32) * power_of_two(-frac)
    return np.multiply(words, np.ldexp(1.0, -frac), dtype=np.float64)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """Word width, rounding and overflow.

    `bits` and all shifts are traced, so one compilation serves every format and every width on
    the same side of 16 bits. That is what lets calibration try formats on the real datapath.
    """

    bits: int
    rounding: str = dataclasses.field(metadata={"static": True})
    overflow: str = dataclasses.field(metadata={"static": True})
    is_wide: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, bits: int, rounding: str = "floor", overflow: str = "saturate") -> "Arithmetic":
        """Returns the arithmetic with this word width and these modes, after checking them."""
        if not MIN_BITS <= bits <= MAX_BITS:
            raise BrdsError(f"bits is {bits}; give {MIN_BITS} to {MAX_BITS}")
        for mode, known in ((rounding, ROUNDINGS), (overflow, OVERFLOWS)):
            if mode not in known:
                raise BrdsError(f"there is no mode {mode!r}; give {' or '.join(known)}")
        return cls(bits, rounding, overflow, is_wide=bits > 16)

    @property
    def saturating(self) -> "Arithmetic":
        """The same, but saturating whatever its mode."""
        return dataclasses.replace(self, overflow="saturate")

    @property
    def lowest(self) -> int:
        """The most negative word."""
        return -1 << (self.bits - 1)

    @property
    def highest(self) -> int:
        """The most positive word."""
        return ~self.lowest

    def to_words(self, values: Any, frac: Any) -> Any:
        """Quantises floats to words with `frac` fraction bits.

        It rounds half to even and then clamps. This happens once, outside the datapath.
        """
        if not isinstance(values, jax.Array):
            scaled = np.rint(np.ldexp(np.asarray(values, np.float64), frac))
            return np.clip(scaled, self.lowest, self.highest).astype(np.int32)
        scaled = jnp.round(values.astype(jnp.float32) * power_of_two(frac))
        # The conversion saturates, and the limits are exact only as integers.
        return jnp.clip(scaled.astype(jnp.int32), self.lowest, self.highest)

    def fit(self, exact: Array) -> Fitted:
        """Returns a result as a word, by saturating or wrapping."""
        if self.overflow == "saturate":
            word = lax.clamp(jnp.int32(self.lowest), exact, jnp.int32(self.highest))
        else:
            word = (exact << (32 - self.bits)) >> (32 - self.bits)
        return Fitted(word, word != exact)

    def fit_wide(self, exact: wide.Wide) -> Fitted:
        """Returns a 64-bit result as a word, by saturating or wrapping."""
        saturating = self.overflow == "saturate"
        word, overflowed = self.fit(wide.saturate_to_32_bits(exact) if saturating else exact.low)
        return Fitted(word, overflowed | ~wide.fits_32_bits(exact))

    def add(self, first: Array, *others: Array) -> Fitted:
        """Returns the sum of two or three words, which saturates or wraps only once."""
        if not self.is_wide:
            return self.fit(sum(others, first))
        total = wide.extend(first)
        for other in others:
            total = wide.add(total, other)
        return self.fit_wide(total)

    def drop(self, product: Array, shift: Any) -> Array:
        """Rounds away the last `shift` bits of a product of narrow words."""
        shift = jnp.int32(shift)
        if self.rounding == "floor":
            return product >> shift
        # Adding half first could overflow, so it is added once all bits below it are gone.
        half = jnp.minimum(shift, 1)
        return ((product >> (shift - half)) + half) >> half

    def mul(self, a: Array, b: Array, shift: Any, plus: Array | None = None) -> Fitted:
        """Returns (a * b >> shift) + plus, rounded and fitted to a word as by one DSP block."""
        if not self.is_wide:
            result = self.drop(a * b, shift)
            return self.fit(result if plus is None else result + plus)
        exact, shift = wide.multiply(a, b), jnp.int32(shift)
        drop = wide.round_right if self.rounding == "nearest" else wide.shift_right
        dropped = drop(exact, shift)
        return self.fit_wide(dropped if plus is None else wide.add(dropped, plus))
