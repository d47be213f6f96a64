import itertools
import re

import jax
import numpy as np
import pytest

import brds
from brds.hw import emulator
from brds.hw.arithmetic import activations
from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.hw.design.geometry import choose_lanes
from tests.helpers import mostly_slow
from tests.hw.random_bundles import write_random_bundle
from tests.hw.reference import Reference

pytestmark = pytest.mark.usefixtures("strict_dtypes", "optimised")
CASES = list(itertools.product([4, 9, 16, 17, 32], ["floor", "nearest"], ["saturate", "wrap"]))


def assert_equals_reference(folder, x):
    result, reference = brds.hw.run(brds.hw.load(folder), x), Reference(folder)
    for sequence in range(len(x[0])):
        h, c = reference.run([step[sequence] for step in x])
        assert np.asarray(result.h)[:, sequence].tolist() == h
        assert np.asarray(result.c)[:, sequence].tolist() == c
    assert len(np.unique(result.c)) > 1
    return reference.overflows


@pytest.mark.parametrize("seed", mostly_slow(range(len(CASES)), quick=4))
def test_equals_the_specification_under_overflow(tmp_path, seed):
    assert assert_equals_reference(tmp_path, write_random_bundle(tmp_path, seed, *CASES[seed])) > 0


@pytest.mark.parametrize("bits", [12, 16, 24, 32])
def test_equals_the_specification_without_overflow(tmp_path, bits):
    x = write_random_bundle(tmp_path, bits, bits, loud=False)
    assert assert_equals_reference(tmp_path, x) == 0


@pytest.mark.parametrize(("bits", "segments"), [(16, 32), (9, 2), (24, 8), (16, 64)])
def test_many_words_are_looked_up_as_few_are(bits, segments):
    arithmetic, rng = Arithmetic.of(bits), np.random.default_rng(bits)
    a, b, words = (
        rng.integers(arithmetic.lowest, arithmetic.highest, size, "i4")
        for size in (segments, segments, 8192)
    )
    table = activations.Table(a, b, bits - segments.bit_length())
    look_up = jax.jit(lambda some: activations.look_up(arithmetic, table, some, bits).output.word)
    in_halves = np.concatenate([look_up(half) for half in np.split(words, 2)])
    np.testing.assert_array_equal(look_up(words), in_halves)
    assert len(np.unique(in_halves)) > segments


@pytest.fixture
def stream(tmp_path):
    x = np.array(write_random_bundle(tmp_path, 16, 16, loud=False))
    return brds.hw.load(tmp_path), x


def test_a_stream_in_pieces_equals_one_call(stream):
    accelerator, x = stream
    first = brds.hw.run(accelerator, x[:3])
    second = brds.hw.run(accelerator, x[3:], first.state)
    np.testing.assert_array_equal(
        np.concatenate([first.h, second.h]), brds.hw.run(accelerator, x).h
    )


def test_padding_leaves_the_state_alone(stream):
    accelerator, x = stream
    padded = brds.hw.run(accelerator, x, valid=np.arange(6)[:, None].repeat(3, 1) < 3)
    jax.tree.map(np.testing.assert_array_equal, padded.state, brds.hw.run(accelerator, x[:3]).state)
    assert not np.any(padded.h[3:])


@pytest.mark.parametrize("bits", [16, 32])
def test_no_float_and_no_64_bit_value_lies_between_the_words(tmp_path, bits):
    x = np.array(write_random_bundle(tmp_path, 1, bits), np.int32)
    accelerator = brds.hw.load(tmp_path)
    program = str(jax.make_jaxpr(lambda x: brds.hw.run(accelerator, x))(x))
    assert set(re.findall(r":([a-z]+\d*)\[", program)) <= {"i32", "u32", "u8", "bool"}
    assert "dot_general" not in program


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: x.astype(float), "to_words"),
        (lambda x: x + 2**32, "16-bit"),
        (lambda x: x[0], "time, batch"),
        (lambda x: np.concatenate([x, x], 2), "time, batch"),
    ],
)
def test_what_is_not_input_words_is_refused(stream, spoil, cause):
    with pytest.raises(brds.BrdsError, match=cause):
        brds.hw.run(stream[0], spoil(stream[1]))


def test_state_of_another_batch_is_refused(stream):
    with pytest.raises(brds.BrdsError, match="state"):
        brds.hw.run(*stream, emulator.first_state(stream[0], 2))


def test_trace_holds_the_words_of_the_specification(tmp_path):
    x = [step[0] for step in write_random_bundle(tmp_path, 3, 9)]
    reference = Reference(tmp_path)
    traces = brds.hw.trace(brds.hw.load(tmp_path), x, step=4)
    for layer, signals in zip(reference.manifest["layers"], traces, strict=True):
        ((passes, rows),) = reference.rows(layer)
        for (unit, slot), (_, stored) in rows.items():
            row = slot * layer["hidden_size"] + unit
            operands = signals["operand_x"].word[..., row].ravel()[: layer["keep_x"]]
            assert operands.tolist() == [x[4][column] for column, _ in stored["x"]]
        x, c, z = reference.run_layer(layer, x)
        assert [signals[name].word.tolist() for name in "hcz"] == [x[4], c[4], z[4]]
        assert signals["product_h"].word.shape == (passes, layer["lanes_h"], len(z[4]))


@pytest.mark.parametrize(
    ("arguments", "lanes"),
    [
        ((20, 64, 84), (20, 64)),
        ((20, 64, 42), (10, 32)),
        ((188, 188, 84), (38, 38)),
        ((3, 5, 2), (1, 1)),
        ((20, 64, 84, 5, None), (5, 16)),
        ((20, 64, 84, None, 100), (20, 100)),
        ((20, 64, 84, 7, 3), (7, 3)),
    ],
)
def test_unset_lanes_keep_both_arrays_busy(arguments, lanes):
    assert choose_lanes(*arguments) == lanes
