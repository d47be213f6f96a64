"""Where the initial state of an ONNX recurrent node comes from."""

from typing import Any

import numpy as np

from brds.interop.onnx_graph import Scope

ZERO, FED, STORED, COMPUTED = "zero", "fed", "stored", "computed"

# These only copy or rearrange their first input; the others give shapes and places.
_COPYING = {"Expand", "Tile", "Reshape", "Flatten", "Slice", "Split", "Gather", "Transpose"}
_COPYING |= {"Squeeze", "Unsqueeze", "Identity", "Cast", "CastLike"}


def _of_value(value: Any) -> set[str]:
    return {STORED if np.any(value) else ZERO}


def origins(scope: Scope, name: str) -> set[str]:
    """What the values of `name` are made of. FED is an input of the model, as in a stream."""
    if not name:
        return {ZERO}
    if (value := scope.constant(name)) is not None:
        return _of_value(value)
    scope, node = scope.home(name), scope.producer(name)
    if node is None:
        return {FED}
    attributes = scope.attributes(node)
    if node.op_type == "ConstantOfShape":
        fill = attributes.get("value")
        return {ZERO} if fill is None else _of_value(scope.onnx.numpy_helper.to_array(fill))
    if node.op_type in _COPYING:
        return origins(scope, node.input[0])
    if node.op_type == "Concat":
        return set().union(*(origins(scope, part) for part in set(node.input)))
    if node.op_type == "If":
        place = list(node.output).index(name)
        branches = (Scope(scope.model, graph, scope) for graph in attributes.values())
        return set().union(*(origins(b, b.graph.output[place].name) for b in branches))
    # Some exporters make zeros of the right shape from the model's input.
    factors = {"Mul": node.input, "ReduceSum": node.input[:1]}.get(node.op_type, [])
    return {ZERO if any(origins(scope, factor) == {ZERO} for factor in factors) else COMPUTED}


def copied_from(scope: Scope, name: str) -> set[str]:
    """The tensors whose values `name` only rearranges."""
    scope, node = scope.home(name), scope.producer(name)
    if node is None:
        return {name}
    if node.op_type == "If":
        place = list(node.output).index(name)
        branches = (Scope(scope.model, graph, scope) for graph in scope.attributes(node).values())
        return set().union(*(copied_from(b, b.graph.output[place].name) for b in branches))
    if node.op_type == "Concat":
        return set().union(*(copied_from(scope, part) for part in set(node.input)))
    return copied_from(scope, node.input[0]) if node.op_type in _COPYING else {name}
