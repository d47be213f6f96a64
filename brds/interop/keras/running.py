"""Running a Keras model, or a part of one, on many calls at once."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from brds.interop.keras import loading
from brds.interop.runtimes.base import Calls, Feed
from brds.interop.runtimes.sampling import in_groups

_BATCH = 64


def running(model: Any, inputs: Sequence[str], outputs: Sequence[str]) -> Calls:
    """Returns the function of a model whose inputs and outputs, in order, take these names."""
    keras = loading.import_keras()

    @jax.numpy_rank_promotion("allow")
    def run(calls: Sequence[Feed]) -> list[Feed]:
        made: list[Feed] = []
        for group in in_groups([(call[inputs[0]],) for call in calls], _BATCH):
            given = [np.concatenate([call[name] for call in calls[group]]) for name in inputs]
            nesting = given[0] if isinstance(model, keras.Sequential) else model.input
            results = model(keras.tree.pack_sequence_as(nesting, given), training=False)
            arrays = [
                keras.ops.convert_to_numpy(part)[:, None] for part in keras.tree.flatten(results)
            ]
            made += [dict(zip(outputs, own, strict=True)) for own in zip(*arrays, strict=True)]
        return made

    return run


@jax.numpy_rank_promotion("allow")
def opened(content: bytes, inputs: Sequence[str], outputs: Sequence[str]) -> Calls:
    """Returns the function of a .keras file's model."""
    return running(loading.load(content), inputs, outputs)
