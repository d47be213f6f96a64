"""Models as JSON: Neural Amp Modeler's .nam, RTNeural's layers, and a PyTorch state dict."""

import copy
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from brds.interop import gates
from brds.interop.chains import Chain
from brds.interop.found import Changes, FoundLayer, FoundLinear, ImportedModel, as_linear
from brds.interop.json import rtneural
from brds.interop.lazy_tensors import LazyTensors
from brds.interop.torch import tensor_files
from brds.nn.head import SKIP, Linear
from brds.support.errors import BrdsError

MAX_BYTES = 256 * 2**20
_MAX_DEPTH = 8
_NAM_HEAD = "head"
_WRIGHT_HEAD = "state_dict.lin"  # The one Linear layer of Wright's SimpleRNN.


def looks_like(content: bytes) -> bool:
    """Returns whether the content begins as a JSON object does, in any usual encoding."""
    return content[:4096].lstrip(b"\xef\xbb\xbf\xfe\xff\x00 \t\r\n").startswith(b"{")


def _after(layers: Sequence[FoundLayer], stack: Sequence[str], *head: str) -> list[Chain]:
    """Returns the chain after `stack`, in a model that is just `layers` and then `head`."""
    if stack[-1] != layers[-1].name:
        return [Chain((), obstacle=layers[-1].name)]
    if SKIP in head and stack[0] != layers[0].name:
        return [Chain((), obstacle=f"a skip connection from before {layers[0].name}")]
    return [Chain(head)]


def _read_nam(model: dict[str, Any]) -> ImportedModel:
    """Reads a .nam, whose one list has each layer's [W_x W_h], bias, h and c, then the head."""
    if model["architecture"] != "LSTM":
        kind = str(model["architecture"])[:40]
        raise BrdsError(
            f"is a NAM {kind}, which has no LSTM; train it with NAM's LSTM architecture"
        )
    config, flat = model["config"], rtneural.array_of(model["weights"])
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
        return json.dumps(model | {"weights": edited.tolist()}).encode()

    linear = as_linear(*head)

    def around(stack: Sequence[str]) -> dict[str, np.ndarray]:
        others = {name: parts for name, parts in stored.items() if name not in stack}
        named = (others | {_NAM_HEAD: head}).items()
        return {f"{k}.{n}": np.float32(part) for k, parts in named for n, part in enumerate(parts)}

    return ImportedModel(
        layers,
        rewrite,
        around=around,
        linears=lambda: {_NAM_HEAD: FoundLinear(linear)} if linear else {},
        chains=lambda stack: _after(layers, stack, _NAM_HEAD),
    )


def _lists(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, tuple[dict, str]]]:
    """Yields each list's dotted name, with the object that holds it and its key there."""
    for key, value in tree.items():
        if isinstance(value, list):
            yield prefix + key, (tree, key)
        elif isinstance(value, dict) and prefix.count(".") < _MAX_DEPTH:
            yield from _lists(value, f"{prefix}{key}.")


def _read_state_dict(model: dict[str, Any]) -> ImportedModel:
    places = dict(_lists(model))

    def load(name: str) -> np.ndarray:
        holder, key = places[name]
        return rtneural.array_of(holder[key])

    def write(changed: dict[str, np.ndarray]) -> bytes:
        edited = copy.deepcopy(model)
        for name, (holder, key) in list(_lists(edited)):
            if name in changed:
                holder[key] = changed[name].tolist()
        return json.dumps(edited).encode()

    imported = tensor_files.from_tensors(LazyTensors(places, load), write)
    settings = model["model_data"] if isinstance(model.get("model_data"), dict) else {}
    skips = int(settings["skip"]) if isinstance(settings.get("skip"), int) else 0
    if settings.get("model") == "SimpleRNN":
        weights = {name for name in places if name.endswith(".weight")}
        if weights == {f"{_WRIGHT_HEAD}.weight"}:
            head = _WRIGHT_HEAD, *[SKIP] * bool(skips)
            return imported._replace(chains=lambda stack: _after(imported.layers, stack, *head))
    return imported._replace(skips=skips)


def read(content: bytes) -> ImportedModel:
    """Reads a model from JSON, telling the three formats apart by their keys."""
    if len(content) > MAX_BYTES:
        raise BrdsError(f"is JSON of over {MAX_BYTES >> 20} MiB; save it as safetensors")
    try:
        model = json.loads(content)
    except UnicodeDecodeError:  # Metadata written on Windows.
        model = json.loads(content.decode("cp1252", errors="replace"))
    if "architecture" in model and "weights" in model:
        return _read_nam(model)
    if "in_shape" in model and "layers" in model:
        return rtneural.read(model)
    if "class_name" in model or "modelTopology" in model:
        raise BrdsError(
            "describes a Keras model but has no weights; save it whole, as .keras or .h5"
        )
    return _read_state_dict(model)
