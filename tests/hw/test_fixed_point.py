"""Every arithmetic unit against APyTypes, in every mode and at the extreme words."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from apytypes import APyFixedArray, OverflowMode, QuantizationMode

from brds.hw.arithmetic.activations import Table, look_up
from brds.hw.arithmetic.fixed_point import OVERFLOWS, ROUNDINGS, Arithmetic

pytestmark = pytest.mark.usefixtures("strict_dtypes", "optimised")
WIDTHS = [4, 5, 8, 15, 16, 17, 24, 31, 32]
MODES = {
    "floor": QuantizationMode.TRN,
    "nearest": QuantizationMode.RND,
    "saturate": OverflowMode.SAT,
    "wrap": OverflowMode.WRAP,
}
every_mode = pytest.mark.parametrize("modes", list(itertools.product(ROUNDINGS, OVERFLOWS)))
mul, add = jax.jit(Arithmetic.mul), jax.jit(Arithmetic.add)


def operands(bits):
    """Three arrays: every triple of extreme words, then random ones."""
    half = 2 ** (bits - 1)
    extremes = [-half, 1 - half, -half // 2, -1, 0, 1, half // 2, half - 1]
    random = np.random.default_rng(bits).integers(-half, half, (300, 3))
    return np.vstack([list(itertools.product(extremes, repeat=3)), random]).astype(np.int32).T


def fixed(words, bits, frac=0):
    return APyFixedArray([int(word) % 2**bits for word in words], bits=bits, frac_bits=frac)


def drop(value, rounding):
    return value.cast(int_bits=70, frac_bits=0, quantization=MODES[rounding])


def assert_fits(result, exact, bits, overflow):
    fitted = exact.cast(int_bits=bits, frac_bits=0, overflow=MODES[overflow])
    assert [word % 2**bits for word in result.word.tolist()] == fitted.to_bits()
    assert (
        -(2 ** (bits - 1))
        <= min(result.word.tolist())
        <= max(result.word.tolist())
        < 2 ** (bits - 1)
    )
    same = [word % 2**exact.bits for word in result.word.tolist()]
    assert result.overflowed.tolist() == [
        a != b for a, b in zip(same, exact.to_bits(), strict=True)
    ]


@every_mode
@pytest.mark.parametrize("bits", WIDTHS)
def test_multiplier_and_dsp_block(bits, modes):
    arithmetic, (a, b, c) = Arithmetic.of(bits, *modes), operands(bits)
    for shift in {0, 1, bits - 1, bits, 2 * bits - 2, 2 * bits - 1, 31, 32, 33, 63, 64, 70}:
        product = drop(fixed(a, bits, shift) * fixed(b, bits), modes[0])
        assert_fits(mul(arithmetic, a, b, shift), product, bits, modes[1])
        assert_fits(mul(arithmetic, a, b, shift, c), product + fixed(c, bits), bits, modes[1])


@every_mode
@pytest.mark.parametrize("bits", WIDTHS)
def test_adders_fit_once(bits, modes):
    arithmetic, (a, b, c) = Arithmetic.of(bits, *modes), operands(bits)
    pair = fixed(a, bits) + fixed(b, bits)
    assert_fits(add(arithmetic, a, b), pair, bits, modes[1])
    assert_fits(add(arithmetic, a, b, c), pair + fixed(c, bits), bits, modes[1])


@every_mode
@pytest.mark.parametrize("bits", [4, 16, 32])
def test_table(bits, modes):
    words, a, b = operands(bits)
    for shift in (0, bits - 4, bits - 2, bits):
        table, end = Table(a[-8:], b[-8:], shift), 4 << shift
        clamped = np.clip(words.astype(np.int64), -end, end - 1)
        segment = (clamped >> shift) + 4
        product = drop(fixed(table.a[segment], bits) * fixed(clamped, bits, bits - 2), modes[0])
        found = jax.jit(look_up)(Arithmetic.of(bits, *modes), table, words, bits - 2)
        assert_fits(found.output, product + fixed(table.b[segment], bits), bits, modes[1])


@pytest.mark.parametrize("bits", WIDTHS)
@pytest.mark.parametrize("frac", [-3, 2, 35])
def test_floats_round_to_even_then_clamp(bits, frac):
    steps = np.r_[np.arange(-20, 20) / 4, np.array([-2, -1, 1, 2, 1e9]) * 2.0 ** (bits - 1)]
    values = (steps * 2.0**-frac).astype(np.float32)
    exact = APyFixedArray.from_float(values.astype(float), int_bits=90, frac_bits=60)
    wanted = exact.cast(bits - frac, frac, QuantizationMode.RND_CONV, OverflowMode.SAT).to_bits()
    for given in (values, jnp.asarray(values)):
        words = Arithmetic.of(bits).to_words(given, frac).tolist()
        assert [word % 2**bits for word in words] == wanted


def test_most_negative_word_squared_is_exact_then_saturated():
    lowest = np.array([-(2**31)], np.int32)
    assert mul(Arithmetic.of(32), lowest, lowest, 31).word.tolist() == [2**31 - 1]
    assert mul(Arithmetic.of(32), lowest, lowest, 32).word.tolist() == [2**30]
    assert not jax.config.jax_enable_x64
