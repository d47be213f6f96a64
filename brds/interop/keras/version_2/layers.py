"""A layer that stands in for Keras 2's TFOpLambda, SlicingOpLambda and Lambda."""

import json
from typing import Any

import keras

from brds.interop.keras.version_2 import lambdas
from brds.interop.keras.version_2.functions import FUNCTIONS, SPECTRUM

_INDEXING, _CONSTANT_FIRST = "getitem", "_CONSTANT_VALUE"


class Translated(keras.Layer):
    """Makes a `call` of a function of `functions`, or else applies a lambda's `code` to its input.

    Args:
      call: JSON for the function's name, its first argument and the named ones. In those, a tensor
        is {"input": its number}.
    """

    def __init__(self, call: str = "", code: str = "", **more: Any) -> None:
        super().__init__(**more)
        self._call, self._lambda = call, lambdas.read(code)

    def call(self, inputs: Any) -> Any:
        """Returns the result. On symbolic tensors, it is made of Keras's own operations."""
        if self._lambda:
            return self._lambda(inputs)

        def value_of(item: dict[str, Any]) -> Any:
            if "input" in item:
                return keras.tree.flatten(inputs)[item["input"]]
            if item.get("class_name") in ("__tuple__", "__ellipsis__"):
                return item.get("items", ...)
            return slice(item["start"], item["stop"], item["step"]) if "stop" in item else item

        function, first, named = json.loads(self._call, object_hook=value_of)
        if function == _INDEXING:
            index = named["slice_spec"]
            return first[tuple(index) if isinstance(index, list) else index]
        return FUNCTIONS[function](first, **named)


def _is_a_tensor(value: Any) -> bool:
    return isinstance(value, list) and list(map(type, value[:3])) == [str, int, int]


def _of_operation(layer: dict[str, Any], function: str) -> dict[str, Any]:
    """Returns the config for a TensorFlow function, and makes all its tensors plain inputs."""
    (node,), tensors = layer["inbound_nodes"], list[Any]()

    def numbered(value: Any) -> Any:
        if isinstance(value, list) and value[:1] == [_CONSTANT_FIRST]:
            return value[2]
        if _is_a_tensor(value):
            tensors.append([*value[:3], {}])
            return {"input": len(tensors) - 1}
        return list(map(numbered, value)) if isinstance(value, list) else value

    named = node[3] if isinstance(node[0], str) else node[0][3]
    first, named = numbered(node), {key: numbered(named[key]) for key in named if key != "name"}
    layer["inbound_nodes"] = [tensors]
    return {"call": json.dumps([function, first, named])}


def _function(layer: dict[str, Any]) -> str:
    is_an_operation = layer["class_name"] in ("TFOpLambda", "SlicingOpLambda")
    return str(layer["config"]["function"]).rpartition(".")[2] if is_an_operation else ""


def translate(layers: list[dict[str, Any]]) -> None:
    """Puts `Translated` in the place of each of a config's layers whose function brds knows."""
    for layer in layers:
        config, function, new = layer["config"], _function(layer), None
        if function == "stft":  # Keras 3 has no complex tensors, so only its magnitudes will do.
            read = json.dumps(config["name"])
            readers = {_function(one) for one in layers if read in json.dumps(one["inbound_nodes"])}
            function = SPECTRUM if readers == {"abs"} else function
        if function in (*FUNCTIONS, _INDEXING) and len(layer["inbound_nodes"]) == 1:
            new = _of_operation(layer, function)
        elif layer["class_name"] == "Lambda" and isinstance(config["function"], list):
            code, *extras = config["function"]
            if not any((*extras, config.get("arguments"))) and lambdas.read(code):
                new = {"code": code}
        if new:
            layer |= {"class_name": Translated.__name__, "config": {"name": config["name"], **new}}
