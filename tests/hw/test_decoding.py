"""Decoded layers are kept between calls, which must change no word."""

import jax
import numpy as np
import pytest

import brds
from brds.hw.emulator import decoding
from experiments.random_layers import Shape, random_layer

pytestmark = pytest.mark.usefixtures("strict_dtypes")
SHAPE = Shape(3, 4, 2, 2, batch=1, steps=5)


@pytest.fixture(autouse=True)
def nothing_kept():
    decoding._recent.clear()


def test_a_stream_fed_step_by_step_is_decoded_once(monkeypatch):
    accelerator, _, _, x = random_layer(SHAPE)
    whole = brds.hw.run(accelerator, x).h
    monkeypatch.setattr(decoding, "decode_layer", None)
    state = None
    for step, wanted in zip(x, whole, strict=True):
        h, _, state = brds.hw.run(accelerator, step[None], state)
        np.testing.assert_array_equal(h[0], wanted)


@pytest.mark.parametrize(
    "memory",
    [lambda layer: layer.wh, lambda layer: layer.b, lambda layer: layer.tables["sigmoid"].b],
    ids=["weights", "biases", "table"],
)
def test_a_fault_made_in_place_is_seen_and_spares_a_twin(memory):
    (accelerator, _, _, x), (twin, *_) = random_layer(SHAPE), random_layer(SHAPE)
    sound = np.asarray(brds.hw.run(accelerator, x).h)
    memory(accelerator.layers[0])[...] ^= 0x400
    faulty = brds.hw.run(accelerator, x).h
    assert (faulty != sound).any()
    np.testing.assert_array_equal(brds.hw.run(twin, x).h, sound)
    decoding._recent.clear()
    np.testing.assert_array_equal(brds.hw.run(accelerator, x).h, faulty)


@pytest.mark.parametrize("batch", [1, 4])
def test_traced_memories_give_the_same_words_and_are_not_kept(batch):
    accelerator, _, _, x = random_layer(SHAPE._replace(batch=batch))
    as_argument = jax.jit(lambda traced: brds.hw.run(traced, x).h)(accelerator)
    as_constant = jax.jit(lambda traced: brds.hw.run(accelerator, traced).h)(x)
    for placed in (accelerator, jax.device_put(accelerator)):
        np.testing.assert_array_equal(brds.hw.run(placed, x).h, as_argument)
    np.testing.assert_array_equal(as_constant, as_argument)
