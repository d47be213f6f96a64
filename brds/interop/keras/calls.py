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


def _called_with_masks(operation: Any, args: Any, kwargs: Any) -> Any:
    """Calls an operation on symbolic tensors, and names any masks that Keras hands it unasked."""
    own, masks = operation.compute_output_spec, dict[str, Any]()

    def noting(*given: Any, **named: Any) -> Any:
        flatten = loading.import_keras().tree.flatten
        for key, value in named.items():
            if key.endswith("mask") and any(one is not None for one in flatten(value)):
                masks[key] = value
        return own(*given, **named)

    operation.compute_output_spec = noting
    made = operation(*args, **kwargs)
    operation.compute_output_spec = own
    return operation(*args, **kwargs | masks) if masks else made


def flattened(model: Any) -> CallGraph:
    """Returns a model's graph with any models inside it opened, and with every mask a tensor."""
    keras, graph, named = loading.import_keras(), calls_of(model), dict[str, Any]()
    from brds.interop.keras.version_2.layers import Translated

    def opened(call: Call, args: Any, kwargs: Any) -> Any:
        operation = call.operation
        if isinstance(operation, keras.Sequential | keras.Function):
            return outputs_of(calls_of(operation), keras.tree.flatten(args))
        if isinstance(operation, Translated):
            return operation.call(*args)
        if not any(operation is one for one in named.values()):
            # Names must differ, also from those that Keras gives the operations on masks.
            name = operation.name if isinstance(operation, keras.Layer) else f"ops_{operation.name}"
            operation.name = f"{name}_{len(named)}" if name in named else name
            named[operation.name] = operation
        return _called_with_masks(operation, args, kwargs)

    def outputs_of(own: CallGraph, inputs: Sequence[Any]) -> list[Any]:
        made = own.replay(dict(zip(own.inputs, inputs, strict=True)), own.outputs, opened)
        return [made[name] for name in own.outputs]

    pairs = zip(graph.inputs, model.inputs, strict=True)
    inputs = [keras.Input(one.shape[1:], dtype=one.dtype, name=str(name)) for name, one in pairs]
    return calls_of(keras.Model(inputs, outputs_of(graph, inputs)))
