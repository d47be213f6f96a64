import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper

import brds
from tests.interop.importing import X, assert_imports_as, changed_copy, outputs

node = helper.make_node
RNG = np.random.default_rng(0)
SHAPES = {
    "W": (1, 16, 5),
    "R": (1, 16, 4),
    "B": (1, 32),
    "W2": (1, 16, 4),
    "P": (1, 12),
    "H0": (1, 3, 4),
    "WW": (2, 16, 5),
    "RR": (2, 16, 4),
    "BB": (2, 32),
    "WG": (2, 12, 8),
    "RG": (2, 12, 4),
    "BG": (2, 24),
    "both": (2, 1, 4),
}
STORED = {name: RNG.normal(0, 0.6, shape).astype("f4") for name, shape in SHAPES.items()}
STORED |= {"axis": np.array([1]), "yes": np.array(True), "flat": np.array([0, 0, -1])}
STORED |= {
    "learnt": STORED["H0"][:, :1],
    "nought": np.zeros((1, 1, 4), "f4"),
    "size": np.array([1, 3, 4]),
}
STORED |= {
    f"{name}{n}": np.array([v])
    for name, ends in {"from": (8, 0), "to": (16, 8)}.items()
    for n, v in enumerate(ends)
}


def lstm(*inputs, output="y", **attributes):
    return node("LSTM", inputs, [output], hidden_size=4, **attributes)


def graph(nodes, inputs=(), stored=()):
    def floats(name):
        return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None)

    tensors = [numpy_helper.from_array(STORED[name], name) for name in stored]
    return helper.make_graph(
        nodes, "g", list(map(floats, inputs)), [floats(nodes[-1].output[0])], tensors
    )


def save(folder, *nodes):
    model = helper.make_model(
        graph(nodes, ["x"], STORED), opset_imports=[helper.make_opsetid("", 17)], ir_version=8
    )
    onnx.save(model, folder / "a.onnx")
    return folder / "a.onnx"


def run(path, **inputs):
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    return (
        onnxruntime.InferenceSession(path, options)
        .run(None, inputs or {"x": X})[0]
        .swapaxes(1, 2)
        .reshape(7, 3, -1)
    )


FIRST = lstm("x", "W", "R", "B", output="y1")
MODELS = {
    "plain": [lstm("x", "W", "R", "B")],
    "no bias": [lstm("x", "W", "R")],
    "stack with shared weights": [
        FIRST,
        node("Squeeze", ["y1", "axis"], ["h"]),
        lstm("h", "W2", "R", "B"),
    ],
    "reshaped stack": [
        FIRST,
        node("Transpose", ["y1"], ["t"], perm=[0, 2, 1, 3]),
        node("Reshape", ["t", "flat"], ["h"]),
        lstm("h", "W2", "R"),
    ],
    "computed weights": [
        *(node("Slice", ["W", f"from{n}", f"to{n}", "axis"], [f"half{n}"]) for n in (0, 1)),
        node("Concat", ["half0", "half1"], ["swapped"], axis=1),
        lstm("x", "swapped", "R", "B"),
    ],
    "expanded zero state": [
        node("Expand", ["nought", "size"], ["s"]),
        lstm("x", "W", "R", "B", "", "s", "s"),
    ],
    "filled zero state": [
        node("ConstantOfShape", ["size"], ["s"]),
        lstm("x", "W", "R", "B", "", "s", "s"),
    ],
    "reverse": [lstm("x", "W", "R", "B", direction="reverse")],
    "clip": [lstm("x", "W", "R", "B", clip=0.4)],
    "other activations": [
        lstm(
            *("x", "WW", "RR", "BB"),
            direction="bidirectional",
            activations=["HardSigmoid", "Relu", "Affine", "Sigmoid", "LeakyRelu", "Softsign"],
            activation_alpha=[0.3, 0.7, 0.1],
            activation_beta=[0.4, 0.2],
        )
    ],
    "learnt state": [
        node("Expand", ["both", "size"], ["s"]),
        lstm("x", "WW", "RR", "BB", "", "s", "s", direction="bidirectional"),
    ],
    "filled state": [
        node("ConstantOfShape", ["size"], ["s"], value=numpy_helper.from_array(np.ones(1, "f4"))),
        lstm("x", "W", "R", "B", "", "", "s"),
    ],
    **{
        f"GRU on a bidirectional layer, reset {'after' if after else 'before'}": [
            lstm("x", "WW", "RR", output="y1", direction="bidirectional"),
            node("Transpose", ["y1"], ["t"], perm=[0, 2, 1, 3]),
            node("Reshape", ["t", "flat"], ["h"]),
            node(
                "GRU",
                ["h", "WG", "RG", "BG"],
                ["y"],
                hidden_size=4,
                direction="bidirectional",
                linear_before_reset=after,
                clip=0.9,
            ),
        ]
        for after in (0, 1)
    },
    "inside If": [
        node(
            "If",
            ["yes"],
            ["y"],
            then_branch=graph([FIRST]),
            else_branch=graph([node("Unsqueeze", ["x", "axis"], ["other"])]),
        )
    ],
}


@pytest.mark.parametrize("name", MODELS)
def test_each_model_matches_onnxruntime_before_and_after_writing_back(tmp_path, name):
    path = save(tmp_path, *MODELS[name])
    assert_imports_as(path, run(path))
    content, layers = changed_copy(path)
    path.write_bytes(content)
    np.testing.assert_allclose(run(path), outputs(layers), atol=1e-5)


def test_batch_first_layout_has_the_same_weights(tmp_path):
    wanted = run(save(tmp_path, *MODELS["plain"]))
    assert_imports_as(save(tmp_path, lstm("x", "W", "R", "B", layout=1)), wanted)


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ([lstm("x", "W", "R", direction="bidirectional")], "direction"),
        ([lstm("x", "W", "R", input_forget=1)], "input_forget"),
        ([lstm("x", "W", "R", activations=["Sigmoid", "ScaledTanh", "Tanh"])], "ScaledTanh"),
        ([lstm("x", "W", "R", "B", "", "", "", "P")], "peepholes"),
        ([lstm("x", "W", "R", "B", "", "H0")], "initial state"),
        ([node("Tanh", ["x"], ["s"]), lstm("x", "W", "R", "B", "", "s")], "computed by the model"),
        ([lstm("x", "x", "R")], "run time"),
        ([node("RNN", ["x", "W", "R"], ["y"])], "plain RNN"),
        ([node("Sigmoid", ["x"], ["s"]), node("Tanh", ["s"], ["y"])], "unrolled"),
        (
            [
                *MODELS["stack with shared weights"][:2],
                node("Transpose", ["h"], ["across"], perm=[1, 0, 2]),
                lstm("across", "W2", "R"),
            ],
            "lstm0 or lstm1",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, nodes, cause):
    with pytest.raises(brds.BrdsError, match=cause):
        brds.read_lstm(save(tmp_path, *nodes))


def test_dtln_matches_onnxruntime_and_only_its_lstms_change(real_data):
    path = real_data / "models/dtln_model_1.onnx"
    x = np.abs(RNG.normal(size=(30, 1, 257))).astype("f4")
    session, state, wanted = onnxruntime.InferenceSession(path), np.zeros((1, 2, 128, 2), "f4"), []
    for frame in x:
        state = session.run(None, {"input_2": frame[None], "input_3": state})[1]
        wanted.append(state[:, 1, :, 0])
    assert_imports_as(path, wanted, x=x)
    before, after = onnx.load(path).graph, onnx.load_from_string(changed_copy(path)[0]).graph
    changed = {a.name for a, b in zip(before.initializer, after.initializer, strict=True) if a != b}
    assert (
        changed == {f"lstm_{n}_{part}" for n in (4, 5) for part in "WRB"}
        and before.node == after.node
    )


@pytest.mark.parametrize("name", ["ten_vad.onnx", "weather.onnx"])
def test_real_states_that_are_fed_or_zero_are_accepted(real_data, name):
    assert {layer.problem for layer in brds.find_lstms(real_data / "zoo" / name)} == {None}


def test_a_reshape_of_one_sequence_does_not_hide_a_stack(real_data):
    assert len(brds.read_lstm(real_data / "zoo/ten_vad.onnx")) == 2


def test_constants_that_only_the_old_weights_needed_are_dropped(real_data):
    path = real_data / "zoo/weather.onnx"
    content, _ = changed_copy(path)
    onnx.checker.check_model(content)
    assert len(content) < 1.05 * path.stat().st_size
