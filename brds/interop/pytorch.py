"""PyTorch's names and gate order."""

import contextlib
import hashlib
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import safetensors.numpy
from jaxtyping import ArrayLike

from brds.interop.found import Changes, FoundLayer, FoundLinear, as_linear, examine, in_order
from brds.nn.head import Linear
from brds.nn.weights import Layers
from brds.support import files

GATE_ORDER = "ifgo"
HINT = "it looks for PyTorch's names, such as weight_ih_l0"
_KEY = re.compile(r"(.*?)(?:parametrizations\.)?weight_[ih]h(_l\d+)?(?:[._].*)?")

Tensors = Mapping[str, np.ndarray]


def state_dict(layers: Layers, prefix: str = "lstm.") -> dict[str, np.ndarray]:
    """What `torch.nn.LSTM` loads. It adds its two biases, so the second is zero."""
    tensors: dict[str, np.ndarray] = {}
    for number, layer in enumerate(layers):
        w_x, w_h, bias = in_order(layer, GATE_ORDER)
        parts = {
            "weight_ih": w_x,
            "weight_hh": w_h,
            "bias_ih": bias,
            "bias_hh": np.zeros_like(bias),
        }
        tensors |= {f"{prefix}{name}_l{number}": part for name, part in parts.items()}
    return tensors


def save(path: Path, tensors: Mapping[str, ArrayLike]) -> None:
    arrays = {name: np.ascontiguousarray(tensor) for name, tensor in tensors.items()}
    files.write_bytes(path, safetensors.numpy.save(arrays, metadata={"format": "pt"}))


def _name(prefix: str, suffix: str) -> str:
    return (prefix.rstrip("._") or "lstm") + suffix.replace("_", ".")


def _places(tensors: Tensors) -> dict[str, tuple[str, str]]:
    """Each layer's name, with what stands before and after "weight_ih" in its keys."""
    matches = filter(None, map(_KEY.fullmatch, tensors))
    places = sorted({(m[1], m[2] or "") for m in matches}, key=lambda p: (p[0], len(p[1]), p[1]))
    return {_name(*place): place for place in places}


def _effective(tensors: Tensors, key: str) -> np.ndarray | None:
    """`torch.nn.utils.prune` keeps a tensor as an original and a mask."""
    if f"{key}_orig" in tensors and f"{key}_mask" in tensors:
        return tensors[f"{key}_orig"] * tensors[f"{key}_mask"].astype(tensors[f"{key}_orig"].dtype)
    return tensors.get(key)


def _layer(tensors: Tensors, name: str, prefix: str, suffix: str) -> FoundLayer:
    w_x, w_h, *biases = (
        _effective(tensors, prefix + part + suffix)
        for part in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
    )
    own = re.compile(
        rf"{re.escape(prefix)}(?:parametrizations\.)?(?:weight|bias)_(\w\w){suffix}([._](?!l\d).*)?"
    )
    matches = list(filter(None, map(own.fullmatch, tensors)))
    endings = {match[2] or "" for match in matches} - {"", "_orig", "_mask"}
    problem = None
    if any(ending.startswith("_reverse") for ending in endings):
        problem = "it is bidirectional"
    elif any(match[1] == "hr" for match in matches):
        problem = "it has a projection (proj_size)"
    elif endings:
        problem = f"it is reparametrised ({min(endings)}); remove that before saving"
    if w_x is None or w_h is None:
        return FoundLayer(name, problem=problem or "weight_ih or weight_hh is missing")
    return examine(name, w_x, w_h, [b for b in biases if b is not None], GATE_ORDER, problem)


def find_layers(tensors: Tensors) -> list[FoundLayer]:
    layers = []
    for name, (prefix, suffix) in _places(tensors).items():
        depth = int(suffix[2:] or 0)
        below = _name(prefix, f"_l{depth - 1}") if depth else None
        layers.append(_layer(tensors, name, prefix, suffix)._replace(below=below))
    return layers


def find_linears(tensors: Tensors) -> dict[str, FoundLinear]:
    linears, digests = {}, {}
    for name in sorted(key.removesuffix(".weight") for key in tensors if key.endswith(".weight")):
        with contextlib.suppress(ValueError):  # A tensor that cannot be read is no layer.
            if linear := as_linear(tensors[f"{name}.weight"], tensors.get(f"{name}.bias")):
                linears[name] = linear
                digests[name] = hashlib.sha256(linear.weight.tobytes()).digest()
    copies = Counter(digests.values())
    return {name: FoundLinear(linears[name], tied=copies[digests[name]] > 1) for name in linears}


def replacements(tensors: Tensors, layers: Changes) -> dict[str, np.ndarray]:
    """The tensors that change, each in its old type. Of two biases, the first takes the change."""
    changed: dict[str, np.ndarray] = {}
    for name, weights in layers.items():
        if isinstance(weights, Linear):
            for part, given in weights._asdict().items():
                if given is not None:
                    stored = tensors[key := f"{name}.{part}"]
                    changed[key] = np.reshape(given, stored.shape).astype(stored.dtype)
            continue
        prefix, suffix = _places(tensors)[name]
        w_x, w_h, bias = in_order(weights, GATE_ORDER)
        new = {f"{prefix}weight_ih{suffix}": w_x, f"{prefix}weight_hh{suffix}": w_h}
        biases = {
            k: _effective(tensors, k) for k in (f"{prefix}bias_{s}{suffix}" for s in ("ih", "hh"))
        }
        if present := [(key, old) for key, old in biases.items() if old is not None]:
            new[present[0][0]] = bias - sum(old.astype(np.float32) for _, old in present[1:])
        for key, value in new.items():
            forms = {key: value, f"{key}_orig": value, f"{key}_mask": value != 0}
            changed |= {k: v.astype(tensors[k].dtype) for k, v in forms.items() if k in tensors}
    return changed
