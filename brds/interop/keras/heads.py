"""The layers after a stack, as a Keras model's config connects them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.interop.chains import Chain, Statistics, Step
from brds.interop.keras import cells
from brds.interop.keras.config import PASS_THROUGH, Described
from brds.nn.head import ACTIVATIONS, SKIP, Scaling, with_constant

_UNCHANGING = (*PASS_THROUGH, "AlphaDropout", "ActivityRegularization", "Identity", "InputLayer")
_OPERATIONS = ("Relu", "Sigmoid", "Tanh", "Silu", "Softplus")  # Of keras.ops.
_CHANGING = re.compile("Dense|Conv|Normalization|Activation|LU$|Pooling|Attention|^Add$|Multiply")
_EVERYTHING = {"start": None, "stop": None, "step": None}  # A slice.


class Stored(NamedTuple):
    """A model's weights, by the paths of their layers."""

    linears: Mapping[str, str]  # The names of those that are Linear.
    arrays: Callable[[str], list[np.ndarray]]
    version: str


def usual_activations(version: str) -> dict[str, str]:
    """Returns a head's names for the activations that Keras names or defines unlike PyTorch."""
    slope = cells.hard_sigmoid_of(version).alpha
    return {
        "leaky_relu": with_constant("leaky_relu", cells.LEAKY_RELU.alpha),
        "hard_sigmoid": with_constant("hard_sigmoid", slope),
        "swish": "silu",
        "hard_silu": "hard_swish",
        "relu6": with_constant("relu", 6),
    }


def of_layer(kind: str, config: dict[str, Any]) -> list[Step] | None:
    """Returns the steps of a layer that is only an activation, or None for any other."""
    if kind == "LeakyReLU":
        return [with_constant("leaky_relu", config.get("negative_slope", config.get("alpha", 0.3)))]
    if kind == "ELU":
        return [with_constant("elu", config.get("alpha", 1))]
    if kind == "Softmax" and config.get("axis", -1) in (-1, [-1]):
        return ["softmax"]
    if kind == "ReLU" and not config.get("threshold"):
        slope, most = config.get("negative_slope"), config.get("max_value")
        if most is None:
            return [with_constant("leaky_relu", slope) if slope else "relu"]
        return None if slope else [with_constant("relu", most)]
    if kind == "Gelu":
        return ["gelu_tanh" if config.get("approximate", True) else "gelu"]
    return [kind.lower()] if kind in _OPERATIONS else None


def activation(given: Any, version: str) -> list[Step] | None:
    """Returns the steps of an activation in a config, or None if brds has no such function."""
    if isinstance(given := cells.function_name(given), dict):
        return of_layer(str(given.get("class_name")), given.get("config") or {})
    if given in (None, "linear"):
        return []
    name = usual_activations(version).get(given, given if given in ACTIVATIONS else None)
    return [name] if name else None


def statistics(arrays: Sequence[np.ndarray], config: Mapping[str, Any]) -> Statistics | None:
    """Returns a BatchNormalization's statistics, or None if `arrays` do not fit `config`."""
    has_gamma, has_beta = config.get("scale", True), config.get("center", True)
    if len(arrays) != 2 + has_gamma + has_beta or any(array.ndim != 1 for array in arrays):
        return None
    gamma, beta = arrays[0] if has_gamma else 1.0, arrays[-3] if has_beta else 0.0
    return Statistics(gamma, beta, arrays[-2], arrays[-1], config.get("epsilon", 1e-3))


def _steps(layer: Described, last_only: bool, stored: Stored) -> list[Step] | None:
    """Returns a layer's steps in a head, or None if a head cannot hold it."""
    kind, config = layer.layer["class_name"], layer.layer["config"]
    if kind in _UNCHANGING or layer.is_model or (kind == "Flatten" and last_only):
        return []
    if kind == "Activation":
        return activation(config["activation"], stored.version)
    if kind in ("Dense", "Conv1D") and layer.path in stored.linears:
        is_plain = np.all(np.equal(config.get("strides", 1), 1))
        is_plain &= config.get("data_format") != "channels_first"
        after = activation(config.get("activation"), stored.version)
        return [stored.linears[layer.path], *after] if is_plain and after is not None else None
    if kind == "BatchNormalization":
        axes = np.ravel(config.get("axis", -1)).tolist()
        found = statistics(stored.arrays(layer.path), config)
        is_of_features = axes in ([-1], [1 if last_only or layer.is_distributed else 2])
        return [found.scaling(layer.name)] if found and is_of_features else None
    if kind == "Rescaling":
        return [Scaling.of(layer.name, config["scale"], config.get("offset", 0))]
    if kind == "PReLU":
        slopes = np.unique(np.concatenate([[], *map(np.ravel, stored.arrays(layer.path))]))
        return [with_constant("leaky_relu", slopes[0])] if len(slopes) == 1 else None
    return of_layer(kind, config)


def _takes_the_last_step(layer: Described) -> bool:
    """Returns whether a layer computes h[:, -1]."""
    if layer.layer["class_name"] != "GetItem":
        return False
    (call,) = layer.layer["inbound_nodes"]
    key = [*call["args"], *call["kwargs"].values()][1]
    parts = key["config"]["value"] if isinstance(key, dict) and "value" in key["config"] else key
    plain = [p.get("config") if isinstance(p, dict) else p for p in np.ravel(parts).tolist()]
    return plain in ([_EVERYTHING, -1], [_EVERYTHING, -1, _EVERYTHING])


def feeder(described: Mapping[str, Described], path: str) -> str | None:
    """Returns the name of the layer before a recurrent one, if it surely changes the values."""
    layer = described[path]
    while layer.inputs and layer.inputs[0][0] in described:
        layer = described[layer.inputs[0][0]]
        kind = layer.layer["class_name"]
        if kind not in _UNCHANGING and not layer.is_model:
            is_linear = kind == "Activation" and layer.layer["config"]["activation"] == "linear"
            return layer.name if _CHANGING.search(kind) and not is_linear else None
    return None


def chains(
    described: Sequence[Described], first: Described, top: Described, stored: Stored
) -> list[Chain]:
    """Returns every path onwards from `top`, the last layer of a stack that begins with `first`."""
    kind, config = top.layer["class_name"], top.layer["config"]
    is_paired = kind.endswith("Bidirectional")
    if is_paired and config.get("merge_mode", "concat") != "concat":
        return [Chain((), obstacle=f"a merge of its two directions by {config['merge_mode']}")]

    def onwards(layer: Described, chain: Chain, output: int = 0) -> Iterator[Chain]:
        if layer.is_output and layer.path.count("/") == 1:
            yield chain
        for reader in (one for one in described if (layer.path, output) in one.inputs):
            label = f"{reader.name} ({reader.layer['class_name']})"[:80]
            others = [source for source in reader.inputs if source != (layer.path, output)]
            if reader.layer["class_name"] == "Add" and others == list(first.inputs[:1]):
                yield from onwards(reader, chain.then(SKIP))
            elif len(reader.inputs) > 1:
                is_mask = reader.layer["class_name"] == "Multiply"
                yield chain._replace(joins=label) if is_mask else chain._replace(obstacle=label)
            elif not (is_paired or chain.last_only) and _takes_the_last_step(reader):
                yield from onwards(reader, chain._replace(last_only=True))
            elif (steps := _steps(reader, bool(chain.last_only), stored)) is None:
                yield chain._replace(obstacle=label)
            else:
                yield from onwards(reader, chain.then(*steps))

    gives_steps = (config["layer"]["config"] if is_paired else config).get("return_sequences")
    from_state = () if is_paired else onwards(top, Chain((), True), 1)
    return [*onwards(top, Chain((), not gives_steps)), *(one for one in from_state if one.steps)]
