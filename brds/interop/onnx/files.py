"""Reads the recurrent layers of an ONNX file, and writes copies with new weights."""

import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from brds.interop.found import Changes, ImportedModel, key_of
from brds.interop.located import Store
from brds.interop.onnx import heads, lifting, operators, unrolled
from brds.interop.onnx.graph import OPERATORS, Scope
from brds.interop.onnx.operators import B, R, W, input_at, recurrent_nodes
from brds.interop.recognition.layers import new_tensors
from brds.nn.head import Linear
from brds.nn.weights import LayerWeights
from brds.support.errors import require


def _replace(model: Any, scope: Scope, node: Any, place: int, value: np.ndarray) -> None:
    """Sets a node's input: in place if no other node reads that tensor, else as a new constant."""
    onnx, old = scope.onnx, input_at(node, place)
    uses = Scope(model).uses()
    if (tensor := scope.initializer(old)) is not None and uses[old] == 1:
        tensor.CopyFrom(onnx.numpy_helper.from_array(value, old))
        return
    name = next(n for n in (f"brds_pruned_{n}" for n in range(len(uses) + 1)) if n not in uses)
    node.input.extend([""] * (place + 1 - len(node.input)))
    node.input[place] = name
    tensor = onnx.numpy_helper.from_array(value)
    model.graph.node.insert(0, onnx.helper.make_node("Constant", [], [name], value=tensor))


def _write_operator(model: Any, name: str, halves: Mapping[int, LayerWeights]) -> None:
    scope, node = recurrent_nodes(model)[name]
    w_x, w_h, bias = (scope.constant(input_at(node, place)) for place in (W, R, B))
    assert w_x is not None and w_h is not None
    bias = np.zeros((len(w_x), 2 * w_x.shape[1]), w_x.dtype) if bias is None else bias
    arrays = [array.copy() for array in (w_x, w_h, bias)]
    for direction, weights in halves.items():
        for array, new in zip(arrays, operators.arrays_of(weights, bias[direction]), strict=True):
            array[direction] = new
    for place, array in zip((W, R, B), arrays, strict=True):
        _replace(model, scope, node, place, array)


def write_tensors(model: Any, changed: Mapping[str, np.ndarray]) -> None:
    """Gives new values to those of a model's stored tensors that are named."""
    for scope in Scope(model).scopes():
        for name, tensor in scope.stored_tensors():
            if name in changed:
                value = changed[name].astype(scope.onnx.numpy_helper.to_array(tensor).dtype)
                tensor.CopyFrom(scope.onnx.numpy_helper.from_array(value, tensor.name))


def _drop_dead(model: Any, used_before: set[str]) -> None:
    """Removes the constants that only the old weights were made of."""
    while True:
        dead, dropped = used_before - set(Scope(model).uses()), False
        used = used_before - dead
        for scope in Scope(model).scopes():
            graph, constants = scope.graph, set(filter(scope.is_constant, dead))
            inputs = [] if scope.outer else graph.input
            for items in (graph.initializer, graph.value_info, inputs, graph.node):
                for place in reversed(range(len(items))):
                    names = set(getattr(items[place], "output", None) or [items[place].name])
                    if names & constants and not names & used:
                        del items[place]
                        dropped = True
        if not dropped:
            return


def _hint(model: Any) -> str:
    """Returns the likeliest reason why no recurrent layer was found."""
    if any(node.op_type in OPERATORS for function in model.functions for node in function.node):
        return "its LSTM is inside a local function, so inline it with onnx.inliner first"
    if {"Sigmoid", "Tanh"} <= {node.op_type for _, node in Scope(model).walk()}:
        return "it may be unrolled in an unusual way, so export it with the LSTM or GRU operator"
    return "it looks for the LSTM and GRU operators, and for their equations"


def _stacking(model: Any) -> Iterator[tuple[str, str]]:
    """Yields the names (upper, lower) where one operator reads another's outputs step by step."""
    nodes = recurrent_nodes(model)
    made = {node.output[0]: name for name, (_, node) in nodes.items() if node.output}
    for name, (scope, node) in nodes.items():
        origin, axes = scope.sequence_source(node.input[0]) or ("", None)
        if origin in made and axes == ("BTH" if scope.attributes(node).get("layout") else "TBH"):
            yield name, made[origin]


def read(path: Path) -> ImportedModel:
    """Reads an ONNX file's LSTM and GRU operators, and the cells that its graph spells out."""
    model, store = require("onnx", "onnx").load(path, format="protobuf"), Store()
    if not model.graph.node:
        raise ValueError("it has no graph")
    nodes = recurrent_nodes(model)
    spelt = {one.layer.name: one for one in unrolled.find(model, store)}
    found = [operators.layer(*pair, name) for name, pair in nodes.items()]
    found += [(one.layer, one.own_state) for one in spelt.values()]
    has_loops = found[1:] and any(any(one.scope.carried()) for one in spelt.values())
    below = dict(_stacking(lifting.lifted(model) if has_loops else model))
    layers = [layer._replace(below=layer.below or below.get(layer.name)) for layer, _ in found]

    def rewrite(changed: Changes) -> bytes:
        edited, used = copy.deepcopy(model), set(Scope(model).uses())
        new = {key: weights for key, weights in changed.items() if not isinstance(weights, Linear)}
        pairs = [(one.writer, new[name]) for name, one in spelt.items() if name in new]
        write_tensors(edited, new_tensors(store, pairs))
        for name in nodes:
            if halves := {n: new[key] for n in (0, 1) if (key := key_of(name, bool(n))) in new}:
                _write_operator(edited, name, halves)
        _drop_dead(edited, used)
        return edited.SerializeToString()

    states = {layer.name: reason for layer, reason in found if reason}
    imported = ImportedModel(layers, rewrite, _hint(model), runtime="onnx", own_states=states)
    return heads.completed(imported)
