"""The compact ONNX copy, against the same model with its rounded weights as floats."""

import numpy as np
import onnx
import onnxruntime
import pytest

from brds.interop import found, models
from brds.interop.onnx import compact
from brds.interop.onnx.graph import Scope
from brds.nn.weights import matrices, with_matrices
from tests.interop.test_onnx import MODELS, run, save


def copies(path, bits):
    """With the weights rounded plainly. Every other row has a negative step."""
    imported, rounded, steps = models.read_whole(path), {}, {}
    for key, layer in found.entries(imported.layers).items():
        signs = np.resize(np.float32([1, -1]), (len(layer.w_x), 1))
        own = [
            signs * np.abs(w).max(1, keepdims=True) / (2 ** (bits - 1) - 1) for w in matrices(layer)
        ]
        pairs = list(zip(matrices(layer), own, strict=True))
        rounded[key] = with_matrices(layer, [np.rint(w / step) * step for w, step in pairs])
        steps[key] = with_matrices(layer, [np.ones_like(w) * step for w, step in pairs])
    floats = imported.rewrite(rounded)
    return floats, compact.with_integers(floats, imported.rewrite(steps))


def integer_types(content):
    scopes = Scope(onnx.load_from_string(content)).scopes()
    stored = (pair for scope in scopes for pair in scope.stored_tensors())
    return [tensor.data_type for name, tensor in stored if name.endswith("_integers")]


@pytest.mark.parametrize("name", MODELS)
def test_onnxruntime_gives_the_outputs_of_the_rounded_weights(tmp_path, name):
    path = save(tmp_path, *MODELS[name])
    floats, narrow = copies(path, 3)
    assert len(integer_types(narrow)) == 2 * len(models.read(path).layers)
    np.testing.assert_allclose(run(narrow), run(floats), atol=1e-6)
    assert np.abs(run(narrow) - run(path)).max() > 1e-3


@pytest.mark.parametrize(("bits", "kind"), [(4, "INT4"), (5, "INT8"), (8, "INT8"), (11, "INT16")])
def test_the_integers_have_the_narrowest_type_that_holds_them(tmp_path, bits, kind):
    floats, narrow = copies(save(tmp_path, *MODELS["plain"]), bits)
    assert set(integer_types(narrow)) == {getattr(onnx.TensorProto, kind)}
    np.testing.assert_allclose(run(narrow), run(floats), atol=1e-6)


@pytest.mark.parametrize(
    "file",
    ["zoo/ten_vad.onnx", "zoo/emg.onnx", "models/dtln_model_1.onnx", "whole/precise_computer.onnx"],
)
def test_a_real_model_shrinks_by_what_its_layers_do(real_data, file):
    path, rng = real_data / file, np.random.default_rng(0)
    floats, narrow = copies(path, 4)
    layers = found.entries(models.read_whole(path).layers).values()
    weights = sum(matrix.size for layer in layers for matrix in matrices(layer))
    assert len(floats) - len(narrow) > 2.8 * weights - 3000  # Less the scales and the new nodes.
    ours, theirs = map(onnxruntime.InferenceSession, (narrow, floats))
    shapes = {
        port.name: [n if isinstance(n, int) else 1 for n in port.shape]
        for port in theirs.get_inputs()
    }
    feed = {name: rng.random(shape, np.float32) for name, shape in shapes.items()}
    np.testing.assert_allclose(ours.run(None, feed)[0], theirs.run(None, feed)[0], atol=1e-5)
