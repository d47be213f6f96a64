"""Whole models with masks, lengths, states and fixed batches."""

import keras
import numpy as np
import onnx
import pytest
from keras import layers

from brds import BrdsError
from brds.hw.network import observing
from tests.helpers import mostly_slow
from tests.interop.lifted import (
    RNG,
    X,
    assert_near,
    chain,
    changed,
    exported,
    lift,
    predicted,
    saved,
)

LENGTHS = np.array([12, 11, 9, 6, 4, 1])
IS_REAL = np.arange(12) < LENGTHS[:, None]
TOKENS = RNG.integers(1, 9, IS_REAL.shape)


def embedding():
    return layers.Embedding(9, 3, mask_zero=True, embeddings_initializer="orthogonal")


def attention(x):
    x = embedding()(x)
    return layers.Attention()([x, layers.GRU(3, return_sequences=True)(x)])


MASKED = {
    "both ways": (
        chain(lambda: [embedding(), layers.Bidirectional(layers.LSTM(3, return_sequences=True))]),
        TOKENS * IS_REAL,
    ),
    "in front": (
        chain(lambda: [keras.Sequential([embedding(), layers.GRU(3)]), layers.Dense(2)]),
        TOKENS * IS_REAL[:, ::-1],
    ),
    "gaps": (
        chain(lambda: [layers.Masking(), layers.Dense(3), layers.GRU(3, return_sequences=True)]),
        X * (RNG.random((6, 12, 1)) < 0.6),
    ),
    "on the host too": (attention, TOKENS * IS_REAL),
}


@pytest.mark.parametrize("name", mostly_slow(list(MASKED), 1))
def test_a_keras_mask_goes_on_the_chip(tmp_path, name):
    build, x = MASKED[name]
    model, lifted = saved(build, tmp_path / "m.keras", x), lift(tmp_path / "m.keras", {"": x})
    assert any(getattr(block, "mask", None) is not None for block in lifted.network.graph.blocks)
    assert_near(lifted.run(lifted.network, lifted.samples), predicted(model, x))


@pytest.mark.parametrize(("batch", "steps"), [(3, 4), (1, 1)])
def test_a_stateful_model_is_a_stream_of_its_calls(tmp_path, batch, steps):
    def model(**more):
        stack = [layers.LSTM(3, return_sequences=True, **more), layers.Dense(2)]
        return keras.Sequential([keras.Input((steps if more else 12, 4), batch), *stack])

    (stateful := model(stateful=True)).save(tmp_path / "m.keras")
    (plain := model()).set_weights(stateful.get_weights())
    lifted = lift(tmp_path / "m.keras", {"": X.reshape(6, -1, steps, 4)})
    wanted = np.concatenate([plain(part) for part in X.reshape(-1, batch, 12, 4)])
    assert_near(lifted.run(lifted.network, lifted.samples), [wanted.reshape(6, 12 // steps, -1)])


def test_a_state_that_the_host_would_keep_is_refused(tmp_path):
    stack = [layers.GRU(2, return_sequences=True, stateful=True), layers.LayerNormalization()]
    keras.Sequential([keras.Input((1, 4), 1), *stack, layers.GRU(9)]).save(tmp_path / "m.keras")
    with pytest.raises(BrdsError, match="state would have to be on the host"):
        lift(tmp_path / "m.keras", {"": X[:, :, None]})


@pytest.mark.parametrize("both_ways", mostly_slow([True, False], 1))
def test_a_packed_sequence_is_a_mask(tmp_path, both_ways):
    nn = pytest.importorskip("torch").nn

    def forward(m, x, lengths):
        packed = nn.utils.rnn.pack_padded_sequence(m.first(x), lengths, True, enforce_sorted=False)
        steps, (h, _) = m.lstm(packed)
        return m.last(h[-1]) if both_ways else nn.utils.rnn.pad_packed_sequence(steps, True)[0]

    lstm = nn.LSTM(5, 3, 2, batch_first=True, bidirectional=both_ways)
    given, path = {"x": X[::-1], "lengths": LENGTHS[::-1]}, tmp_path / "m.onnx"
    free = {"x": {0: "batch", 1: "time"}, "lengths": {0: "batch"}}
    parts = {"first": nn.Linear(4, 5), "lstm": lstm, "last": nn.Linear(3, 2)}
    wanted = exported(path, forward, parts, given, dynamic_axes=free)
    lifted = lift(path, given)
    assert not lifted.parting.after and not any(node.weights for node in lifted.parting.before)
    assert lifted.harness.interface.has_steps != both_ways
    assert_near(lifted.run(lifted.network, lifted.samples), [wanted])


@pytest.mark.parametrize("axis", mostly_slow([0, 1], 1))
def test_a_fixed_batch_is_taken_a_sample_at_a_time(tmp_path, axis):
    torch = pytest.importorskip("torch")

    def forward(m, x):
        x = m.norm(m.first(x.reshape(72, 4)).reshape(*x.shape[:2], 6))
        x = torch.cat([torch.ones(x.shape[0], x.shape[1], 1).detach(), x], 2)
        return m.last(m.gru(x, torch.zeros(1, 6, 6))[0].movedim(axis, 0).reshape(6, 72))

    nn, path = torch.nn, tmp_path / "m.onnx"
    parts = {"first": nn.Linear(4, 6), "norm": nn.LayerNorm(6), "last": nn.Linear(72, 2)}
    parts["gru"] = nn.GRU(7, 6, batch_first=not axis)
    wanted = exported(path, forward, parts, {"x": X.swapaxes(0, axis)})
    lifted = lift(path, {"": X[:5]})
    assert lifted.parting.before and not lifted.parting.after
    assert_near(lifted.run(lifted.network, lifted.samples), [wanted[:5]])
    copy = onnx.load_from_string(lifted.copy_with(changed(lifted.network)))
    assert copy.graph.input == onnx.load(path).graph.input


def test_a_batch_whose_samples_affect_each_other_is_refused(tmp_path):
    parts = {"gru": pytest.importorskip("torch").nn.GRU(4, 3, batch_first=True)}
    exported(tmp_path / "m.onnx", lambda m, x: m.gru(x - x.mean(0))[0], parts, {"x": X})
    with pytest.raises(BrdsError, match="batches of 6, and its samples affect each other"):
        lift(tmp_path / "m.onnx", {"": X})


def causal_parts():
    nn = pytest.importorskip("torch").nn
    return {"a": nn.Conv1d(4, 5, 3), "b": nn.Conv1d(5, 5, 2, dilation=3), "gru": nn.GRU(5, 3)}


def chomped(m, x):
    from torch.nn.functional import conv1d

    x = conv1d(x.transpose(1, 2), m.a.weight, m.a.bias, padding=2)[..., :-2].relu()
    x = conv1d(x, m.b.weight, m.b.bias, padding=3, dilation=3)[..., :-3]
    return m.gru(x.permute(2, 0, 1))[0].transpose(0, 1)


def test_a_convolution_whose_end_is_cut_off_runs_a_frame_at_a_time(tmp_path):
    free = {"x": {0: "batch", 1: "time"}}
    wanted = exported(tmp_path / "m.onnx", chomped, causal_parts(), {"x": X}, dynamic_axes=free)
    lifted = lift(tmp_path / "m.onnx", {"": X})
    assert lifted.network.graph.inputs == 4
    assert_near(lifted.run(lifted.network, lifted.samples), [wanted])


@pytest.mark.parametrize("decay", [None, 0.5])
def test_the_frames_that_a_stream_is_handed_back_stay_on_the_chip(tmp_path, decay):
    torch, parts = pytest.importorskip("torch"), causal_parts()

    def forward(m, x, first, second, h):
        first = torch.cat([first, x[..., None]], 2)
        second = torch.cat([second, m.a(first).relu()], 2)
        y, h = m.gru(m.b(second).permute(2, 0, 1), h)
        return y * 1, first[..., 1:] * decay if decay else first[..., 1:], second[..., 1:], h

    shapes = {"x": (1, 4), "first": (1, 4, 2), "second": (1, 5, 3), "h": (1, 1, 3)}
    given = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    exported(tmp_path / "m.onnx", forward, parts, given)
    if decay:
        with pytest.raises(BrdsError, match="state would have to be on the host"):
            lift(tmp_path / "m.onnx", {"": X})
        return
    lifted = lift(tmp_path / "m.onnx", {"": X})
    wanted = chomped(torch.nn.ModuleDict(parts), torch.tensor(X)).detach()
    assert not lifted.parting.before + lifted.parting.after
    assert_near(lifted.run(lifted.network, lifted.samples), [wanted])
    assert lifted.copy_with(changed(lifted.network)) != lifted.source.content


def test_a_model_with_no_axis_for_a_batch(tmp_path):
    parts = {"gru": pytest.importorskip("torch").nn.GRU(4, 3)}
    wanted = exported(tmp_path / "m.onnx", lambda m, x: m.gru(x)[0], parts, {"x": X[0]})
    lifted = lift(tmp_path / "m.onnx", {"": X})
    assert_near(lifted.run(lifted.network, lifted.samples[:1]), [wanted[None]])


def test_sequences_of_unlike_lengths_are_observed_together_as_they_are_alone(tmp_path):
    stack = [layers.Conv1D(3, 2, padding="causal"), layers.LSTM(3, return_sequences=True)]
    saved(chain(lambda: stack), tmp_path / "m.keras")
    network = lift(tmp_path / "m.keras", {"": X}).network
    sequences = [x[:length] for x, length in zip(X, LENGTHS[::-1], strict=True)]
    together = observing.observe(network, sequences)
    alone = [observing.observe(network, [one]) for one in sequences]
    for signal, peak in together.peaks.items():
        assert peak == pytest.approx(max(one.peaks[signal] for one in alone), rel=1e-4)
    for name, operands in together.operands.items():
        means = [one.operands[name].moments()[0] for one in alone]
        wanted = np.average(means, 0, LENGTHS[::-1])
        np.testing.assert_allclose(operands.moments()[0], wanted, atol=1e-6)
