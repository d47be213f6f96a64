"""Folding scalings into the matrices that read them."""

import keras
import numpy as np
import pytest
from keras import layers

from brds.interop.whole import folding
from tests.helpers import mostly_slow
from tests.interop.lifted import X, assert_near, chain, changed, labels, lift, predicted, saved


def normalising(negative=False):
    gamma = keras.initializers.Constant(-1 if negative else 1)
    return [
        layers.Conv1D(5, 3, activation="relu"),
        layers.BatchNormalization(gamma_initializer=gamma),
    ]


def read_twice(x):
    scaled = layers.Rescaling(0.5, 0.2)(x)
    return layers.Concatenate()([layers.GRU(3)(scaled), layers.Dense(2)(scaled[:, 0])])


def also_added(x):
    scaled = layers.Rescaling(0.5, 0.2)(x)
    return layers.GRU(4, return_sequences=True)(scaled) * scaled


def then_a_gru(makers):
    return chain(lambda: [*makers(), layers.GRU(3)])


# Each has the scalings that must be left.
MODELS = {
    "past pooling": (then_a_gru(lambda: [*normalising(), layers.MaxPooling1D()]), 0),
    "padded": (then_a_gru(lambda: [*normalising(), layers.Conv1D(3, 3, padding="same")]), 1),
    "a convolution": (then_a_gru(lambda: [*normalising(), layers.Conv1D(3, 3)]), 0),
    "negative": (then_a_gru(lambda: [*normalising(True), layers.MaxPooling1D()]), 1),
    "a mean": (then_a_gru(lambda: [*normalising(True), layers.AveragePooling1D(2)]), 0),
    "no offset": (then_a_gru(lambda: [layers.Rescaling(3), layers.Conv1D(3, 3, 1, "same")]), 0),
    "no bias": (then_a_gru(lambda: [*normalising(), layers.Dense(3, use_bias=False)]), 1),
    "two": (then_a_gru(lambda: [layers.Rescaling(2, 1), layers.Rescaling(0.2, -0.5)]), 0),
    "read twice": (read_twice, 0),
    "also added": (also_added, 1),
}


@pytest.mark.parametrize("name", mostly_slow(list(MODELS)))
def test_a_scaling_is_folded_where_that_is_exact_and_the_copy_follows(tmp_path, monkeypatch, name):
    monkeypatch.setattr(folding, "_MOST_NOISE", np.inf)
    (build, left), path = MODELS[name], tmp_path / "m.keras"
    model, lifted = saved(build, path), lift(path, {"": X})
    assert labels(lifted).count("scaling") == left
    assert_near(lifted.run(lifted.network, lifted.samples), predicted(model, X))
    path.write_bytes(lifted.copy_with(new := changed(lifted.network)))
    assert_near(lifted.run(new, lifted.samples), predicted(keras.saving.load_model(path), X))


@pytest.mark.parametrize(
    ("mean", "sizes", "stays"),
    [(1, [3] * 4, False), (100, [3] * 4, True), (0, [1, 1, 1, 50], True)],
)
def test_a_scaling_stays_where_narrow_words_need_it(tmp_path, mean, sizes, stays):
    standardising = layers.Normalization(mean=[mean] * 4, variance=np.square(sizes).tolist())
    saved(chain(lambda: [standardising, layers.Dense(8)]), tmp_path / "m.keras")
    lifted = lift(tmp_path / "m.keras", {"": np.float32(X * sizes + mean)})
    assert ("scaling" in labels(lifted)) == stays
