"""`brds compress` takes the samples that were meant, or asks."""

import json

import numpy as np
import pytest
import safetensors.numpy

from brds.configs import loading
from brds.stages.workdir import Workdir
from brds.stages.workdir.resuming import check, continued
from brds.support.errors import BrdsError
from brds.tasks.imitation import sources

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 20, 4)).cumsum(1).astype("f4")
PADDED = np.pad(X, [(0, 0), (0, 30), (0, 0)])


@pytest.fixture
def config(tmp_path):
    weights = {f"weight_{side}_l0": RNG.normal(size=(16, 4)).astype("f4") for side in ("ih", "hh")}
    safetensors.numpy.save_file(weights, tmp_path / "m.safetensors")

    def of(arrays, model="m.safetensors", **fields):
        np.savez(tmp_path / "x.npz", **arrays)
        values = {"model.path": tmp_path / model, "data.path": tmp_path / "x.npz"}
        values["model.scope"] = "model" if model.endswith(".onnx") else "lstm"
        values |= {f"data.{name}": value for name, value in fields.items()}
        return loading.resolve(loading.read("compress") | values)

    return of


def steps(config):
    return sources.read(config.model, config.data, None).clips.x


def test_time_first_is_refused_until_the_user_says(config):
    given = {"x": X.swapaxes(0, 1)}
    with pytest.raises(BrdsError, match=r"20 sequences of 12 steps.*--assume=time_first"):
        steps(config(given))
    assert np.array_equal(steps(config(given, assume="time_first")), X)
    assert np.array_equal(steps(config(given, assume="batch_first")), given["x"])
    with pytest.raises(BrdsError, match="cannot both be true"):
        config(given, assume="time_first,batch_first")


@pytest.mark.parametrize("value", [0, 1])
def test_samples_of_one_value_are_refused_until_the_user_says(config, value):
    given = {"x": 0 * X + value}
    with pytest.raises(BrdsError, match="--assume=constant"):
        steps(config(given))
    assert np.array_equal(steps(config(given, assume="constant")), given["x"])


def test_padding_is_asked_about_unless_the_file_has_lengths(config):
    with pytest.raises(BrdsError, match=r"60% .*padding=skip.*padding=keep"):
        steps(config({"x": PADDED}))
    assert np.array_equal(steps(config({"x": PADDED}, padding="skip")), X)
    assert np.array_equal(steps(config({"x": PADDED}, padding="keep")), PADDED)
    # Silence within the lengths stays.
    assert np.array_equal(steps(config({"x": PADDED, "lens": [30] * 12})), PADDED[:, :30])
    assert list(map(len, steps(config({"a": PADDED[0], "b": PADDED[1, :45]})))) == [50, 45]


def test_other_lengths_are_other_data(config):
    digests = {
        sources.read(one.model, one.data, None).digest.hexdigest()
        for one in (config({"x": X, "lens": [n] * 12}) for n in (9, 10))
    }
    assert len(digests) == 2


def test_a_workdir_from_before_the_questions_reads_its_data_as_it_did(config, tmp_path):
    folder, new = Workdir(tmp_path / "w"), config({"x": PADDED})
    folder.save_config(new)
    saved = json.loads(folder.config_file.read_text())
    del saved["data"]["assume"], saved["data"]["columns"]
    folder.config_file.write_text(json.dumps(saved | {"format": 2}))
    check(folder, continued(new, folder))
    assert np.array_equal(steps(continued(new, folder)), X)
    assert np.array_equal(steps(continued(config({"x": 0 * X}), folder)), 0 * X)


@pytest.mark.slow
@pytest.mark.parametrize(("each_step", "time"), [(True, "time"), (False, "time"), (False, 2)])
def test_a_whole_model_is_asked_only_what_it_leaves_open(config, tmp_path, each_step, time):
    onnx = pytest.importorskip("onnx")
    node, value = onnx.helper.make_node, onnx.helper.make_tensor_value_info
    nodes = [
        node("Transpose", ["x"], ["steps"], perm=[1, 0, 2]),
        node("LSTM", ["steps", "W", "R"], ["all", "last"], hidden_size=3),
        node("Squeeze", ["all", "one"], ["h"]),
        node("Transpose", ["h" if each_step else "last"], ["y"], perm=[1, 0, 2]),
    ]
    stored = {"W": RNG.normal(size=(1, 12, 4)), "R": RNG.normal(size=(1, 12, 3))}
    stored = {name: w.astype("f4") for name, w in stored.items()} | {"one": np.array([1])}
    graph = onnx.helper.make_graph(
        nodes,
        "g",
        [value("x", onnx.TensorProto.FLOAT, ["batch", time, 4])],
        [value("y", onnx.TensorProto.FLOAT, ["batch", None, 3])],
        [onnx.numpy_helper.from_array(array, name) for name, array in stored.items()],
    )
    opset = onnx.helper.make_opsetid("", 17)
    onnx.save(
        onnx.helper.make_model(graph, opset_imports=[opset], ir_version=8), tmp_path / "m.onnx"
    )
    if time == 2:
        short = RNG.normal(size=(100, 2, 4)).astype("f4")
        assert np.array_equal(steps(config({"x": short}, "m.onnx")), short)
        return
    with pytest.raises(BrdsError, match="--assume=time_first"):
        steps(config({"x": X.swapaxes(0, 1)}, "m.onnx"))
    assert np.array_equal(steps(config({"x": X.swapaxes(0, 1)}, "m.onnx", assume="time_first")), X)
    if each_step:
        with pytest.raises(BrdsError, match="does not mask"):
            steps(config({"x": PADDED}, "m.onnx"))
    fields = {"padding": "keep"} if each_step else {}
    assert np.array_equal(steps(config({"x": PADDED}, "m.onnx", **fields)), PADDED)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "inputs", "scope"),
    [
        ("zoo/wright_ht1.json", "guitar.npz", "lstm"),
        ("models/silero_vad_16k.safetensors", "silero_mixed.npz", "lstm"),
        ("zoo/ten_vad.onnx", "ten_vad_frames.npz", "model"),
    ],
)
def test_real_recordings_need_no_flag_and_lose_no_step(real_data, model, inputs, scope):
    path = real_data / "zoo/inputs" / inputs
    values = {"model.path": real_data / model, "data.path": path, "model.scope": scope}
    found = steps(loading.resolve(loading.read("compress") | values))
    assert list(map(len, found)) == list(map(len, np.load(path).values()))
