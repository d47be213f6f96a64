"""The blocks for each Keras layer, and for the operations of `keras.ops`."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from brds.interop import gates
from brds.interop.found import Unsupported
from brds.interop.keras import cells, heads, loading
from brds.interop.keras.calls import calls_of
from brds.interop.whole.tracer import CARRIED, Tracer
from brds.interop.whole.windows import Windows
from brds.nn.network import places
from brds.nn.network.blocks.pointwise import ADD, MAXIMUM, MULTIPLY, SUBTRACT
from brds.nn.network.places import Places

_COMBINING = {
    "Add": ADD,
    "Average": ADD,
    "Subtract": SUBTRACT,
    "Multiply": MULTIPLY,
    "Maximum": MAXIMUM,
}
# The method of `Layers` for each kind.
_METHODS = {
    r"\w*Dropout\w*|GaussianNoise|ActivityRegularization|Identity": "unchanged",
    r"Reshape|Flatten|Permute|RepeatVector|(ZeroPadding|Cropping)[12]D|UpSampling1D": "moved",
    r"Concatenate|GetItem|Squeeze|ExpandDims|Transpose|Stack|Split": "moved",
    r"Pad|Flip|Repeat|Tile|Swapaxes|Moveaxis|Unstack": "moved",
    r"Sum|Mean|Max|Amax": "reduction",
    r"Softmax|LogSoftmax": "softmax",
    r"Clip": "clip",
    r"Dense": "dense",
    r"(Depthwise|Separable)?Conv[12]D": "convolution",
    r"(Max|Average)Pooling[12]D": "pooling",
    r"Global(Max|Average)Pooling[12]D": "global_pooling",
    r"BatchNormalization|Normalization|Rescaling|TrueDivide|Divide|Negative": "scaling",
    r"Activation|ReLU|LeakyReLU|ELU|PReLU": "activation",
    r"Relu|Sigmoid|Tanh|Silu|Softplus|Gelu": "activation",
    "|".join(_COMBINING): "combination",
    r"LSTM|GRU|RNN": "recurrence",
    r"Bidirectional": "both_ways",
    r"TimeDistributed": "distributed",
    r"Sequential|Functional": "model",
}


def _config(layer: Any) -> dict[str, Any]:
    """Returns a layer's config, in which Keras 2's hard_sigmoid has its name again."""
    functions = (name for name in ("activation", "recurrent_activation") if hasattr(layer, name))
    old = [
        name
        for name in functions
        if getattr(getattr(layer, name), "__name__", "") == "hard_sigmoid"
    ]
    return dict(layer.get_config()) | dict.fromkeys(old, "hard_sigmoid")


def _method(operation: Any) -> str | None:
    kind = type(operation).__name__
    return next((name for pattern, name in _METHODS.items() if re.fullmatch(pattern, kind)), None)


def problem(operation: Any) -> str | None:
    """Returns why a layer has no block, as far as that shows with no shapes; otherwise None."""
    method = _method(operation)
    if method == "model":
        inner = [call.operation for call in calls_of(operation).calls]
    else:
        inner = [
            getattr(operation, name)
            for name in ("layer", "forward_layer")
            if hasattr(operation, name)
        ]
    if lacking := [type(one).__name__ for one in inner if problem(one)]:
        return f"it holds a {lacking[0]}, which has no block"
    if type(operation).__name__ in ("Masking", "NotEqual", "Any"):
        return "it works out a mask"
    return None if method else "it has no block"


class Layers:
    """Traces layers. Each method takes a layer and its arguments, in which tensors are places.

    Args:
      stored: returns the places of a layer's weights.
    """

    def __init__(self, tracer: Tracer, stored: Callable[[Any], list[Places]], version: str) -> None:
        self._tracer, self._stored, self._version = tracer, stored, version
        self._keras = loading.import_keras()

    def trace(self, layer: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        """Returns the places of a layer's outputs."""
        method, flatten = _method(layer), self._keras.tree.flatten
        given = {key: value for key, value in kwargs.items() if key not in ("mask", "training")}
        masks = [mask for mask in flatten(kwargs.get("mask")) if mask is not None]
        if masks and method in ("global_pooling", "softmax"):
            raise Unsupported("it is given a mask")
        if masks and method in ("recurrence", "both_ways"):  # Others only hand theirs on.
            given["mask"] = masks[0]
        apply = functools.partial(getattr(self, f"_{method}"), layer, **given)
        if getattr(layer, "data_format", None) == "channels_first" and method != "moved":
            return np.moveaxis(apply(np.moveaxis(args[0], 1, -1)), -1, 1)
        return apply(*args)

    def _unchanged(self, layer: Any, x: Places) -> Places:
        return x

    def _moved(self, layer: Any, *args: Any, **kwargs: Any) -> Any:
        """Runs the layer itself on numbers that stand for the places, with 0 for its padding."""
        if kwargs.get("constant_values"):
            raise Unsupported("it pads with other values than 0")
        tree, table = self._keras.tree, [np.zeros(1, np.int64)]

        def numbered(leaf: Any) -> Any:
            if not (isinstance(leaf, np.ndarray) and leaf.dtype == np.int64):
                return leaf
            first = sum(map(len, table))
            table.append(leaf.ravel())
            return self._keras.ops.convert_to_tensor(
                np.arange(first, first + leaf.size, dtype=np.int32).reshape(leaf.shape)
            )

        made = layer.call(*tree.map_structure(numbered, args), **kwargs)
        return tree.map_structure(lambda own: np.concatenate(table)[np.asarray(own, int)], made)

    def _activated(self, x: Places, steps: Sequence[Any] | None) -> Places:
        if steps is None:
            raise Unsupported("its activation has no table")
        return functools.reduce(self._tracer.activate, steps, x)

    def _own_activation(self, layer: Any, x: Places) -> Places:
        return self._activated(x, heads.activation(_config(layer)["activation"], self._version))

    def _activation(self, layer: Any, x: Places) -> Places:
        if (kind := type(layer).__name__) == "PReLU":
            return self._tracer.leaky(x, np.float64(layer.get_weights()[0]))
        if kind == "Activation":
            return self._own_activation(layer, x)
        return self._activated(x, heads.of_layer(kind, layer.get_config()))

    def _softmax(self, layer: Any, x: Places) -> Places:
        axis, *others = np.ravel(layer.axis).tolist()
        if others or axis is None:
            raise Unsupported("it is over several axes")
        name = "softmax" if type(layer).__name__ == "Softmax" else "log_softmax"
        return self._tracer.activate(x.swapaxes(axis, -1), name).swapaxes(axis, -1)

    def _clip(self, layer: Any, x: Places) -> Places:
        return self._tracer.clip(x, layer.x_min, layer.x_max)

    def _dense(self, layer: Any, x: Places) -> Places:
        kernel, bias, *_ = *self._stored(layer), None
        return self._own_activation(layer, self._tracer.dense(x, kernel.T, bias))

    def _windows(self, layer: Any, x: Places, sizes: Sequence[int]) -> Windows:
        windows = Windows(sizes, layer.strides, getattr(layer, "dilation_rate", [1] * len(sizes)))
        if layer.padding == "causal":
            return windows._replace(pads=[(windows.spans[0] - 1, 0)])
        return windows.same(x) if layer.padding == "same" else windows

    def _convolution(self, layer: Any, x: Places) -> Places:
        kind, (kernel, *others) = type(layer).__name__, self._stored(layer)
        bias, windows = (
            others.pop() if layer.use_bias else None,
            self._windows(layer, x, layer.kernel_size),
        )
        if not kind.startswith("Conv"):  # Each channel has kernels of its own.
            kernel = kernel.reshape(*kernel.shape[:-2], 1, -1)
        x = self._tracer.convolve(x, np.moveaxis(kernel, -1, 0), None if others else bias, windows)
        for pointwise in others:
            x = self._tracer.dense(x, pointwise.reshape(pointwise.shape[-2:]).T, bias)
        return self._own_activation(layer, x)

    def _pooling(self, layer: Any, x: Places) -> Places:
        return self._tracer.pool(
            x, self._windows(layer, x, layer.pool_size), "Max" in type(layer).__name__
        )

    def _reduced(self, layer: Any, x: Places, axes: Sequence[int]) -> Places:
        kind, count = type(layer).__name__, np.take(x.shape, axes).prod()
        factor = None if "max" in kind.lower() else 1 if kind == "Sum" else 1 / count
        made = self._tracer.reduce(x, axes, factor)
        return made if layer.keepdims else made.squeeze(tuple(axes))

    def _global_pooling(self, layer: Any, x: Places) -> Places:
        return self._reduced(layer, x, range(1, x.ndim - 1))

    def _reduction(self, layer: Any, x: Places) -> Places:
        if layer.axis is None:
            raise Unsupported("it mixes the samples of a batch")
        return self._reduced(layer, x, np.ravel(layer.axis).tolist())

    def _scaling(self, layer: Any, x: Places, *divisor: Any) -> Places:
        """Finds the scale and the offset from what the layer makes of 0 and of a large number."""
        if any(
            np.asarray(one).dtype == np.int64 and np.ndim(one) for one in divisor
        ) or not np.ndim(x):
            raise Unsupported("its divisor is not constant")
        large, convert = 1024, self._keras.ops.convert_to_tensor
        given = (convert(np.full(x.shape, value, np.float32)) for value in (0, large))
        offset, other = (
            np.float64(self._keras.ops.convert_to_numpy(layer(one, *divisor))) for one in given
        )
        both = np.stack([(other - offset) / large, offset])
        for axis in range(1, both.ndim):  # It is stored once for all that share it.
            first = both.take([0], axis)
            both = first if np.allclose(both, first, rtol=1e-6, atol=0) else both
        return self._tracer.scale(x, *both)

    def _combination(self, layer: Any, *args: Any) -> Places:
        kind, given = type(layer).__name__, self._keras.tree.flatten(args)
        is_places = [isinstance(one, np.ndarray) and one.dtype == np.int64 for one in given]
        parts = [
            one if own else self._tracer.constants.add(np.float64(one))
            for one, own in zip(given, is_places, strict=True)
        ]
        if isinstance(layer, self._keras.Layer):  # A merging layer adds axes after the batch's.
            rank = max(part.ndim for part in parts)
            parts = [part.reshape(1, *[1] * (rank - part.ndim), *part.shape[1:]) for part in parts]
        made = functools.reduce(functools.partial(self._tracer.combine, _COMBINING[kind]), parts)
        return self._tracer.scale(made, 1 / len(parts), 0) if kind == "Average" else made

    def _recurrence(
        self, layer: Any, x: Places, initial_state: Any = None, mask: Places | None = None
    ) -> Any:
        entry = {"class_name": type(layer).__name__, "config": _config(layer)}
        (half,) = cells.described(entry, self._version, 1)
        if half.problem or len(x) > 1:
            raise Unsupported(half.problem or f"it runs on {len(x)} sequences for each sample")
        kernel, recurrent, *bias = self._stored(layer)
        arrays = kernel.T, recurrent.T, *(np.atleast_2d(bias[0]) if bias else ())
        start = self._keras.tree.flatten(initial_state)
        if layer.stateful and initial_state is None:
            start = [places.of(CARRIED, len(recurrent))] * 2
        made = self._tracer.recur(x[0], half.cell, arrays, gates.KERAS, start, mask)
        h = made[:1]
        if mask is not None and layer.zero_output_for_mask:
            in_order = mask[:, ::-1] if layer.go_backwards else mask
            h = self._tracer.combine(MULTIPLY, h, in_order.reshape(1, -1, 1))
        output = h if layer.return_sequences else h[:, -1]
        return [output, *made[:, None, -1]] if layer.return_state else output

    def _both_ways(
        self, layer: Any, x: Places, initial_state: Any = None, mask: Places | None = None
    ) -> Any:
        flatten, given = self._keras.tree.flatten, list(initial_state or ())
        starts = given[: len(given) // 2] or None, given[len(given) // 2 :] or None
        halves = zip((layer.forward_layer, layer.backward_layer), starts, strict=True)
        (forward, *states), (backward, *more) = (
            flatten(self._recurrence(half, x, start, mask)) for half, start in halves
        )
        both = [forward, backward[:, ::-1] if layer.return_sequences else backward]
        if layer.merge_mode == "concat":
            both = [np.concatenate(both, -1)]
        elif layer.merge_mode:
            made = self._tracer.combine(MULTIPLY if layer.merge_mode == "mul" else ADD, *both)
            both = [self._tracer.scale(made, 0.5 if layer.merge_mode == "ave" else 1, 0)]
        return [*both, *states, *more]

    def _distributed(self, layer: Any, x: Places) -> Places:
        (made,) = self._keras.tree.flatten(
            self.trace(layer.layer, [x.reshape(-1, *x.shape[2:])], {})
        )
        return np.reshape(made, (*x.shape[:2], *made.shape[1:]))

    def _model(self, model: Any, *args: Any) -> list[Places]:
        graph = calls_of(model)
        given = dict(zip(graph.inputs, self._keras.tree.flatten(args), strict=True))
        made = graph.replay(
            given, graph.outputs, lambda call, *rest: self.trace(call.operation, *rest)
        )
        return [made[name] for name in graph.outputs]
