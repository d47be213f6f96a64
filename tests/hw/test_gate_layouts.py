"""The emulator's quick layouts, against the one that shows every word and against each other."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brds
from brds.hw.emulator import gate, lanes
from experiments.random_layers import Shape, random_layer
from tests.helpers import mostly_slow
from tests.hw.random_bundles import write_random_bundle

pytestmark = pytest.mark.usefixtures("strict_dtypes", "optimised")
CASES = list(itertools.product([4, 9, 16, 17, 32], ["floor", "nearest"], ["saturate", "wrap"]))


def signals(arithmetic, layer, batch, every_word=False):
    """Of one step, on words from the whole range."""
    rng = np.random.default_rng(0)
    x, h = (
        rng.integers(arithmetic.lowest, arithmetic.highest, (layer.geometry.width(s), batch), "i4")
        for s in "xh"
    )

    def step(module, x, h):
        if module.ahead:
            x = jax.tree.map(lambda part: part[0], module.ahead(arithmetic, x.T[None]))
        return module.signals(arithmetic, x, h)

    return jax.jit(step)(gate.gate_of(layer, 0, batch, every_word), x, h)


def overflowing(shape, overflow):
    (datapath, (layer,)), *_ = random_layer(shape)
    louder = layer._replace(frac=layer.frac._replace(z=14))
    return dataclasses.replace(datapath.cell, overflow=overflow), louder


@pytest.mark.parametrize("seed", mostly_slow(range(len(CASES)), quick=1))
@pytest.mark.parametrize("layout", ["few streams", "across rows", "across streams"])
def test_every_layout_gives_the_same_z(tmp_path, monkeypatch, seed, layout):
    write_random_bundle(tmp_path, seed, *CASES[seed])
    (datapath, (layer, *_)), batch = brds.hw.load(tmp_path), 2 + 2 * (layout == "across streams")
    if layout == "across rows":
        monkeypatch.setattr(gate, "_MOST_WEIGHTS", 0)
    assert gate.is_small(layer, batch) == (layout == "few streams")
    quick, shown = (signals(datapath.cell, layer, batch, every)["z"] for every in (False, True))
    jax.tree.map(np.testing.assert_array_equal, quick, shown)


@pytest.mark.parametrize("overflow", ["saturate", "wrap"])
def test_a_tree_cut_into_branches_gives_the_same_z(overflow):
    case = overflowing(Shape(40, 32, 28, 27, batch=1, steps=1), overflow)
    shown = signals(*case, 4, every_word=True)
    assert shown["tree_3"].word.shape[1] == 3 and shown["tree_3"].overflowed.any()
    np.testing.assert_array_equal(signals(*case, 4)["z"].word, shown["z"].word)


@pytest.mark.parametrize("keep", mostly_slow([(17, 5), (9, 1), (1, 10), (26, 27)], quick=1))
def test_a_tree_begun_ahead_on_x_saturates_where_the_whole_one_does(keep):
    case = overflowing(Shape(40, 32, *keep, batch=1, steps=1), "saturate")
    shown = signals(*case, 3, every_word=True)
    assert shown["tree_2"].overflowed.any()
    np.testing.assert_array_equal(signals(*case, 3)["z"].word, shown["z"].word)


@pytest.mark.parametrize(
    "shape",
    mostly_slow(
        [
            Shape(1, 9, 1, 4, batch=4, steps=163),  # Three blocks, the last padded.
            Shape(20, 256, 3, 9, batch=4, steps=3),  # The last column that a byte can name.
            Shape(20, 257, 3, 9, batch=4, steps=3),
        ],
        quick=1,
    ),
)
def test_one_stream_is_as_in_a_batch(shape):
    accelerator, _, _, x = random_layer(shape, multipliers=6)
    valid = np.random.default_rng(0).random(x.shape[:2]) < 0.9
    alone, among = (brds.hw.run(accelerator, x[:, :n], valid=valid[:, :n]) for n in (1, 4))
    first = jax.tree.map(lambda words: words[..., :1, :], among)
    jax.tree.map(np.testing.assert_array_equal, alone, first)


def test_a_large_layers_one_stream_can_be_traced(monkeypatch):
    accelerator, _, _, x = random_layer(Shape(9, 8, 3, 4, batch=1, steps=3))
    wanted = brds.hw.run(accelerator, x).h
    monkeypatch.setattr(gate, "_MOST_WEIGHTS", 0)
    traced = jax.jit(lambda traced: brds.hw.run(traced, x).h)(accelerator)
    np.testing.assert_array_equal(traced, wanted)


def test_no_steps_leave_the_state_as_it_was():
    accelerator, _, _, x = random_layer(Shape(3, 4, 2, 2, batch=1, steps=2))
    state = brds.hw.run(accelerator, x).state
    empty = brds.hw.run(accelerator, x[:0], state)
    assert empty.h.shape == (0, 1, 4)
    jax.tree.map(np.testing.assert_array_equal, empty.state, state)


@pytest.mark.parametrize("rounding", ["floor", "nearest"])
def test_a_clamp_is_skipped_only_where_no_operand_overflows(rounding):
    (datapath, (layer,)), *_ = random_layer(Shape(3, 4, 2, 2, batch=1, steps=1))
    arithmetic = dataclasses.replace(datapath.cell, rounding=rounding)
    extremes, skipped = np.array([arithmetic.lowest, arithmetic.highest], "i4"), []
    for shift, distance, sign in itertools.product([1, 9, 14], [-1, 0, 1], [-1, 1]):
        weight = sign * (2**shift + distance)
        frac = layer.frac._replace(z=layer.frac.x + layer.frac.wx - shift)
        changed = layer._replace(wx=np.full_like(layer.wx, weight), frac=frac)
        skipped.append("x" in lanes.fitting_sides(arithmetic, [changed]))
        overflows = arithmetic.mul(jnp.int32(weight), extremes, shift).overflowed.any()
        assert not (skipped[-1] and overflows)
    assert sum(skipped) == 6  # Every weight that is below 1 once shifted.


def test_one_stream_can_be_mapped_and_compiled_by_the_caller():
    accelerator, _, _, x = random_layer(Shape(3, 4, 2, 2, batch=2, steps=5))
    each = jax.jit(jax.vmap(lambda one: brds.hw.run(accelerator, one[:, None]).h[:, 0], 1, 1))
    np.testing.assert_array_equal(each(x), brds.hw.run(accelerator, x).h)


def test_a_batch_can_be_a_constant_of_the_callers_program():
    accelerator, _, _, x = random_layer(Shape(3, 4, 2, 2, batch=4, steps=5))
    within = jax.jit(lambda: brds.hw.run(accelerator, x).h)
    np.testing.assert_array_equal(within(), brds.hw.run(accelerator, x).h)
