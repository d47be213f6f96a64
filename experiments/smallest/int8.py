"""The baseline: a model's LSTM layers under onnxruntime's dynamic int8 quantiser."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper
from onnxruntime import quantization

from brds.interop.onnx import operators
from brds.nn import recurrence
from brds.nn.weights import Activity, Layers, LayerState, LayerWeights, State

# Each is tried, and the one that does best on validation data is reported.
SETTINGS = [
    {"per_channel": rows, "reduce_range": less} for rows in (True, False) for less in (False, True)
]


def quantised(content: bytes, settings: dict[str, bool]) -> bytes:
    """Returns an ONNX model after `quantize_dynamic`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "int8.onnx")
        quantization.quantize_dynamic(onnx.load_from_string(content), path, **settings)
        return path.read_bytes()


def _one_step(layer: LayerWeights) -> bytes:
    """Returns a model that takes one step of a plain LSTM."""
    arrays = zip("WRB", operators.arrays_of(layer), strict=True)
    stored = [numpy_helper.from_array(np.float32(array)[None], name) for name, array in arrays]
    units = layer.w_h.shape[1]
    node = helper.make_node("LSTM", ["x", *"WRB", "", "h", "c"], ["", "H", "C"], hidden_size=units)
    given, made = (
        [
            helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, None, None])
            for name in names
        ]
        for names in ("xhc", "HC")
    )
    graph = helper.make_graph([node], "step", given, made, stored)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    content: bytes = model.SerializeToString()
    return content


class Int8Runner:
    """Runs in the LSTM's place. Each step of each sequence is a call, and so has its own scale.

    Attributes:
      bytes: those of the quantised weights, their scales and the biases.
    """

    runs_head = False

    def __init__(self, layers: Layers, settings: dict[str, bool]) -> None:
        assert all(map(recurrence.has_the_papers_equations, layers))
        models = [quantised(_one_step(layer), settings) for layer in layers]
        stored = (
            tensor for model in models for tensor in onnx.load_from_string(model).graph.initializer
        )
        self.bytes = sum(numpy_helper.to_array(tensor).nbytes for tensor in stored)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._layers = layers
        self._sessions = [onnxruntime.InferenceSession(model, options) for model in models]

    def first_state(self, batch: int, start: State | None) -> State:
        return recurrence.first_state(self._layers, batch, start)

    def __call__(self, x: Any, state: State, valid: Any) -> tuple[Activity, State]:
        x, outputs, last = np.asarray(x), list[Any](), []
        for session, first in zip(self._sessions, state, strict=True):
            own: Any = map(np.array, first)
            h, c = own
            y = np.zeros((*x.shape[:2], h.shape[1]), np.float32)
            for step, row in zip(*np.nonzero(np.asarray(valid)), strict=True):
                feed = {"x": x[step, row], "h": h[row], "c": c[row]}
                h[row], c[row] = session.run(None, {k: v[None, None] for k, v in feed.items()})
                y[step, row] = h[row]
            outputs.append(x := y)
            last.append(LayerState(h, c))
        return Activity(tuple(outputs), tuple(last)), tuple(last)
