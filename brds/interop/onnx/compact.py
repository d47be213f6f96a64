"""A copy of an ONNX model that stores its rounded weights as narrow integers."""

from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper, version_converter

from brds.interop.onnx.graph import Scope, remove_named, set_nodes
from brds.support.errors import BrdsError, first_line

_OPSET, _IR_VERSION = 21, 10  # The first with 4-bit integers, and with a scale for each block.
_INTEGERS = {4: TensorProto.INT4, 8: TensorProto.INT8, 16: TensorProto.INT16}
_FLOATS = TensorProto.FLOAT, TensorProto.FLOAT16  # That DequantizeLinear gives.


def _upgraded(content: bytes) -> Any:
    model = onnx.load_from_string(content)
    if max(one.version for one in model.opset_import if one.domain in ("", "ai.onnx")) < _OPSET:
        try:
            model = version_converter.convert_version(model, _OPSET)
        except (RuntimeError, version_converter.ConvertError) as error:
            raise BrdsError(
                f"onnx cannot take it to opset {_OPSET}: {first_line(error)}"
            ) from error
    model.ir_version = max(model.ir_version, _IR_VERSION)
    del model.graph.value_info[:]  # The converter adds the shapes, which only take room.
    return model


def _longest_blocks(steps: np.ndarray) -> tuple[int, int]:
    """Returns the size and the axis of the longest blocks within which the step is the same."""

    def size_along(axis: int) -> int:
        lines = np.moveaxis(steps, axis, 0).reshape(steps.shape[axis], -1)
        changes = np.flatnonzero((lines[1:] != lines[:-1]).any(1)) + 1
        return int(np.gcd.reduce([len(lines), *changes]))

    return max((size_along(axis), axis) for axis in range(steps.ndim))


def _dequantised(name: str, weights: np.ndarray, steps: np.ndarray) -> list[Any]:
    """Returns nodes that make a tensor from its integers and scales; none if that saves nothing."""
    size, axis = _longest_blocks(steps)
    if size == 1:
        return []
    integers = np.rint(weights.astype(np.float64) / steps).astype(np.int32)
    bits = next(n for n in _INTEGERS if max(integers.max(), ~integers.min()) < 1 << (n - 1))
    parts = {
        f"{name}_integers": integers.astype(helper.tensor_dtype_to_np_dtype(_INTEGERS[bits])),
        f"{name}_scales": steps.take(range(0, steps.shape[axis], size), axis),
    }
    return [
        *(
            helper.make_node("Constant", [], [n], value=numpy_helper.from_array(v))
            for n, v in parts.items()
        ),
        helper.make_node("DequantizeLinear", list(parts), [name], axis=axis, block_size=size),
    ]


def _remove(graph: Any, names: set[str]) -> None:
    for items in (graph.initializer, graph.input):  # An old model lists its weights as inputs too.
        remove_named(items, names)
    set_nodes(graph, (node for node in graph.node if names.isdisjoint(node.output)))


def with_integers(rounded: bytes, of_steps: bytes) -> bytes:
    """Returns the model `rounded`, with each of its rounded matrices as integers and scales.

    Args:
      of_steps: the same model, with each of those weights replaced by its row's step. It shows
        where the rows are, however the graph lays them out.
    """
    model = _upgraded(rounded)
    scopes = zip(Scope(model).scopes(), Scope(_upgraded(of_steps)).scopes(), strict=True)
    for scope, twin in reversed(list(scopes)):  # Inner graphs first, since the outer copy them.
        made = {
            name: _dequantised(name, *map(numpy_helper.to_array, (ours, theirs)))
            for (name, ours), (_, theirs) in zip(
                scope.stored_tensors(), twin.stored_tensors(), strict=True
            )
            if ours.data_type in _FLOATS and ours != theirs
        }
        _remove(scope.graph, {name for name, nodes in made.items() if nodes})
        set_nodes(
            scope.graph, [*(node for nodes in made.values() for node in nodes), *scope.graph.node]
        )
    content: bytes = model.SerializeToString()
    return content
