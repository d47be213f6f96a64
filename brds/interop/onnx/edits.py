"""Edits of an ONNX graph that expose its LSTM's inputs, or replace its outputs."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import onnx

from brds.interop.ancestors import needed_for
from brds.interop.onnx.graph import OPERATORS, Scope, remove_named, set_nodes, subgraphs


def _inner_nodes(model: Any, node: Any) -> Iterator[Any]:
    """Yields the nodes of a node's subgraphs, and for each subgraph one that reads its outputs."""
    for graph in subgraphs(node):
        yield from (inner for _, inner in Scope(model, graph).walk())
        yield onnx.helper.make_node("Identity", [output.name for output in graph.output], [])


def names_read(model: Any, node: Any) -> list[str]:
    """Returns the tensors that a node reads, with those that its subgraphs do."""
    return [name for user in (node, *_inner_nodes(model, node)) for name in user.input if name]


def giving(model: Any, outputs: Iterable[str]) -> Any:
    """Returns a copy of the model that computes only these tensors."""
    edited, outputs = copy.deepcopy(model), list(dict.fromkeys(outputs))
    nodes = needed_for(outputs, model.graph.node, lambda n: (names_read(model, n), n.output))
    set_nodes(edited.graph, nodes)
    del edited.graph.output[:]
    edited.graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, outputs))
    return edited


def with_branches_taken(model: Any, is_true: Callable[[Any], bool]) -> Any:
    """Returns a copy in which each If that holds an LSTM is replaced by the branch that runs.

    Args:
      is_true: runs a model whose only output is a condition.
    """
    model = copy.deepcopy(model)
    while forks := [
        (place, node)
        for place, node in enumerate(model.graph.node)
        if node.op_type == "If" and any(n.op_type in OPERATORS for n in _inner_nodes(model, node))
    ]:
        place, node = forks[0]
        side = "then_branch" if is_true(giving(model, node.input)) else "else_branch"
        branch, nodes = Scope(model).attributes(node)[side], list(model.graph.node)
        ends = [
            onnx.helper.make_node("Identity", [inner.name], [outer])
            for inner, outer in zip(branch.output, node.output, strict=True)
            if inner.name != outer
        ]
        model.graph.initializer.extend(branch.initializer)
        set_nodes(model.graph, [*nodes[:place], *branch.node, *ends, *nodes[place + 1 :]])
    return model


def fed_instead(model: Any, types: Mapping[str, int]) -> Any:
    """Returns a copy in which these tensors, of these types, are inputs and are not computed."""
    edited = copy.deepcopy(model)
    set_nodes(edited.graph, (n for n in model.graph.node if not set(n.output) & set(types)))
    remove_named(edited.graph.value_info, types)
    edited.graph.input.extend(
        onnx.helper.make_tensor_value_info(*item, None) for item in types.items()
    )
    return edited


def with_constants(model: Any, values: Mapping[str, Any]) -> Any:
    """Returns a copy in which these inputs are constants."""
    edited = copy.deepcopy(model)
    remove_named(edited.graph.input, values)
    stored = (onnx.numpy_helper.from_array(value, name) for name, value in values.items())
    edited.graph.initializer.extend(stored)
    return edited


def without_the_unread(model: Any) -> Any:
    """Returns a copy without the inputs and stored tensors that nothing reads."""
    edited, uses = copy.deepcopy(model), Scope(model).uses()
    for items in (edited.graph.input, edited.graph.initializer):
        remove_named(items, {item.name for item in items if not uses[item.name]})
    return edited
