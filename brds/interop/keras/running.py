"""Running a Keras model, or a part of one, on many calls at once."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from brds.interop.keras import loading
from brds.interop.runtimes.base import Calls, Feed
from brds.interop.runtimes.sampling import in_groups

_BATCH = 64


def all_layers(layer: Any) -> Iterator[Any]:
    """Yields a layer or a model, and every layer inside it."""
    yield layer
    wrapped = (getattr(layer, name, None) for name in ("layer", "forward_layer", "backward_layer"))
    for inner in getattr(layer, "layers", None) or filter(None, wrapped):
        yield from all_layers(inner)


def stateful_layers(layer: Any) -> list[Any]:
    """Returns the recurrent layers, in a layer or a model, that keep their state between calls."""
    return [one for one in all_layers(layer) if getattr(one, "stateful", False)]


def packed(model: Any, inputs: Sequence[np.ndarray]) -> Any:
    """Returns a model's inputs in the list or the dict that it takes them in."""
    keras = loading.import_keras()
    nesting = inputs[0] if isinstance(model, keras.Sequential) else model.input
    return keras.tree.pack_sequence_as(nesting, list(inputs))


def running(model: Any, inputs: Sequence[str], outputs: Sequence[str]) -> Calls:
    """Returns the function of a model whose inputs and outputs, in order, take these names."""
    keras = loading.import_keras()

    @jax.numpy_rank_promotion("allow")
    def run(calls: Sequence[Feed]) -> list[Feed]:
        made: list[Feed] = []
        for group in in_groups([(call[inputs[0]],) for call in calls], _BATCH):
            given = [np.concatenate([call[name] for call in calls[group]]) for name in inputs]
            results = model(packed(model, given), training=False)
            arrays = [
                keras.ops.convert_to_numpy(part)[:, None] for part in keras.tree.flatten(results)
            ]
            made += [dict(zip(outputs, own, strict=True)) for own in zip(*arrays, strict=True)]
        return made

    return run


def streaming(model: Any, inputs: Sequence[str], outputs: Sequence[str]) -> Calls:
    """Returns the function of a stateful model, which takes one stream's calls from a zero state.

    The state is handed on here, since `predict` loses it in some releases of Keras.
    """
    keras, size = loading.import_keras(), model.inputs[0].shape[0] or 1
    states = keras.tree.flatten([getattr(one, "states", []) for one in stateful_layers(model)])

    def step(before: list[Any], given: list[Any]) -> tuple[list[Any], list[Any]]:
        with keras.StatelessScope(list(zip(states, before, strict=True))) as scope:
            batch = packed(model, [keras.ops.repeat(one, size, 0) for one in given])
            made = keras.tree.flatten(model(batch, training=False))
        return list(map(scope.get_current_value, states)), [one[:1] for one in made]

    @jax.numpy_rank_promotion("allow")
    def run(calls: Sequence[Feed]) -> list[Feed]:
        given = [np.stack([call[name] for call in calls]) for name in inputs]
        _, made = keras.ops.scan(step, [keras.ops.zeros(one.shape) for one in states], given)
        each = zip(*map(keras.ops.convert_to_numpy, made), strict=True)
        return [dict(zip(outputs, own, strict=True)) for own in each]

    return run


@jax.numpy_rank_promotion("allow")
def opened(content: bytes, inputs: Sequence[str], outputs: Sequence[str]) -> Calls:
    """Returns the function of a .keras file's model."""
    return running(loading.load(content), inputs, outputs)
