"""Lifting whole models, against Keras, onnxruntime and PyTorch."""

import keras
import numpy as np
import pytest
from keras import layers

from brds import BrdsError
from tests.helpers import mostly_slow
from tests.interop.lifted import RNG, X, assert_near, chain, changed, labels, lift, predicted, saved

TOKENS = RNG.integers(9, size=(6, 12))


def joins(x):
    first = layers.Dense(5, "tanh")(x)
    second = layers.GRU(3, return_sequences=True, reset_after=False)(first)
    third = layers.GRU(5, return_sequences=True)(layers.Concatenate()([first, second, x]))
    return [layers.Dense(2, "sigmoid")(layers.Add()([third, first])), layers.Dense(1)(second)]


def encoder_and_decoder(x):
    _, *state = layers.LSTM(4, return_state=True)(x)
    return layers.LSTM(4, return_sequences=True)(x[:, :3] * 0.5 + 1, initial_state=state)


def shared(x):
    twice = layers.Dense(4, "relu")
    return layers.LSTM(3)(twice(twice(x)))


def operations(x):
    first = {"data_format": "channels_first"}
    x = layers.MaxPooling1D(**first)(layers.Conv1D(5, 2, **first)(keras.ops.swapaxes(x, 1, 2)))
    h = layers.RNN(layers.GRUCell(3), return_sequences=True)(keras.ops.flip(x, 1))
    mixed = keras.ops.sum(h * layers.Softmax(1)(layers.Dense(1)(h)), 1)
    return keras.ops.clip(mixed, -0.1, 0.2) + -keras.ops.max(h, 1) + keras.ops.mean(h, 1)


def frames():
    return keras.Sequential(
        [
            layers.Reshape((2, 2, 1)),
            layers.Conv2D(3, 2, padding="same"),
            layers.DepthwiseConv2D(2, depth_multiplier=2, padding="same"),
            layers.MaxPooling2D((2, 1)),
            layers.Flatten(),
        ]
    )


# Each has whether it runs a step at a time, and the blocks that it must have.
MODELS = {
    "joins": (joins, True, ["reset-before GRU", "GRU", "add"]),
    "convolutions": (
        chain(
            lambda: [
                layers.Conv1D(5, 3, 2, "same", use_bias=False),
                layers.BatchNormalization(),
                layers.ReLU(),
                layers.BatchNormalization(),
                layers.AveragePooling1D(3, 2, "same"),
                layers.Dropout(0.5),
                layers.LSTM(4),
                layers.Dense(3, "softmax"),
            ]
        ),
        False,
        ["conv1d, relu", "average pooling", "softmax"],
    ),
    "causal": (
        chain(
            lambda: [
                layers.Conv1D(3, 3, padding="causal", dilation_rate=2),
                layers.PReLU(shared_axes=[1]),
                layers.LSTM(4, return_sequences=True),
            ]
        ),
        True,
        ["history", "conv1d"],
    ),
    "centred": (
        chain(
            lambda: [
                layers.SeparableConv1D(3, 3, padding="same"),
                layers.GRU(4, return_sequences=True),
            ]
        ),
        False,
        ["grouped conv1d"],
    ),
    "both ways": (
        chain(
            lambda: [
                layers.Rescaling(0.5, 1),
                layers.Bidirectional(layers.LSTM(3, return_sequences=True)),
                layers.Bidirectional(layers.GRU(3, return_sequences=True), "ave"),
                layers.GlobalMaxPooling1D(),
            ]
        ),
        False,
        ["reversed LSTM", "max pooling"],
    ),
    "frames": (
        chain(lambda: [layers.TimeDistributed(frames()), layers.LSTM(3, return_sequences=True)]),
        True,
        ["conv2d", "grouped conv2d"],
    ),
    "flattened": (
        chain(
            lambda: [
                layers.ZeroPadding1D(1),
                layers.LSTM(3, return_sequences=True),
                layers.Flatten(),
                layers.Dense(2, "gelu"),
            ]
        ),
        False,
        ["gelu"],
    ),
    "decoder": (encoder_and_decoder, False, ["LSTM"]),
    "operations": (operations, False, ["softmax", "max pooling", "GRU"]),
    "shared": (shared, False, ["dense, relu"]),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_keras_model_and_its_copy_give_the_networks_outputs(tmp_path, name):
    build, has_steps, wanted = MODELS[name]
    path = tmp_path / ("m.h5" if name in ("joins", "convolutions") else "m.keras")
    model, lifted = saved(build, path), lift(path, {"": X})
    assert lifted.harness.interface.has_steps == has_steps and set(wanted) <= set(labels(lifted))
    assert not lifted.parting.before + lifted.parting.after
    assert_near(lifted.run(lifted.network, lifted.samples), predicted(model, X))
    new = changed(lifted.network)
    path.write_bytes(lifted.copy_with(new))
    after = predicted(keras.saving.load_model(path), X)
    assert_near(lifted.run(new, lifted.samples), after)
    assert not np.allclose(after[0], predicted(model, X)[0], atol=0.01)
    assert len(new.fixed_weights) == {"centred": 1, "frames": 1, "shared": 2}.get(name, 0)


def attention(x):
    h = layers.LSTM(4, return_sequences=True)(layers.Dense(5)(layers.Embedding(9, 3)(x)))
    mixed = layers.Attention()([layers.Dense(4)(h), h])
    return layers.Dense(2)(layers.GlobalAveragePooling1D()(mixed))


def test_an_embedding_and_attention_stay_on_the_host(tmp_path):
    model = saved(attention, tmp_path / "m.keras", TOKENS)
    lifted = lift(tmp_path / "m.keras", {"": TOKENS})
    before, chip, after = ([node.kind for node in part] for part in lifted.parting)
    assert (before, chip) == (["Embedding"], ["Dense", "LSTM", "Dense"])
    assert after == ["Attention", "GlobalAveragePooling1D", "Dense"]
    assert lifted.harness.interface.has_steps
    assert_near(lifted.run(lifted.network, lifted.samples), predicted(model, TOKENS))


def test_a_model_with_two_inputs(tmp_path):
    keras.utils.set_random_seed(0)
    signal, facts = keras.Input((12, 4), name="signal"), keras.Input((2,), name="facts")
    model = keras.Model(
        [signal, facts], layers.Dense(2)(layers.Concatenate()([layers.GRU(3)(signal), facts]))
    )
    model.save(tmp_path / "m.keras")
    lifted = lift(tmp_path / "m.keras", {"x": X, "facts": X[:, 0, :2]})
    assert_near(lifted.run(lifted.network, lifted.samples), predicted(model, [X, X[:, 0, :2]]))
    with pytest.raises(BrdsError, match="also takes facts"):
        lift(tmp_path / "m.keras", {"x": X})


def test_a_recurrent_layer_with_no_block_is_refused(tmp_path):
    saved(chain(lambda: [layers.SimpleRNN(3), layers.Dense(2)]), tmp_path / "m.keras")
    with pytest.raises(BrdsError, match="SimpleRNN, cannot go on the chip"):
        lift(tmp_path / "m.keras", {"": X})


def test_a_model_that_decides_once_takes_samples_of_unlike_lengths_as_streams(tmp_path):
    stack = [layers.Conv1D(3, 2, padding="causal"), layers.LSTM(3), layers.Dense(2)]
    (model := keras.Sequential([keras.Input((None, 4)), *stack])).save(tmp_path / "m.keras")
    lifted = lift(tmp_path / "m.keras", {"a": X[0], "b": X[1, :7], "c": X[2, :9]})
    assert lifted.network.graph.inputs == 4
    for (found,), (x,) in zip(
        lifted.run(lifted.network, lifted.samples), lifted.samples, strict=True
    ):
        np.testing.assert_allclose(found, model(x[None])[0], atol=1e-5)
    assert lift(tmp_path / "m.keras", {"": X}).network.graph.inputs == 12 * 4


def test_samples_of_unlike_lengths_are_refused_where_a_sample_is_one_step(tmp_path):
    backwards = layers.LSTM(3, go_backwards=True)
    keras.Sequential([keras.Input((None, 4)), backwards]).save(tmp_path / "m.keras")
    with pytest.raises(BrdsError, match="all have one shape"):
        lift(tmp_path / "m.keras", {"a": X[0], "b": X[1, :7]})


def torch_module(name):
    from torch import nn

    class Joined(nn.Module):
        def __init__(self, front, recurrent, back):
            super().__init__()
            self.front, self.recurrent, self.back = front, recurrent, back

        def forward(self, x):
            return self.back(
                self, x, self.recurrent(self.front(x.transpose(1, 2)).transpose(1, 2))[0]
            )

    if name == "convolutions":
        front = nn.Sequential(
            nn.Conv1d(4, 6, 3, 2, 1, groups=2, bias=False),
            nn.BatchNorm1d(6),
            nn.ReLU6(),
            nn.Conv1d(6, 5, 2, dilation=2, bias=False),
            nn.BatchNorm1d(5),
            nn.MaxPool1d(3, 2, ceil_mode=True),
            nn.AvgPool1d(2, 1, 1),
        )
        module = Joined(
            front,
            nn.LSTM(5, 3, 2, batch_first=True, bidirectional=True),
            lambda m, x, h: m.head(h.mean(1)).log_softmax(-1),
        )
    elif name == "stream":
        front = nn.Sequential(nn.ConstantPad1d((2, 0), 0), nn.Conv1d(4, 5, 3), nn.GELU())
        module = Joined(
            front, nn.GRU(5, 6, batch_first=True), lambda m, x, h: m.head(h).sigmoid() * x / 2
        )
    else:
        module = Joined(
            nn.Sequential(nn.InstanceNorm1d(4)),
            nn.LSTM(4, 6, batch_first=True),
            lambda m, x, h: m.head(h[:, -1]).exp() + x[:, 0],
        )
    module.head = nn.Linear(6, 4)
    for key, value in module.state_dict().items():
        if "running" in key:
            value.uniform_(0.5, 1.5)
    return module.eval()


@pytest.mark.parametrize("name", mostly_slow(["convolutions", "stream", "host"], 0))
def test_a_pytorch_module_and_its_copy_give_the_networks_outputs(tmp_path, name):
    torch = pytest.importorskip("torch")
    from brds.interop.whole import torch_export

    torch.manual_seed(0)
    module = torch_module(name)
    (tmp_path / "m.onnx").write_bytes(torch_export.exported(module, {"": X}))
    lifted = lift(tmp_path / "m.onnx", {"": X})
    assert lifted.harness.interface.has_steps == (name == "stream")
    assert bool(lifted.parting.before) == bool(lifted.parting.after) == (name == "host")
    new = changed(lifted.network)
    copy = torch_export.with_weights_of(module, lifted.copy_with(new))
    for network, own in ((lifted.network, module), (new, copy)):
        assert_near(lifted.run(network, lifted.samples), [own(torch.tensor(X)).detach().numpy()])
    assert len(new.fixed_weights) == (name == "convolutions")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("zoo/ten_vad.onnx", (3, 20, 3, 41)),
        ("models/dtln_model_1.onnx", (3, 20, 257)),
        ("zoo/emg.onnx", (3, 100, 14)),
        ("zoo/weather.onnx", (3, 168, 14)),
        ("whole/rnnoise.hdf5", (3, 20, 42)),
        ("whole/ecg_cnn_lstm.h5", (3, 187, 1)),
        ("zoo/mycroft.net", (3, 29, 13)),
        ("zoo/turbofan.h5", (3, 50, 25)),
    ],
)
def test_a_published_model_goes_whole_and_its_copy_holds_new_weights(real_data, name, shape):
    lifted = lift(real_data / name, {"": RNG.random(shape, np.float32)})
    assert not lifted.parting.before + lifted.parting.after
    new = changed(lifted.network)
    theirs = lifted.run_file(lifted.copy_with(new), lifted.samples)
    assert_near(lifted.run(new, lifted.samples), map(np.stack, zip(*theirs, strict=True)))
