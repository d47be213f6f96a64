"""ONNX's own recurrent operators: the cells that their attributes describe, and their weights."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from brds.interop import gates
from brds.interop.found import FoundLayer
from brds.interop.onnx import states
from brds.interop.onnx.graph import Scope
from brds.nn.activations import Activation
from brds.nn.cells import BACKWARD, FORWARD, Cell
from brds.nn.weights import LayerWeights

W, R, B, LENGTHS, INITIAL_H, INITIAL_C, _PEEPHOLES = range(1, 8)
_RECURRENT = {
    "LSTM": None,
    "GRU": None,
    "RNN": gates.PLAIN_RNN,
    "DynamicQuantizeLSTM": gates.QUANTISED,
}
# Ours by ONNX's names, and the defaults of those that take an alpha, or a beta too.
NAMES = {"Sigmoid": "sigmoid", "Tanh": "tanh", "Relu": "relu", "Softsign": "softsign", "Elu": "elu"}
NAMES |= {"HardSigmoid": "hard_sigmoid", "Affine": "linear", "LeakyRelu": "leaky_relu"}
NAMES |= {"Softplus": "softplus"}
DEFAULTS = {"hard_sigmoid": (0.2, 0.5), "linear": (1.0, 0.0), "leaky_relu": (0.01,), "elu": (1.0,)}


def input_at(node: Any, place: int) -> str:
    """Returns the name of a node's input at this place, or "" if it has none there."""
    return node.input[place] if place < len(node.input) else ""


def recurrent_nodes(model: Any) -> dict[str, tuple[Scope, Any]]:
    """Returns each recurrent node with its scope, under a unique name that --layers can take."""
    found = [pair for pair in Scope(model).walk() if pair[1].op_type in _RECURRENT]
    names = [node.name for _, node in found]
    return {
        name if name and "," not in name and names.count(name) == 1 else f"lstm{number}": pair
        for number, (name, pair) in enumerate(zip(names, found, strict=True))
    }


def given_lengths(model: Any) -> set[str]:
    """Returns the tensors that tell recurrent nodes the lengths of their sequences."""
    return {input_at(node, LENGTHS) for _, node in recurrent_nodes(model).values()} - {""}


def _functions(attributes: dict[str, Any], usual: list[str]) -> Iterator[Activation]:
    """Yields a node's activations. Each takes as many of the alphas and betas as it needs."""
    given = [list(attributes.get(f"activation_{name}", ())) for name in ("alpha", "beta")]
    ours = {name.lower(): own for name, own in NAMES.items()}
    for name in [name.decode() for name in attributes.get("activations", ())] or usual:
        if name.lower() not in ours:
            raise ValueError(f"its activation {name[:40]} has no table")
        pairs = zip(given, DEFAULTS.get(ours[name.lower()], ()), strict=False)
        yield Activation(
            ours[name.lower()], *(values.pop(0) if values else other for values, other in pairs)
        )


def _cells(attributes: dict[str, Any], is_lstm: bool) -> list[Cell]:
    """Returns the cell of each direction. ONNX's clip bounds the gates' sums, and not c."""
    ways = {b"forward": [FORWARD], b"reverse": [BACKWARD], b"bidirectional": [FORWARD, BACKWARD]}
    directions = ways[attributes.get("direction", b"forward")]
    usual = ["Sigmoid", "Tanh", "Tanh"][: 2 + is_lstm]
    functions, clip = list(_functions(attributes, usual * len(directions))), attributes.get("clip")
    if len(functions) != len(usual) * len(directions):
        raise ValueError("it has the wrong number of activations")
    gru_kind = "gru" if attributes.get("linear_before_reset") else "gru_reset_before"
    kind = "lstm" if is_lstm else gru_kind
    cells = []
    for n, direction in enumerate(directions):
        gate, candidate, *output = functions[n * len(usual) :][: len(usual)]
        cell = Cell(kind, gate.clipped(clip), candidate.clipped(clip), direction=direction)
        cells.append(cell.but(output=output[0]) if output else cell)
    return cells


def _problem(scope: Scope, node: Any) -> str | None:
    peepholes = scope.constant(input_at(node, _PEEPHOLES)) if input_at(node, _PEEPHOLES) else 0
    fault = "it has peepholes" if peepholes is None or np.any(peepholes) else None
    if scope.attributes(node).get("input_forget"):
        fault = "it couples its input and forget gates (input_forget)"
    lacking = fault and f"{fault}, which the hardware lacks; retrain it without"
    return _RECURRENT[node.op_type] or lacking


def layer(scope: Scope, node: Any, name: str) -> tuple[FoundLayer, str | None]:
    """Reads a recurrent node. Returns the layer, and why only the model can give its first state.

    That reason is None if the layer starts from zero or from a stored state.
    """
    problem, attributes = _problem(scope, node), scope.attributes(node)
    values: list[Any] = [scope.constant(given) for given in node.input[W : B + 1] if given]
    if len(values) < 2 or any(value is None or not value.ndim for value in values):
        problem = problem or "its weights are computed at run time; export them as constants"
        return FoundLayer(name, problem=problem), None
    try:
        cells = _cells(attributes, node.op_type == "LSTM")
    except ValueError as error:
        cells, problem = [Cell()], problem or str(error)
    if not problem and any(len(value) != len(cells) for value in values):
        return FoundLayer(name, problem="its weights do not suit its direction"), None
    halves = []
    for cell, w_x, w_h, *bias in zip(cells, *values, strict=False):
        # A node without biases can be given some.
        biases = np.array_split(bias[0], 2) if bias else [np.zeros(len(w_h), np.float32)] * 2
        halves.append(gates.examine(name, w_x, w_h, biases, gates.ONNX, problem, cell))
    starts = [input_at(node, place) for place in (INITIAL_H, INITIAL_C)]
    own_state, layout = states.own_state(scope, starts), attributes.get("layout", 0)
    shape = len(halves), halves[0].hidden_size or 0
    h, c = (states.for_each_direction(scope, start, *shape, layout) for start in starts)
    if h is not None and c is not None:
        halves, own_state = list(map(gates.started, halves, h, c)), None
    return gates.paired(*halves) if halves[1:] else halves[0], own_state


def arrays_of(weights: LayerWeights, old_bias: np.ndarray | None = None) -> list[np.ndarray]:
    """Returns one direction's W, R and B, keeping the second half of `old_bias` where it can."""
    second = None if old_bias is None else np.split(old_bias, 2)[1]
    w_x, w_h, *biases = gates.stored(weights, gates.ONNX, second)
    return [w_x, w_h, np.concatenate(biases)]
