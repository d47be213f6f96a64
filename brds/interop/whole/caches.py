"""The earlier frames that a stream is handed back at each call, as History blocks.

A model that streams a convolution takes its last inputs as a state, and gives them back with the
oldest dropped. So each value of that state is some signal, delayed.
"""

import dataclasses

import numpy as np

from brds.interop.found import Unsupported
from brds.interop.whole.tracer import CACHED, Tracer
from brds.nn.network import places
from brds.nn.network.places import Places

_NOT_A_DELAY = "it reads a state that is neither a recurrent layer's own nor some earlier frames"


def _traced_back(state: Places, following: Places) -> tuple[Places, np.ndarray]:
    """Returns the signal that each value of a state once was, and how many steps ago."""
    origins, delays = state.copy(), np.zeros(len(state), int)
    while (is_cached := places.sources(origins) == CACHED).any():
        if delays.max() == len(state) or not np.isin(origins[is_cached], state).all():
            raise Unsupported(_NOT_A_DELAY)
        origins[is_cached] = following[origins[is_cached] - state[0]]
        delays += is_cached
    return origins, delays


def keep_on_the_chip(tracer: Tracer, state: Places, following: Places) -> None:
    """Makes the blocks that read a state read a History instead.

    Args:
      following: the value that each place of the state has in the next call.
    """
    state = state.ravel()
    readers = [one for one in tracer.blocks if np.isin(one.reads, state).any()]
    if not readers:
        return
    tracer.name = readers[0].name
    origins, delays = _traced_back(state, following.ravel())
    signals, columns = np.unique(origins, return_inverse=True)
    sources = places.sources(signals)
    if sources[0] < 0 or sources[-1] >= readers[0].source:  # They are constant, or come later.
        raise Unsupported(_NOT_A_DELAY)
    kept = tracer.history(signals, delays.max() + 1)[-1 - delays, columns]
    tracer.blocks.insert(tracer.blocks.index(readers[0]), tracer.blocks.pop())
    for reader in readers:
        reads, is_state = reader.reads.copy(), np.isin(reader.reads, state)
        reads[is_state] = kept[reads[is_state] - state[0]]
        tracer.blocks[tracer.blocks.index(reader)] = dataclasses.replace(reader, reads=reads)
