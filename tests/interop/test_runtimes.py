"""Standing in for a model's LSTM gives what its framework gives with those weights written in."""

import json
import zipfile

import keras
import numpy as np
import onnx
import onnxruntime
import pytest
from keras import layers
from onnx import helper, numpy_helper

import brds
from brds.interop import models, tensor_files
from brds.interop.runtimes import opening
from brds.nn.weights import matrices

RNG = np.random.default_rng(0)
X = RNG.normal(size=(5, 9, 5)).astype(np.float32)
LENGTHS = np.array([4, 9, 2, 7, 9])
PADDED = X * (np.arange(9)[:, None] < LENGTHS[:, None, None])
node = helper.make_node


def stood_in(model, arrays, names=()):
    """Our outputs with other weights in the LSTM, and the model that has those weights."""
    reading = models.read_whole(model)
    runtime = opening.open_runtime(reading, names, arrays, "it")
    changed = {}
    for layer in runtime.layers:
        w_x, w_h = (w * np.asarray(brds.row_mask(w, 2)) for w in matrices(layer.weights))
        changed[layer.name] = layer.weights._replace(w_x=w_x, w_h=w_h)
    recordings = runtime.record(runtime.samples)
    activities = [opening.activity_of(tuple(changed.values()), one) for one in recordings]
    played = np.stack(runtime.play(runtime.samples, activities))
    assert np.abs(played - np.stack([one.outputs for one in recordings])).max() > 1e-3
    return played, reading.rewrite(changed)


@pytest.fixture
def modules():
    pytest.importorskip("torch")
    from tests.interop import torch_models

    return torch_models


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("Tagger", []),
        ("BothLayers", []),
        ("LearntStart", []),
        ("GivesItsState", []),
        ("CellInALoop", []),
        ("Autoencoder", ["encoder"]),
        ("Autoencoder", ["decoder"]),
    ],
)
def test_a_pytorch_module(modules, kind, names):
    model = modules.made(getattr(modules, kind))
    before = modules.run(model, X)
    played, written = stood_in(model, {"x": X}, names)
    np.testing.assert_allclose(played, modules.run(written, X), atol=1e-5)
    np.testing.assert_array_equal(modules.run(model, X), before)


def test_a_pytorch_module_with_time_first_is_still_given_samples_first(modules):
    played, written = stood_in(modules.made(modules.Tagger, batch_first=False), {"x": X})
    wanted = modules.run(written, X.swapaxes(0, 1)).swapaxes(0, 1)
    np.testing.assert_allclose(played, wanted, atol=1e-5)


def test_a_pytorch_module_that_packs_its_sequences(modules):
    played, written = stood_in(modules.made(modules.Packed), {"x": X, "lengths": LENGTHS})
    np.testing.assert_allclose(played, modules.run(written, X, LENGTHS), atol=1e-5)


def test_a_module_that_feeds_its_outputs_back_is_refused(modules):
    with pytest.raises(brds.BrdsError, match="feed outputs back"):
        stood_in(modules.made(modules.FeedsBack), {"x": X})


def lstm(name, **options):
    return layers.LSTM(6, name=name, bias_initializer="random_normal", **options)


def two_layers(x):
    low = lstm("low", return_sequences=True)(layers.Conv1D(4, 3)(x))
    high = lstm("high", return_sequences=True)(low)
    return layers.Dense(2)(layers.Concatenate()([low, high]))


def masked(x):
    return layers.Dense(3, "softmax")(lstm("only")(layers.Masking()(x)))


def autoencoder(x):
    code, *state = lstm("encoder", return_state=True)(x)
    repeated = layers.RepeatVector(9)(code)
    return layers.Dense(5)(lstm("decoder", return_sequences=True)(repeated, initial_state=state))


def saved_keras(path, build):
    keras.utils.set_random_seed(0)
    keras.Model(x := keras.Input((9, 5)), build(x)).save(path)
    return path


@pytest.mark.parametrize(
    ("file", "build", "names"),
    [
        ("a.keras", two_layers, []),
        ("a.h5", two_layers, []),
        ("a.keras", masked, []),
        ("a.keras", autoencoder, ["encoder"]),
        ("a.h5", autoencoder, ["decoder"]),
    ],
)
def test_a_keras_model(tmp_path, file, build, names):
    path = saved_keras(tmp_path / file, build)
    played, written = stood_in(path, {"x": PADDED}, names)
    path.write_bytes(written)
    np.testing.assert_allclose(played, keras.saving.load_model(path)(PADDED), atol=1e-5)


def test_masked_steps_are_not_captured(tmp_path):
    reading = models.read_whole(saved_keras(tmp_path / "a.keras", masked))
    runtime = opening.open_runtime(reading, (), {"x": PADDED}, "it")
    assert [len(one.x) for one in runtime.record(runtime.samples)] == list(LENGTHS)


def test_code_in_a_keras_file_is_refused_and_not_run(tmp_path):
    marker = str(tmp_path / "ran")

    def build(x):
        noted = layers.Lambda(lambda h: (open(marker, "w").close(), h)[1], output_shape=(6,))
        return noted(lstm("only")(x))

    path = saved_keras(tmp_path / "a.keras", build)
    (tmp_path / "ran").unlink(missing_ok=True)
    with pytest.raises(brds.BrdsError, match="Lambda"):
        stood_in(path, {"x": X})
    assert not (tmp_path / "ran").exists()


def test_a_keras_file_cannot_have_a_module_imported(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    path = saved_keras(tmp_path / "a.keras", masked)
    with zipfile.ZipFile(path) as archive:
        config = json.loads(archive.read("config.json"))
    config["config"]["layers"][-1]["module"] = "planted"
    changed = {"config.json": json.dumps(config).encode()}
    path.write_bytes(tensor_files.replace_in_zip(path.read_bytes(), changed))
    with pytest.raises(brds.BrdsError, match="runs nothing"):
        stood_in(path, {"x": X})
    assert not (tmp_path / "ran").exists()


_SHAPES = {"W": (1, 16, 5), "R": (1, 16, 4), "B": (1, 32), "out": (4, 2), "start": (1, 1, 4)}
_STORED = {name: RNG.normal(0, 0.7, shape).astype("f4") for name, shape in _SHAPES.items()}
_STORED |= {"axis": np.array([1]), "size": np.array([1, 1, 4]), "wide": np.array(16000)}
_HEAD = [node("Squeeze", ["all", "axis"], ["h"]), node("MatMul", ["h", "out"], ["y"])]


def declared(shapes, kind=onnx.TensorProto.FLOAT):
    return [helper.make_tensor_value_info(name, kind, shape) for name, shape in shapes.items()]


def saved_onnx(path, nodes, inputs, outputs):
    stored = [numpy_helper.from_array(value, name) for name, value in _STORED.items()]
    graph = helper.make_graph(nodes, "g", inputs, declared(outputs), stored)
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path
    )
    return path


def session(content):
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(content, options)


def test_an_onnx_model_with_a_learnt_initial_state(tmp_path):
    nodes = [
        node("Transpose", ["x"], ["steps"], perm=[1, 0, 2]),
        node("Expand", ["start", "size"], ["s"]),
        node("LSTM", ["steps", "W", "R", "B", "", "s", "s"], ["all"], hidden_size=4),
        *_HEAD,
    ]
    path = saved_onnx(tmp_path / "a.onnx", nodes, declared({"x": (1, "time", 5)}), {"y": None})
    played, written = stood_in(path, {"x": X})
    wanted = [session(written).run(None, {"x": sample[None]})[0][:, 0] for sample in X]
    np.testing.assert_allclose(played, wanted, atol=1e-5)


def streamed(content, **constants):
    one, outputs = session(content), np.empty((*X.shape[:2], 2))
    for number, frames in enumerate(X):
        h = c = np.zeros((1, 1, 4), "f4")
        for step, frame in enumerate(frames):
            feed = {"x": frame[None, None], "h0": h, "c0": c} | constants
            outputs[number, step], h, c = one.run(None, feed)
    return outputs


_STREAM_INPUTS = declared({"x": (1, 1, 5), "h0": (1, 1, 4), "c0": (1, 1, 4)})
_STREAM_OUTPUTS = {"y": (1, 1, 2), "h1": (1, 1, 4), "c1": (1, 1, 4)}


def frame_step(*outputs, name="lstm"):
    return node("LSTM", ["x", "W", "R", "B", "", "h0", "c0"], outputs, name, hidden_size=4)


def test_an_onnx_model_that_takes_one_frame_a_call(tmp_path):
    nodes = [frame_step("all", "h1", "c1"), *_HEAD]
    path = saved_onnx(tmp_path / "a.onnx", nodes, _STREAM_INPUTS, _STREAM_OUTPUTS)
    played, written = stood_in(path, {"x": X})
    np.testing.assert_allclose(played, streamed(written), atol=1e-5)


def test_of_two_onnx_branches_the_one_that_runs_is_taken(tmp_path):
    def branch(name):
        ends = [f"{name}_{part}" for part in "yhc"]
        nodes = [frame_step(*ends, name=name)]
        return helper.make_graph(nodes, name, [], declared(dict.fromkeys(ends)))

    sides = {"then_branch": branch("at_16"), "else_branch": branch("at_8")}
    nodes = [
        node("Equal", ["rate", "wide"], ["is_wide"]),
        node("If", ["is_wide"], ["all", "h1", "c1"], **sides),
        *_HEAD,
    ]
    inputs = _STREAM_INPUTS + declared({"rate": ()}, onnx.TensorProto.INT64)
    path = saved_onnx(tmp_path / "a.onnx", nodes, inputs, _STREAM_OUTPUTS)
    played, written = stood_in(path, {"x": X, "rate": (rate := np.array(8000))})
    np.testing.assert_allclose(played, streamed(written, rate=rate), atol=1e-5)
    with pytest.raises(brds.BrdsError, match="also takes rate"):
        stood_in(path, {"x": X})
    with pytest.raises(brds.BrdsError, match="at_16 does not run"):
        stood_in(path, {"x": X, "rate": rate}, ["at_16"])


def test_inputs_of_another_shape_are_refused_with_the_right_one(tmp_path):
    with pytest.raises(brds.BrdsError, match=r"\(samples, 9, 5\)"):
        stood_in(saved_keras(tmp_path / "a.keras", masked), {"x": X[..., :4]})
