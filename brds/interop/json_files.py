"""Models as JSON: Neural Amp Modeler's .nam, RTNeural's layers, and a PyTorch state dict."""

import copy
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from brds.interop import gates, tensor_files
from brds.interop.found import Changes, FoundLayer, FoundLinear, Reading, as_linear
from brds.nn.head import Linear
from brds.support.errors import BrdsError

MAX_BYTES = 256 * 2**20
_MAX_DEPTH = 8
_NAM_HEAD = "head"


def looks_like(content: bytes) -> bool:
    return content[:4096].lstrip(b"\xef\xbb\xbf\xfe\xff\x00 \t\r\n").startswith(b"{")


@np.errstate(over="ignore")
def _array(values: Any) -> np.ndarray:
    array = np.array(values)
    if array.dtype.kind not in "iuf":
        raise ValueError("its weights are not numbers")
    return array.astype(np.float32)


def _count(settings: Any, key: str) -> int:
    value = settings.get(key) if isinstance(settings, dict) else None
    return int(value) if isinstance(value, int) else 0


def _written(model: Any) -> bytes:
    return json.dumps(model).encode()


def _read_nam(model: dict[str, Any]) -> Reading:
    """Its weights are one list: each layer's [W_x W_h], bias, h and c, and then the head's."""
    if model["architecture"] != "LSTM":
        kind = str(model["architecture"])[:40]
        raise BrdsError(
            f"is a NAM {kind}, which has no LSTM; train it with NAM's LSTM architecture"
        )
    config, flat = model["config"], _array(model["weights"])
    width, hidden, count = config["input_size"], config["hidden_size"], config["num_layers"]
    if flat.ndim != 1 or not all(
        type(n) is int and 0 < n <= len(flat) for n in (width, hidden, count)
    ):
        raise ValueError("its config does not suit its weights")

    def views(rest: np.ndarray) -> tuple[dict[str, list[np.ndarray]], np.ndarray, np.ndarray]:
        parts = {}
        for n in range(count):
            sizes = 4 * hidden * ((hidden if n else width) + hidden), 4 * hidden, hidden, hidden
            both, *others, rest = np.split(rest, np.cumsum(sizes))
            if len(rest) <= hidden:
                raise ValueError("it has too few weights for its config")
            parts[f"lstm.l{n}"] = [*np.split(both.reshape(4 * hidden, -1), [-hidden], 1), *others]
        outputs = len(rest) // (hidden + 1)
        return parts, rest[:-outputs].reshape(outputs, hidden), rest[-outputs:]

    stored, *head = views(flat)
    layers: list[FoundLayer] = []
    for name, (w_x, w_h, bias, h, c) in stored.items():
        layer = gates.started(gates.examine(name, w_x, w_h, [bias], gates.PYTORCH), h, c)
        layers.append(layer._replace(below=layers[-1].name if layers else None))

    def rewrite(changed: Changes) -> bytes:
        parts, *own_head = views(edited := flat.copy())
        for name, new in changed.items():
            is_head = isinstance(new, Linear)
            values = new if isinstance(new, Linear) else gates.stored(new, gates.PYTORCH)[:3]
            for target, value in zip(own_head if is_head else parts[name], values, strict=False):
                target[...] = value
        return _written(model | {"weights": edited.tolist()})

    linear = as_linear(*head)
    return Reading(
        layers, rewrite, linears=lambda: {_NAM_HEAD: FoundLinear(linear)} if linear else {}
    )


def _named_layers(model: dict[str, Any]) -> Iterator[tuple[str, str, dict[str, Any]]]:
    counts: Counter[str] = Counter()
    for layer in model["layers"]:
        kind = str(layer["type"]).removeprefix("time-distributed-")
        yield kind + f"_{counts[kind]}" * bool(counts[kind]), kind, layer
        counts[kind] += 1


def _read_rtneural(model: dict[str, Any]) -> Reading:
    """Each layer has Keras's weights. RTNeural always runs them with sigmoid and tanh."""
    layers, linears, below = [], {}, None
    for name, kind, layer in _named_layers(model):
        if kind in ("lstm", "gru"):
            kernel, recurrent, bias = map(_array, layer["weights"])
            biases = list(np.atleast_2d(bias))
            if len(biases) != 1 + (kind == "gru"):
                raise ValueError(f"{name} has {len(biases)} biases")
            found = gates.examine(name, kernel.T, recurrent.T, biases, gates.KERAS)
            layers.append(found._replace(below=below))
        elif kind == "dense":
            kernel, *rest = map(_array, layer["weights"])
            if linear := as_linear(kernel.T, rest[0] if rest else None):
                activation = str(layer.get("activation") or "linear")
                linears[name] = FoundLinear(linear, None if activation == "linear" else activation)
        below = name if kind in ("lstm", "gru") else None

    def rewrite(changed: Changes) -> bytes:
        # A stored example's outputs would no longer be the model's.
        stale = ("input_batch", "output_batch") if changed else ()
        edited = copy.deepcopy({key: value for key, value in model.items() if key not in stale})
        for name, kind, layer in _named_layers(edited):
            if isinstance(new := changed.get(name), Linear):
                layer["weights"] = [np.asarray(part).T.tolist() for part in new if part is not None]
            elif new:
                w_x, w_h, *biases = gates.stored(new, gates.KERAS)
                bias = np.stack(biases) if kind == "gru" else biases[0]
                layer["weights"] = [w_x.T.tolist(), w_h.T.tolist(), bias.tolist()]
        return _written(edited)

    hint = "it looks for layers of type lstm or gru"
    return Reading(layers, rewrite, hint, lambda: linears, skips=_count(model, "in_skip"))


def _lists(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, tuple[dict, str]]]:
    """Each list's dotted name, with the object that holds it and its key there."""
    for key, value in tree.items():
        if isinstance(value, list):
            yield prefix + key, (tree, key)
        elif isinstance(value, dict) and prefix.count(".") < _MAX_DEPTH:
            yield from _lists(value, f"{prefix}{key}.")


def _read_state_dict(model: dict[str, Any]) -> Reading:
    places = dict(_lists(model))

    def load(name: str) -> np.ndarray:
        holder, key = places[name]
        return _array(holder[key])

    def write(changed: dict[str, np.ndarray]) -> bytes:
        edited = copy.deepcopy(model)
        for name, (holder, key) in list(_lists(edited)):
            if name in changed:
                holder[key] = changed[name].tolist()
        return _written(edited)

    reading = tensor_files.reading(tensor_files.LazyTensors(places, load), write)
    return reading._replace(skips=_count(model.get("model_data"), "skip"))


def read(content: bytes) -> Reading:
    if len(content) > MAX_BYTES:
        raise BrdsError(f"is JSON of over {MAX_BYTES >> 20} MiB; save it as safetensors")
    try:
        model = json.loads(content)
    except UnicodeDecodeError:  # Metadata written on Windows.
        model = json.loads(content.decode("cp1252", errors="replace"))
    if "architecture" in model and "weights" in model:
        return _read_nam(model)
    if "in_shape" in model and "layers" in model:
        return _read_rtneural(model)
    if "class_name" in model or "modelTopology" in model:
        raise BrdsError(
            "describes a Keras model but has no weights; save it whole, as .keras or .h5"
        )
    return _read_state_dict(model)
