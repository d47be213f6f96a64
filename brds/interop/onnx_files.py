"""ONNX models."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from brds.interop import onnx_states
from brds.interop.found import COMPUTED_STATE, Changes, FoundLayer, Reading, examine, in_order
from brds.interop.onnx_graph import Scope
from brds.nn.weights import LayerWeights
from brds.support.errors import require

_GATE_ORDER = "iofg"
_RECURRENT = {
    "LSTM": None,
    "GRU": "a GRU, not an LSTM",
    "RNN": "a plain RNN, not an LSTM",
    "DynamicQuantizeLSTM": "its weights are quantised, not floats",
}
_W, _R, _B, _INITIAL_H, _INITIAL_C, _PEEPHOLES = 1, 2, 3, 5, 6, 7


def _input(node: Any, place: int) -> str:
    return node.input[place] if place < len(node.input) else ""


def _problem(scope: Scope, node: Any) -> str | None:
    attributes = scope.attributes(node)
    direction = attributes.get("direction", b"forward").decode()
    activations = [name.decode() for name in attributes.get("activations", [])]
    peepholes = scope.constant(_input(node, _PEEPHOLES)) if _input(node, _PEEPHOLES) else 0
    faults = {
        f"its direction is {direction}": direction != "forward",
        f"its activations are {', '.join(activations)}": [name.lower() for name in activations]
        not in ([], ["sigmoid", "tanh", "tanh"]),
        "it clips its gates (clip)": "clip" in attributes,
        "it couples its input and forget gates (input_forget)": attributes.get("input_forget"),
        "it has peepholes": peepholes is None or np.any(peepholes),
    }
    return _RECURRENT[node.op_type] or next((text for text, found in faults.items() if found), None)


def _own_state(scope: Scope, node: Any) -> str | None:
    states = {
        origin
        for place in (_INITIAL_H, _INITIAL_C)
        for origin in onnx_states.origins(scope, _input(node, place))
    }
    if onnx_states.STORED in states:
        return "its initial state is stored and is not zero"
    return COMPUTED_STATE if onnx_states.COMPUTED in states else None


def _layer(scope: Scope, node: Any, name: str) -> FoundLayer:
    problem = _problem(scope, node)
    names = [_input(node, place) for place in (_W, _R, _B) if _input(node, place)]
    values: list[Any] = [scope.constant(name) for name in names]
    if len(values) < 2 or any(value is None or not value.ndim for value in values):
        return FoundLayer(
            name,
            problem=problem or "its weights are computed at run time; export them as constants",
        )
    biases = np.array_split(values[2][0], 2) if values[2:] else []
    # A node without biases can be given some.
    return examine(name, values[0][0], values[1][0], biases, _GATE_ORDER, problem)._replace(
        has_bias=True
    )


def recurrent_nodes(model: Any) -> dict[str, tuple[Scope, Any]]:
    found = [pair for pair in Scope(model, model.graph).walk() if pair[1].op_type in _RECURRENT]
    names = [node.name for _, node in found]
    return {
        name if name and "," not in name and names.count(name) == 1 else f"lstm{number}": pair
        for number, (name, pair) in enumerate(zip(names, found, strict=True))
    }


def _replace(model: Any, scope: Scope, node: Any, place: int, value: np.ndarray) -> None:
    """In place where the node alone reads a stored tensor; otherwise as a new constant."""
    onnx, old = scope.onnx, _input(node, place)
    uses = Scope(model, model.graph).uses()
    if (tensor := scope.initializer(old)) is not None and uses[old] == 1:
        tensor.CopyFrom(onnx.numpy_helper.from_array(value, old))
        return
    name = next(n for n in (f"brds_pruned_{n}" for n in range(len(uses) + 1)) if n not in uses)
    node.input.extend([""] * (place + 1 - len(node.input)))
    node.input[place] = name
    constant = onnx.helper.make_node(
        "Constant", [], [name], value=onnx.numpy_helper.from_array(value)
    )
    model.graph.node.insert(0, constant)


def _hint(model: Any) -> str:
    if any(node.op_type == "LSTM" for function in model.functions for node in function.node):
        return "its LSTM is inside a local function, so inline it with onnx.inliner first"
    if {"Sigmoid", "Tanh"} <= {node.op_type for _, node in Scope(model, model.graph).walk()}:
        return "it may be unrolled into MatMuls, so export it with the LSTM operator"
    return "it looks for the LSTM operator"


def read(path: Path) -> Reading:
    model = require("onnx", "onnx").load(path, format="protobuf")
    if not model.graph.node:
        raise ValueError("it has no graph")
    nodes, layers = recurrent_nodes(model), []
    for name, (scope, node) in nodes.items():
        origin, axes = scope.sequence_source(node.input[0]) or (None, None)
        in_step = axes == ("BTH" if scope.attributes(node).get("layout") else "TBH")
        sources = [
            n for n, (_, other) in nodes.items() if origin and other is scope.producer(origin)
        ]
        below = sources[0] if sources and in_step else None
        layers.append(_layer(scope, node, name)._replace(below=below))

    def rewrite(changed: Changes) -> bytes:
        edited = copy.deepcopy(model)
        for name, weights in changed.items():
            assert isinstance(weights, LayerWeights)
            scope, node = recurrent_nodes(edited)[name]
            w_x, w_h, bias = in_order(weights, _GATE_ORDER)
            old, dtype = (
                scope.constant(_input(node, _B)),
                np.asarray(scope.constant(node.input[_W])).dtype,
            )
            second = np.zeros_like(bias) if old is None else old[0, len(bias) :].astype(np.float32)
            for place, value in ((_W, w_x), (_R, w_h), (_B, np.r_[bias - second, second])):
                _replace(edited, scope, node, place, value[None].astype(dtype))
        return edited.SerializeToString()

    states = {name: reason for name in nodes if (reason := _own_state(*nodes[name]))}
    return Reading(layers, rewrite, _hint(model), runtime="onnx", own_states=states)
