"""Which axis of the user's arrays has the samples."""

from collections.abc import Collection

import numpy as np

from brds.datasets.series import doubts
from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import Arrays
from brds.interop.whole.harness import Ports


def in_order(
    ports: Ports, arrays: Arrays, assume: Collection[str], name: str
) -> dict[str, np.ndarray]:
    """Returns the user's arrays with their samples first, or refuses any that seem not to be."""
    if "time_first" in assume:
        return dict(sampling.with_axes_swapped(arrays))
    others = [*ports.settings, *(port.name for port in ports.inputs[1:])]
    for array in sampling.main_arrays(arrays, others):
        if array.ndim > len(ports.sample_shape) > 1 and ports.sample_shape[0] in (None, len(array)):
            doubts.require_batch_first(array.reshape(*array.shape[:2], -1), assume, name)
    return dict(arrays)
