"""Taking sequences through a network in batches of one shape, whose size is bounded."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from brds.nn.network.arrays import State
from brds.nn.network.graph import Graph

_MOST_VALUES, _MOST_STEPS, _MOST_SEQUENCES = 2**23, 256, 256

# From frames of (time, batch, inputs) and the state, which is empty at first, to their successors.
Advance = Callable[[np.ndarray, State], tuple[Any, State]]


def run(graph: Graph, sequences: Sequence[np.ndarray], advance: Advance) -> list[np.ndarray]:
    """Returns each sequence's outputs, as (time, outputs)."""
    room = max(1, _MOST_VALUES // graph.values)
    steps = min(max(map(len, sequences)), _MOST_STEPS, room)
    size = min(len(sequences), _MOST_SEQUENCES, room // steps)
    order = sorted(range(len(sequences)), key=lambda number: len(sequences[number]))
    outputs = dict[int, np.ndarray]()
    for first in range(0, len(order), size):
        members = order[first : first + size]
        length = -(-len(sequences[members[-1]]) // steps) * steps
        x = np.zeros((length, size, graph.inputs), sequences[0].dtype)
        for place, number in enumerate(members):
            x[: len(sequences[number]), place] = sequences[number]
        state: State = {}
        parts = []
        for piece in np.split(x, length // steps):
            y, state = advance(piece, state)
            parts.append(y)
        y = np.concatenate(parts)
        outputs |= {n: y[: len(sequences[n]), place] for place, n in enumerate(members)}
    return [outputs[number] for number in range(len(sequences))]
