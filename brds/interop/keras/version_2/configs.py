"""Rewriting the config of a Keras 2 model, where Keras 3 would refuse it or misread it."""

from typing import Any

import numpy as np

from brds.interop.keras.version_2.layers import translate

_MODELS = "Sequential", "Functional", "Model"
_RECURRENT = "LSTM", "GRU", "SimpleRNN", "RNN", "Bidirectional"


def _give_an_input_layer(sequential: dict[str, Any]) -> None:
    """Adds an InputLayer to a Sequential of Keras 2, whose first layer held the input's shape."""
    if isinstance(sequential["config"], list):
        sequential["config"] = {"name": "sequential", "layers": sequential["config"]}
    layers = sequential["config"]["layers"]
    if layers[0]["class_name"] != "InputLayer" and layers[0]["config"].get("batch_input_shape"):
        shape = layers[0]["config"].pop("batch_input_shape")
        sequential["config"].pop("build_input_shape", None)
        layers.insert(0, {"class_name": "InputLayer", "config": {"batch_input_shape": shape}})


def _count_calls_from_0(config: dict[str, Any]) -> None:
    """Renumbers the calls of a model inside another, which Keras 2 counted from 1."""
    nodes = (node for layer in config["layers"] for node in layer["inbound_nodes"])
    read = [one for node in nodes if isinstance(node, list) for one in node]
    for layer in (one for one in config["layers"] if one["class_name"] in _MODELS):
        # Keras 3 does so itself for a functional model that gives an output.
        ends = config["output_layers"] if layer["class_name"] == "Sequential" and read else []
        ends = list(ends.values()) if isinstance(ends, dict) else ends
        own = [one for one in (*read, *ends) if one[0] == layer["name"]]
        if any(one[1] == len(layer["inbound_nodes"]) for one in own):
            for one in own:
                one[1] -= 1


def _name_the_initial_state(node: Any) -> Any:
    """Returns a recurrent layer's call, whose first state Keras 2 listed among its inputs."""
    if isinstance(node, dict) or len(node) == 1:
        return node
    configs = ({"shape": [], "dtype": "float32", "keras_history": one[:3]} for one in node)
    x, *state = ({"class_name": "__keras_tensor__", "config": config} for config in configs)
    return {"args": [x], "kwargs": {"initial_state": state}}


def as_keras_3(item: dict[str, Any]) -> None:
    """Rewrites one object of a config, before any that are inside it."""
    if item["class_name"] == "Sequential":
        _give_an_input_layer(item)
    if item["class_name"] in _MODELS:
        translate(item["config"]["layers"])
    if item["class_name"] in ("Functional", "Model"):
        _count_calls_from_0(item["config"])
    if item["class_name"] == "Functional" and ".engine." in str(item.get("module")):
        item["module"] = "keras.src.models.functional"
    if not isinstance(options := item.get("config"), dict):
        return
    for key in {"layer", "backward_layer", "cell"} & set(options):
        if options[key] and options[key]["class_name"] not in _MODELS:
            options[key].setdefault("module", "keras.layers")
    if item["class_name"] == "GRU":
        options.setdefault("reset_after", False)  # Before Keras 2.1.5 there was no other kind.
    if item["class_name"] in _RECURRENT and "inbound_nodes" in item:
        item["inbound_nodes"] = list(map(_name_the_initial_state, item["inbound_nodes"]))
    if options.get("time_major") is False:
        del options["time_major"]
    if item["class_name"] != "InputLayer":
        options.pop("batch_input_shape", None)
    if item["class_name"] == "BatchNormalization" and np.shape(options.get("axis", -1)) == (1,):
        (options["axis"],) = options["axis"]
