"""What a design stores, what the same layers took in floating point, and what the host keeps."""

from collections.abc import Sequence

from brds.hw.design import head_timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.block import BlockDesign
from brds.hw.memory import ceil_div
from brds.results.hardware import StoredSize

_FLOAT_BYTES = 4


def stored_bytes(shapes: Sequence[BlockDesign]) -> int:
    """Returns the bytes that the memory images of a design will hold, before it is built."""
    bits = sum(shape.stored_bits for shape in shapes)
    if head := shapes[-1].head:
        bits += head_timing.sized(head, [shape.geometry for shape in shapes]).engine.stored_bits
    return ceil_div(bits, 8)


def size_of(accelerator: Accelerator, host_bytes: int) -> StoredSize:
    """Returns the bytes that the memory images hold, unused lanes included."""
    bits = {stored.path: len(stored.words) * stored.width for stored in accelerator.memories()}
    floats = sum(
        g.dense_weights + len(g.cell.definition.biased) * g.hidden_size
        for g in accelerator.geometries
    )
    if head := accelerator.head_shape:
        floats += head.weights + sum(own.rows for own in head.engine.layouts.values())
    return StoredSize(
        bytes=ceil_div(sum(bits.values()), 8),
        address_bytes=ceil_div(sum(count for path, count in bits.items() if "/ad" in path), 8),
        float_bytes=_FLOAT_BYTES * floats,
        host_bytes=host_bytes,
    )
