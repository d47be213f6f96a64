"""The calls that a Keras model makes, in order, as its config lists them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from brds.interop.keras import loading


class Tensor(str):
    """The name of a tensor, among a call's arguments."""


class Call(NamedTuple):
    """A layer or an operation, with its arguments."""

    name: str
    operation: Any
    args: Sequence[Any]
    kwargs: Mapping[str, Any]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The tensors that it reads."""
        leaves = loading.import_keras().tree.flatten([self.args, self.kwargs])
        return tuple(leaf for leaf in leaves if isinstance(leaf, Tensor))

    def output(self, number: int) -> Tensor:
        """Returns the name of one of its outputs."""
        return Tensor(f"{self.name}:{number}" if number else self.name)


class CallGraph(NamedTuple):
    """A model's graph."""

    inputs: list[str]
    calls: list[Call]
    outputs: list[str]

    def replay(
        self,
        given: Mapping[str, Any],
        wanted: Sequence[str],
        apply: Callable[[Call, Any, Any], Any],
    ) -> dict[str, Any]:
        """Returns all tensors from the `given` to the `wanted`. `apply` makes a call's outputs."""
        tree, made = loading.import_keras().tree, dict(given)
        needed, calls = set(wanted) - set(given), []

        def value_of(leaf: Any) -> Any:
            return made[leaf] if isinstance(leaf, Tensor) else leaf

        for call in reversed(self.calls):
            if any(name.partition(":")[0] == call.name for name in needed):
                calls.append(call)
                needed |= set(call.inputs) - set(given)
        for call in reversed(calls):
            arguments = [list(call.args), dict(call.kwargs)]
            filled = tree.map_structure(value_of, arguments)
            outputs = enumerate(tree.flatten(apply(call, *filled)))
            for n, value in outputs:
                made.setdefault(call.output(n), value)
        return made


def _in_order(calls: list[Call], inputs: Sequence[str]) -> Iterator[Call]:
    """Yields each call after those that feed it. A config lists a shared layer's together."""
    done = set(inputs)
    while calls:
        ready = next(
            call for call in calls if all(name.partition(":")[0] in done for name in call.inputs)
        )
        calls = [call for call in calls if call is not ready]
        done.add(ready.name)
        yield ready


def calls_of(model: Any) -> CallGraph:
    """Returns the graph of a Sequential or a functional model."""
    keras = loading.import_keras()
    if isinstance(model, keras.Sequential):
        names = [f"{model.name} input", *(layer.name for layer in model.layers)]
        calls = [
            Call(one.name, one, [Tensor(name)], {})
            for one, name in zip(model.layers, names, strict=False)
        ]
        return CallGraph(names[:1], calls, names[-1:])
    config, operations = model.get_config(), {one.name: one for one in model.operations}
    counts = {entry["name"]: len(entry["inbound_nodes"]) for entry in config["layers"]}

    def tensor(name: str, call: int, output: int) -> Tensor:
        return Call(
            f"{name} {call + 1}" if call and counts[name] > 1 else name, None, (), {}
        ).output(output)

    def argument(value: Any) -> Any:
        kind = value.get("class_name") if isinstance(value, dict) else None
        if kind == "__keras_tensor__":
            return tensor(*value["config"]["keras_history"])
        if kind == "__tuple__":
            return tuple(map(argument, value["config"]["value"]))
        if isinstance(value, list | tuple):
            return type(value)(map(argument, value))
        if isinstance(value, dict) and not kind:
            return {key: argument(item) for key, item in value.items()}
        return keras.saving.deserialize_keras_object(value) if kind else value

    def ends(nested: Any) -> list[str]:
        leaves = keras.tree.flatten(nested)
        return [tensor(*leaves[n : n + 3]) for n in range(0, len(leaves), 3)]

    calls = [
        Call(
            tensor(entry["name"], n, 0),
            operations[entry["name"]],
            argument(node["args"]),
            argument(node["kwargs"]),
        )
        for entry in config["layers"]
        for n, node in enumerate(entry["inbound_nodes"])
    ]
    inputs = ends(config["input_layers"])
    return CallGraph(inputs, list(_in_order(calls, inputs)), ends(config["output_layers"]))
