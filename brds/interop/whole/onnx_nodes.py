"""The blocks for each ONNX operator."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import onnx

from brds.interop import gates
from brds.interop.ancestors import needed_for
from brds.interop.found import Unsupported
from brds.interop.onnx import heads, operators
from brds.interop.onnx.graph import OPERATORS, Scope
from brds.interop.whole.tracer import Home, Tracer
from brds.interop.whole.windows import Windows
from brds.nn.cells import FORWARD
from brds.nn.network.blocks.pointwise import ADD, MAXIMUM, MULTIPLY, SUBTRACT
from brds.nn.network.places import Places

# These move the values of their first input, or of all. Others give shapes and places.
_MOVING = {"Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Slice", "Split", "Gather"}
_MOVING |= {"Expand", "Tile", "Pad", "Concat", "DepthToSpace", "SpaceToDepth"}
_UNCHANGING = {"Identity", "Dropout", "Cast", "CastLike"}
_COMBINING = {"Add": ADD, "Sum": ADD, "Sub": SUBTRACT, "Mul": MULTIPLY, "Max": MAXIMUM}
_FLOATS = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE


class _Call:
    """One node, with its inputs as places."""

    def __init__(self, tracer: Tracer, scope: Scope, node: Any, inputs: Sequence[Any]) -> None:
        self.tracer, self.scope, self.node, self.kind = tracer, scope, node, node.op_type
        self.attributes, self.x = scope.attributes(node), inputs[0]
        self.inputs: list[Any] = [*inputs, *[None] * 7]  # None where it has no such input.

    def number(self, place: int, attribute: str, usual: Any = None) -> Any:
        """Returns the values of a constant input, which an older opset has as an attribute."""
        given = self.inputs[place]
        return (
            self.attributes.get(attribute, usual)
            if given is None
            else self.tracer.constants.values(given)
        )

    def windows(self, x: Places, sizes: Sequence[int]) -> Windows:
        """Returns the windows that its attributes describe."""
        get, rank = self.attributes.get, len(sizes)
        pads = get("pads", [0] * 2 * rank)
        pairs = list(zip(pads[:rank], pads[rank:], strict=True))
        own = Windows(sizes, get("strides", [1] * rank), get("dilations", [1] * rank), pairs)
        if get("auto_pad", b"").startswith(b"SAME"):
            return own.same(x, get("auto_pad") == b"SAME_UPPER")
        if not get("ceil_mode"):
            return own
        each = zip(x.shape[1:-1], pairs, own.spans, own.strides, strict=True)
        return own._replace(
            pads=[(a, b + (span - n - a - b) % stride) for n, (a, b), span, stride in each]
        )


def _product(call: _Call) -> Places:
    a, b, bias = call.inputs[:3]
    a, b = (
        part.T if call.attributes.get(f"trans{name}") else part
        for part, name in ((a, "A"), (b, "B"))
    )
    if call.attributes.get("alpha", 1) != 1 or call.attributes.get("beta", 1) != 1:
        raise Unsupported("it has an alpha or a beta")
    if (a < 0).all() and b.ndim > 1 and bias is None:
        return call.tracer.dense(b.swapaxes(-1, -2), a, None).swapaxes(-1, -2)
    return call.tracer.dense(a, b.T, bias)


def _convolution(call: _Call) -> Places:
    x, kernel = (np.moveaxis(part, 1, -1) for part in call.inputs[:2])
    windows = call.windows(x, kernel.shape[1:-1])
    return np.moveaxis(call.tracer.convolve(x, kernel, call.inputs[2], windows), -1, 1)


def _pooling(call: _Call) -> Places:
    x, counts_padding = np.moveaxis(call.x, 1, -1), bool(call.attributes.get("count_include_pad"))
    windows = call.windows(x, call.attributes.get("kernel_shape", x.shape[1:-1]))
    return np.moveaxis(call.tracer.pool(x, windows, "Max" in call.kind, counts_padding), -1, 1)


def _reduction(call: _Call) -> Places:
    axes = [int(axis) for axis in np.ravel(call.number(1, "axes", range(call.x.ndim)))]
    factors = {
        "ReduceMax": None,
        "ReduceSum": 1,
        "ReduceMean": 1 / np.take(call.x.shape, axes).prod(),
    }
    made = call.tracer.reduce(call.x, axes, factors[call.kind])
    return made if call.attributes.get("keepdims", 1) else made.squeeze(tuple(axes))


def _normalisation(call: _Call) -> Places:
    per_channel = [part.reshape(-1, *[1] * (call.x.ndim - 2)) for part in call.inputs[1:5]]
    gamma, beta, mean, variance = map(call.tracer.constants.values, per_channel)
    scale = gamma / np.sqrt(variance + call.attributes.get("epsilon", 1e-5))
    return call.tracer.scale(call.x, scale, beta - mean * scale, Home(per_channel[1]))


def _softmax(call: _Call) -> Places:
    is_old = max(opset.version for opset in call.scope.model.opset_import if not opset.domain) < 13
    axis, name = call.attributes.get("axis", 1 if is_old else -1), heads.PLAIN[call.kind]
    if is_old:
        return call.tracer.activate(call.x.reshape(*call.x.shape[:axis], -1), name).reshape(
            call.x.shape
        )
    return call.tracer.activate(call.x.swapaxes(axis, -1), name).swapaxes(axis, -1)


def _activation(call: _Call) -> Places:
    if call.attributes.get("beta", 0.5) != 0.5:
        raise Unsupported("it has an unusual beta")
    return call.tracer.activate(call.x, heads.activation(call.kind, call.attributes))


def _clip(call: _Call) -> Places:
    low, high = (
        float(np.ravel(call.number(*given))[0])
        for given in ((1, "min", -np.inf), (2, "max", np.inf))
    )
    return call.tracer.clip(
        call.x, low if low > -1e30 else -np.inf, high if high < 1e30 else np.inf
    )


def _combination(call: _Call) -> Places:
    combine = functools.partial(call.tracer.combine, _COMBINING[call.kind])
    return functools.reduce(combine, call.inputs[: len(call.node.input)])


def _recurrence(call: _Call) -> list[Places]:
    x, w_x, w_h, bias, _, *start = call.inputs[:7]
    layer, tracer = operators.layer(call.scope, call.node, "")[0], call.tracer
    if layer.problem or call.attributes.get("layout"):
        raise Unsupported(layer.problem or "it has its batch first")
    if x.shape[1] != 1:
        raise Unsupported(f"it runs on {x.shape[1]} sequences for each sample")
    length = operators.input_at(call.node, operators.LENGTHS)
    is_given = length and call.inputs[operators.LENGTHS] is None
    mask = tracer.within(length, len(x)) if is_given else None
    steps, lasts = [], []
    for n, half in enumerate(layer.directions):
        arrays = w_x[n], w_h[n], *([] if bias is None else np.split(bias[n], 2))
        first = [None if part is None else part[n] for part in start]
        made = tracer.recur(x[:, 0], half.cell, arrays, gates.ONNX, first, mask)
        h = made[0] if half.cell.direction == FORWARD else made[0, ::-1]
        steps.append(h if mask is None else tracer.combine(MULTIPLY, h, mask[:, None]))
        lasts.append(made[:, -1])
    return [np.stack(steps, 1)[:, :, None], *np.stack(lasts, 1)[:, :, None]]


_BLOCKS: dict[str, Callable[[_Call], Any]] = {
    **dict.fromkeys(("MatMul", "Gemm"), _product),
    **dict.fromkeys(("MaxPool", "AveragePool", "GlobalMaxPool", "GlobalAveragePool"), _pooling),
    **dict.fromkeys(("ReduceMax", "ReduceSum", "ReduceMean"), _reduction),
    **dict.fromkeys((*heads.PLAIN, *heads.WITH_ALPHA, "Gelu"), _activation),
    **dict.fromkeys(("Softmax", "LogSoftmax"), _softmax),
    **dict.fromkeys(_COMBINING, _combination),
    **dict.fromkeys(OPERATORS, _recurrence),
    "Conv": _convolution,
    "BatchNormalization": _normalisation,
    "Clip": _clip,
    "Neg": lambda call: call.tracer.scale(call.x, -1, 0),
    "Div": lambda call: call.tracer.scale(call.x, 1 / call.number(1, ""), 0),
    "PRelu": lambda call: call.tracer.leaky(call.x, call.number(1, "")),
}


def problem(scope: Scope, node: Any, data: Collection[str]) -> str | None:
    """Returns why a node has no block, as far as that shows with no shapes; otherwise None."""
    kind, are_data = node.op_type, [name in data for name in node.input]
    if node.domain not in ("", "ai.onnx") or kind not in (*_BLOCKS, *_MOVING, *_UNCHANGING):
        return "it has no block"
    if kind == "Cast" and scope.attributes(node)["to"] not in _FLOATS:
        return "it changes the type"
    if kind in OPERATORS:
        return operators.layer(scope, node, "")[0].problem
    takes_more = kind in (*_COMBINING, "Concat", "CastLike") or (
        kind == "MatMul" and not all(are_data)
    )
    if any(are_data[1:]) and not takes_more:
        return "it looks up a table" if kind == "Gather" else "its second operand is not constant"
    return None


def trace(
    tracer: Tracer, model: Any, given: Mapping[str, Any], wanted: Sequence[str]
) -> list[Places]:
    """Returns the places of the `wanted` tensors, from those of the `given`. A length has None."""
    scope, made = Scope(model), dict(given)
    known: dict[str, np.ndarray] = {}  # The constants that have no places, as shapes have none.

    def keep(name: str, value: np.ndarray, key: str | None = None) -> None:
        if value.dtype.kind == "f":
            made[name] = tracer.constants.add(value, key)
        else:
            known[name] = value

    def run(node: Any) -> None:
        kind, names = node.op_type, [n for n in node.input if n in known or made.get(n) is not None]
        is_constant = all(name in known or (made[name] <= 0).all() for name in names)
        has_places = bool(names) and names[0] in made
        results: Any
        if has_places and (
            kind in _UNCHANGING
            and not (is_constant and scope.attributes(node).get("to", _FLOATS[0]) not in _FLOATS)
        ):
            results = made[names[0]]
        elif has_places and kind in _MOVING:
            if scope.attributes(node).get("value"):
                raise Unsupported("it pads with other values than 0")
            results = scope.outputs_of(
                node, {name: made.get(name, known.get(name)) for name in names}
            )
        elif is_constant or kind in ("Shape", "Size"):
            values = {
                n: known[n]
                if n in known
                else np.float32(tracer.constants.values(np.minimum(made[n], 0)))
                for n in names
            }
            for name, value in zip(node.output, scope.outputs_of(node, values), strict=False):
                keep(name, value, name if kind == "Constant" else None)
            return
        elif kind not in _BLOCKS:  # Only the next value of a state can need such a node.
            raise Unsupported(f"a state comes from a {kind[:40]}")
        else:
            inputs = (
                made[n] if n in made else tracer.constants.add(known[n]) if n else None
                for n in node.input
            )
            results = _BLOCKS[kind](_Call(tracer, scope, node, list(inputs)))
        made.update(
            zip(node.output, results if isinstance(results, list) else [results], strict=False)
        )

    nodes = needed_for(wanted, model.graph.node, lambda node: (node.input, node.output), given)
    read = {name for node in nodes for name in node.input}
    for tensor in model.graph.initializer:
        if tensor.name in read:
            keep(tensor.name, onnx.numpy_helper.to_array(tensor), tensor.name)
    for node in nodes:
        tracer.name = node.name
        run(node)
    return [made[name] for name in wanted]
