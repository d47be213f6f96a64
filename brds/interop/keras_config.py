"""What a Keras model's config says of its recurrent layers."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

_PASS_THROUGH = ("Dropout", "SpatialDropout1D", "GaussianNoise", "GaussianDropout")
_REARRANGING = ("GetItem", "SlicingOpLambda", "Reshape", "Squeeze", "Permute", "Identity")


class Described(NamedTuple):
    name: str
    path: str  # Its group in Keras 3's weights file, which goes by class and not by name.
    layer: dict[str, Any]  # Its entry in the config, from inside any TimeDistributed.
    below: str | None  # The path of the layer that feeds it.
    has_own_state: bool = False  # The model computes its initial state.
    activation: str | None = None


def _gives_sequences(layer: dict[str, Any]) -> bool:
    """Those that brds would give: it puts two directions side by side."""
    config = layer["config"]
    if layer["class_name"].endswith("Bidirectional"):
        return config.get("merge_mode", "concat") == "concat" and _gives_sequences(config["layer"])
    return bool(config.get("return_sequences"))


def _activation(layer: dict[str, Any]) -> str | None:
    config = layer["config"]
    if layer["class_name"] == "TimeDistributed":
        config = config["layer"]["config"]
    activation = str(config.get("activation", "linear"))[:40]
    return None if activation == "linear" else activation


def _sources(node: Any) -> Iterator[tuple[str, int]]:
    """(layer, output number) of each input, as Keras 2 and Keras 3 write them."""
    if isinstance(node, list) and len(node) > 2 and isinstance(node[0], str):
        yield node[0], node[2]
    elif isinstance(node, list | dict):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _sources(item)


def _state_sources(node: Any) -> set[str]:
    """The layers that give one call its initial state. A mask is an input too, but no state."""
    if isinstance(node, dict):  # Keras 3.
        inputs = node.get("args"), node.get("kwargs", {}).get("initial_state")
        return {name for name, _ in list(_sources(list(inputs)))[1:]}
    named = (
        item[3].get("initial_state")
        for item in node
        if isinstance(item, list) and item[3:] and isinstance(item[3], dict)
    )
    return {name for name, _ in (*list(_sources(node))[1:], *_sources(list(named)))}


def _snake_case(name: str) -> str:
    return re.sub("([a-z])([A-Z])", r"\1_\2", re.sub("(.)([A-Z][a-z]+)", r"\1_\2", name)).lower()


def describe(model: dict[str, Any], prefix: str = "") -> Iterator[Described]:
    """Every layer of a Sequential or Functional model, and of the models inside it."""
    config = model.get("config") or {}
    layers = config if isinstance(config, list) else config.get("layers", [])
    counts: Counter[str] = Counter()
    carries: dict[str | None, str | None] = {}  # Whose outputs each layer hands on unchanged.
    previous = None
    fed: set[str] = set()  # The model's inputs and their slices: a stream's caller keeps the state.
    for layer in layers:
        kind, name = _snake_case(layer["class_name"]), layer["config"].get("name")
        path = f"{prefix}layers/{kind}" + f"_{counts[kind]}" * bool(counts[kind])
        counts[kind] += 1
        source, nodes = previous, layer.get("inbound_nodes")
        if nodes is not None:
            first, output = next(_sources(nodes), (None, 0))
            source = first if len(nodes) == 1 and output == 0 else None
        if layer["class_name"] == "InputLayer" or (
            layer["class_name"] in _REARRANGING and {s for s, _ in _sources(nodes)} <= fed
        ):
            fed.add(name)
        inner = layer["config"]["layer"] if layer["class_name"] == "TimeDistributed" else layer
        own_state = any(_state_sources(node) - fed for node in nodes or ())
        yield Described(name, path, inner, carries.get(source), own_state, _activation(layer))
        yield from describe(layer, f"{path}/")
        if layer["class_name"] == "TimeDistributed":  # Weights may go by either one's name.
            name_inside, activation = inner["config"].get("name"), _activation(inner)
            yield Described(name_inside, f"{path}/layer", inner, None, own_state, activation)
            yield from describe(inner, f"{path}/layer/")
        if layer["class_name"] in _PASS_THROUGH:
            carries[name] = carries.get(source)
        elif _gives_sequences(layer):
            carries[name] = path
        previous = name
