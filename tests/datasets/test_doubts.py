import numpy as np
import pytest

from brds.datasets.doubts import described, doubts
from brds.datasets.padding import real_spans

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(40, 30, 4))
WALKS = NOISE.cumsum(1)


def padded(before, after, value=0):
    return np.pad(NOISE, [(0, 0), (before, after), (0, 0)], constant_values=value)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        (NOISE[:, :2], "40 sequences of 2 steps"),
        (WALKS[:12].swapaxes(0, 1), "30 sequences of 12 steps"),
        (0 * NOISE, "every input is 0"),
    ],
)
def test_a_likely_mistake_draws_one_warning(inputs, words):
    (warning,) = doubts(list(inputs))
    assert words in warning


@pytest.mark.parametrize(
    "inputs", [NOISE, WALKS, NOISE[..., :1], padded(0, 30)[:1], [NOISE[0], NOISE[1, :9]]]
)
def test_ordinary_inputs_draw_none_and_are_not_cut(inputs):
    assert doubts(list(inputs)) == [] and real_spans(list(inputs)) is None


@pytest.mark.parametrize(
    ("inputs", "span"), [(padded(0, 30), slice(0, 30)), (padded(10, 5, -999), slice(10, 40))]
)
def test_padding_is_found_at_either_end(inputs, span):
    assert real_spans(list(inputs)) == [span] * len(inputs)


def test_what_was_read_is_said():
    assert described([NOISE[0]]) == "1 sequence of 30 steps"
    assert described([NOISE[0], NOISE[1, :9]]) == "2 sequences of 9 to 30 steps"
