"""What an ONNX graph has around its recurrent layers: the float tensors, and a likely head.

Axes are not followed, so a head from here must be held against the model's own outputs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from brds.interop import found
from brds.interop.chains import Chain, Statistics, Step
from brds.interop.found import ImportedModel
from brds.interop.onnx.graph import OPERATORS, Scope
from brds.nn.head import SKIP, Linear, Scaling, with_constant
from brds.support.errors import require

_RECURRENT = (*OPERATORS, "Loop", "Scan", "If")
_REARRANGING = ("Identity", "Dropout", "Cast", "Transpose", "Reshape", "Flatten", "Squeeze")
_MOVING = (*_REARRANGING, "Unsqueeze", "Gather", "Slice")
PLAIN = {"Relu": "relu", "Tanh": "tanh", "Sigmoid": "sigmoid", "Softmax": "softmax"}
PLAIN |= {"LogSoftmax": "log_softmax", "Softplus": "softplus", "Softsign": "softsign"}
PLAIN |= {"Selu": "selu", "HardSwish": "hard_swish", "Mish": "mish"}
WITH_ALPHA = {"LeakyRelu": ("leaky_relu", 0.01), "Elu": ("elu", 1)}
WITH_ALPHA |= {"HardSigmoid": ("hard_sigmoid", 0.2)}
_GATED = {"Sigmoid": "silu", "HardSigmoid": "hard_swish", "Erf": "gelu"}  # z times one of these.

Link = tuple[list[Step], str]  # A node's steps, and the tensor that they are applied to.


def activation(kind: str, attributes: Mapping[str, Any]) -> str:
    """Returns the name in `nn.head` of an operator that is only an activation."""
    if kind in WITH_ALPHA:
        function, usual = WITH_ALPHA[kind]
        return with_constant(function, attributes.get("alpha", usual))
    return PLAIN.get(kind) or ("gelu_tanh" if attributes.get("approximate") == b"tanh" else "gelu")


class _Walk:
    """Follows a graph from an output back to the recurrent layers, collecting a head's steps."""

    def __init__(self, model: Any) -> None:
        self._scope, self._layers = Scope(model), dict[str, Linear]()
        self._downstream = set[str]()
        for node in model.graph.node:
            if node.op_type in _RECURRENT or self._downstream & set(node.input):
                self._downstream |= set(node.output)

    def _linear(self, node: Any, weight: np.ndarray, bias: Any) -> list[Step] | None:
        offsets = None if bias is None else np.resize(bias, len(weight))
        if not (linear := found.as_linear(weight, offsets)):
            return None
        self._layers[name := f"{node.op_type} {node.output[0]}"] = linear
        return [name]

    def _with_constants(self, node: Any, given: list[Any]) -> list[Step] | None:
        """Returns the steps of a node whose further inputs are the constants `given`."""
        kind, attributes, name = node.op_type, self._scope.attributes(node), node.output[0]
        padded: list[Any] = [*given, None, None, None, None]
        first, second, mean, variance = padded[:4]
        if kind in (*PLAIN, *WITH_ALPHA, "Gelu"):
            return [activation(kind, attributes)]
        if kind == "PRelu" and len(slopes := np.unique(first)) == 1:
            return [with_constant("leaky_relu", slopes[0])]
        if kind == "Clip" and attributes.get("min", first) == 0:
            most = attributes.get("max", second)
            return ["relu" if most is None else with_constant("relu", most)]
        if kind == "BatchNormalization":
            epsilon = attributes.get("epsilon", 1e-5)
            return [Statistics(first, second, mean, variance, epsilon).scaling(name)]
        if kind in ("MatMul", "Gemm") and first.ndim == 2:
            weight = attributes.get("alpha", 1) * (first if attributes.get("transB") else first.T)
            bias = None if second is None else attributes.get("beta", 1) * second
            return self._linear(node, weight, bias)
        return self._linear(node, first, second) if kind == "Conv" else None

    def _gated(self, value: str, gate: str) -> Link | None:
        """Recognises an activation that is spelt out as a value times a function of itself."""
        while (node := self._scope.producer(gate)) and node.op_type in ("Add", "Mul"):
            gate = next((name for name in node.input if name in self._downstream), "")
        if not node or node.op_type not in _GATED:
            return None
        if node.op_type != "Erf":
            return ([_GATED[node.op_type]], value) if node.input[0] == value else None
        return ["gelu", Scaling.of(gate, 2, 0)], value  # The graph halves it afterwards.

    def _arithmetic(self, node: Any) -> Link | None:
        kind, (left, right) = node.op_type, node.input
        value, other = (left, right) if left in self._downstream else (right, left)
        if (constant := self._scope.constant(other)) is None:
            if kind == "Mul":
                return self._gated(left, right) or self._gated(right, left)
            return ([SKIP], value) if kind == "Add" and other not in self._downstream else None
        if kind == "Div" and value == right:
            return None
        sign = 1 if value == left else -1
        with np.errstate(all="ignore"):
            scale, offset = {
                "Add": (1, constant),
                "Sub": (sign, -sign * constant),
                "Mul": (constant, 0),
                "Div": (1 / constant, 0),
            }[kind]
        return [Scaling.of(node.output[0], scale, offset)], value

    def _link(self, node: Any) -> Link | None:
        if node.op_type in _MOVING or (node.op_type == "Concat" and len(node.input) == 1):
            return [], node.input[0]
        if node.op_type in ("Add", "Sub", "Mul", "Div"):
            return self._arithmetic(node)
        if not all(self._scope.is_constant(name) for name in node.input[1:] if name):
            return None
        given = [self._scope.constant(name) if name else None for name in node.input[1:]]
        steps = self._with_constants(node, given)
        return None if steps is None else (steps, node.input[0])

    def chain(self, output: str) -> Chain:
        steps: list[Step] = []
        while (node := self._scope.producer(output)) and (link := self._link(node)):
            steps[:0], output = link
        stop = f"a {node.op_type[:40]} node" if node and node.op_type not in _RECURRENT else None
        return Chain(tuple(steps), None, joins=stop, layers=self._layers)


def _float_tensors(model: Any) -> dict[str, np.ndarray]:
    tensors: dict[str, np.ndarray] = {}
    for scope in Scope(model).scopes():
        tensors |= {name: np.asarray(scope.constant(name)) for name, _ in scope.stored_tensors()}
    return found.floats(tensors)


def completed(imported: ImportedModel) -> ImportedModel:
    """Returns the imported model with its `chains` and `around` filled in."""
    load = require("onnx", "onnx").load_from_string

    def chains(_: Sequence[str]) -> list[Chain]:
        model = load(imported.rewrite({}))
        return [_Walk(model).chain(output.name) for output in model.graph.output]

    def around(names: Sequence[str]) -> dict[str, np.ndarray]:
        """Returns the float tensors that do not change when these layers' weights do."""
        stack = found.entries([layer for layer in imported.layers if layer.name in names])
        halved = jax.tree.map(lambda part: part / 2, stack)
        before = _float_tensors(load(imported.rewrite({})))
        after = _float_tensors(load(imported.rewrite(halved)))
        return {k: v for k, v in before.items() if k in after and np.array_equal(v, after[k])}

    return imported._replace(chains=chains, around=around)
