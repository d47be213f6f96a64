import h5py
import keras
import numpy as np
import pytest
from keras import layers

import brds
from tests.interop.importing import X, assert_imports_as, changed_copy, outputs

WHOLE = ["a.h5", "a.keras"]


def lstm(units, **options):
    return layers.LSTM(units, return_sequences=True, bias_initializer="random_normal", **options)


def functional(*stack):
    h = start = keras.Input((7, 5))
    for layer in stack:
        h = layer(h)
    return keras.Model(start, h)


def save(model, path):
    model.save_weights(path) if ".weights" in path.name else model.save(path)
    return path


def run(model, x=X):
    return np.asarray(model(x.swapaxes(0, 1))).swapaxes(0, 1)


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)


@pytest.mark.parametrize("name", [*WHOLE, "a.weights.h5"])
@pytest.mark.parametrize(
    "build", [functional, lambda *s: keras.Sequential([keras.Input((7, 5)), *s])]
)
def test_each_file_is_read_and_written_back(tmp_path, name, build):
    model = build(lstm(4, name="one"), layers.Dropout(0.5), lstm(6, name="another", use_bias=False))
    path, names = save(model, tmp_path / name), [] if name in WHOLE else ["one", "another"]
    assert_imports_as(path, run(model), names)
    assert all(bool(layer.note) == (name not in WHOLE) for layer in brds.find_lstms(path))
    content, changed = changed_copy(path, names)
    path.write_bytes(content)
    model.load_weights(path)
    np.testing.assert_allclose(run(model), outputs(changed), atol=1e-5)


@pytest.mark.parametrize("name", WHOLE)
def test_a_layer_between_two_lstms_keeps_them_apart(tmp_path, name):
    inner = keras.Sequential([keras.Input((7, 4)), layers.Dense(4), lstm(4, name="b")])
    with pytest.raises(brds.BrdsError, match=r"a or b|b or a"):
        brds.read_lstm(save(functional(lstm(4, name="a"), inner), tmp_path / name))


@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lstm(4, recurrent_activation="hard_sigmoid"), "hard_sigmoid"),
        (lambda: lstm(4, activation="relu"), "relu"),
        (lambda: lstm(4, go_backwards=True), "backwards"),
        (lambda: layers.RNN(layers.LSTMCell(4, activation="elu")), "elu"),
        (lambda: layers.Bidirectional(lstm(4)), "bidirectional"),
        (lambda: layers.GRU(4), "GRU"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, name, make, cause):
    with pytest.raises(brds.BrdsError, match=cause):
        brds.read_lstm(save(functional(make()), tmp_path / name))


@pytest.mark.parametrize(
    ("version", "biases", "cause"), [("2.3.0", 32, "CuDNN"), ("2.2.4", 16, "hard_sigmoid")]
)
def test_old_weights_that_would_be_misread_are_refused(tmp_path, version, biases, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["keras_version"] = version
        for name, shape in {"kernel": (5, 16), "recurrent_kernel": (4, 16), "bias": biases}.items():
            file[f"lstm/lstm/{name}:0"] = np.ones(shape, "f4")
    with pytest.raises(brds.BrdsError, match=cause):
        brds.read_lstm(tmp_path / "a.h5")


def test_dtln_has_two_stacks_and_matches_keras(real_data):
    path = real_data / "models/dtln_model.h5"
    with pytest.raises(brds.BrdsError, match="--layers"):
        brds.read_lstm(path)
    x = np.random.default_rng(0).normal(size=(20, 2, 256)).astype("f4")
    model = keras.Sequential([keras.Input((20, 256)), lstm(128), lstm(128)])
    with h5py.File(path) as file:
        parts = ("kernel", "recurrent_kernel", "bias")
        model.set_weights(
            [file[f"lstm_{n}/lstm_{n}/{part}:0"][()] for n in (2, 3) for part in parts]
        )
    assert_imports_as(path, run(model, x), ["lstm_2", "lstm_3"], x)
