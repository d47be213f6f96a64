"""Where the initial state of an ONNX recurrent node comes from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brds.interop.found import COMPUTED_STATE
from brds.interop.onnx.graph import Scope, subgraphs

ZERO, FED, STORED, COMPUTED = "zero", "fed", "stored", "computed"

# These only copy or rearrange their first input; the others give shapes and places.
_COPYING = {"Expand", "Tile", "Reshape", "Flatten", "Slice", "Split", "Gather", "Transpose"}
_COPYING |= {"Squeeze", "Unsqueeze", "Identity", "Cast", "CastLike"}


def _of_value(value: Any) -> set[str]:
    return {STORED if np.any(value) else ZERO}


def _copied_parts(scope: Scope, node: Any, name: str) -> list[tuple[Scope, str]]:
    """Returns the tensors that `node` only copies into its output `name`; [] if it computes."""
    if node.op_type == "If":
        place = list(node.output).index(name)
        return [(Scope(scope.model, g, scope), g.output[place].name) for g in subgraphs(node)]
    if node.op_type == "Concat":
        return [(scope, part) for part in set(node.input)]
    return [(scope, node.input[0])] if node.op_type in _COPYING else []


def origins(scope: Scope, name: str) -> set[str]:
    """Returns where a tensor's values come from: any of ZERO, STORED, COMPUTED and FED.

    FED is an input of the model, as a stream's state is.
    """
    if not name:
        return {ZERO}
    if (value := scope.constant(name)) is not None:
        return _of_value(value)
    scope, node = scope.home(name), scope.producer(name)
    if node is None:
        return {FED}
    if node.op_type == "ConstantOfShape":
        return _of_value(scope.fill_value(node))
    if parts := _copied_parts(scope, node, name):
        return {origin for part in parts for origin in origins(*part)}
    # Some exporters make zeros of the right shape from the model's input.
    factors = {"Mul": node.input, "ReduceSum": node.input[:1]}.get(node.op_type, [])
    return {ZERO if any(origins(scope, factor) == {ZERO} for factor in factors) else COMPUTED}


def stored_value(scope: Scope, name: str) -> np.ndarray | None:
    """Returns a state that is made of stored values, for a batch of one; or else None."""
    if scope.is_constant(name) or (node := scope.producer(name)) is None:
        return scope.constant(name)
    if node.op_type == "ConstantOfShape":
        return scope.fill_value(node)
    if node.op_type not in (*_COPYING, "Concat"):
        return None
    inputs = {source: stored_value(scope, source) for source in node.input if source}
    first = inputs[node.input[0]]
    if node.op_type in ("Expand", "Tile") and first is not None:  # They only add the batch.
        return first.reshape((1,) * (3 - first.ndim) + first.shape)
    if any(value is None for value in inputs.values()):
        return None
    try:
        return scope.evaluate(node, inputs, name)
    except (ValueError, IndexError, TypeError):
        return None


def own_state(scope: Scope, names: Sequence[str]) -> str | None:
    """Returns why these tensors are neither zero nor fed by the caller, or None if they are."""
    states = {origin for name in names for origin in origins(scope, name)}
    if STORED in states:
        return "its initial state is stored in a way that takes the whole model to work out"
    return COMPUTED_STATE if COMPUTED in states else None


def for_each_direction(scope: Scope, name: str, directions: int, width: int, layout: int) -> Any:
    """Returns a state as (directions, width), or None unless all sequences share a stored one."""
    kinds = origins(scope, name)
    if kinds == {ZERO}:
        return np.zeros((directions, width))
    value = stored_value(scope, name) if kinds <= {ZERO, STORED} else None
    if value is None or value.ndim > 3:
        return None
    value = value.reshape((1,) * (3 - value.ndim) + value.shape).swapaxes(0, layout)
    if not value.size or len(value) not in (1, directions) or value.shape[2] not in (1, width):
        return None
    is_shared = (value == value[:, :1]).all()
    return np.broadcast_to(value[:, 0], (directions, width)) if is_shared else None


def copied_from(scope: Scope, name: str) -> set[str]:
    """Returns the tensors whose values `name` only rearranges."""
    scope, node = scope.home(name), scope.producer(name)
    parts = _copied_parts(scope, node, name) if node else []
    if node and node.op_type == "Add":  # Adding 0 times an input keeps that input in a graph.
        terms = [(scope, term) for term in node.input if origins(scope, term) != {ZERO}]
        parts = terms if len(terms) == 1 else []
    return {source for part in parts for source in copied_from(*part)} if parts else {name}
