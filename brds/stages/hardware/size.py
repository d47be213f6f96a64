"""What a design stores, what the same layers took in floating point, and what the host keeps."""

from brds.hw.design.accelerator import Accelerator
from brds.hw.design.geometry import ceil_div
from brds.results.hardware import StoredSize

_FLOAT_BYTES = 4


def size_of(accelerator: Accelerator, host_bytes: int) -> StoredSize:
    """Returns the bytes that the memory images hold, unused lanes included."""
    bits = {stored.path: len(stored.words) * stored.width for stored in accelerator.memories()}
    floats = sum(
        g.dense_weights + len(g.cell.definition.biased) * g.hidden_size
        for g in accelerator.geometries
    )
    if head := accelerator.head_shape:
        floats += sum(stage.weights + stage.outputs for stage in head.stages if stage.weights)
    return StoredSize(
        bytes=ceil_div(sum(bits.values()), 8),
        address_bytes=ceil_div(sum(count for path, count in bits.items() if "/ad" in path), 8),
        float_bytes=_FLOAT_BYTES * floats,
        host_bytes=host_bytes,
    )
