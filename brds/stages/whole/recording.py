"""What results.json records of a whole model's design."""

import math
from collections.abc import Iterator

import numpy as np

from brds.hw.network import emulator
from brds.hw.network.building import Design
from brds.hw.network.engine import Engine
from brds.interop.whole import parting
from brds.interop.whole.lifting import Lifted
from brds.nn.network import arrays
from brds.nn.network.floats import FloatOps
from brds.nn.network.graph import Network
from brds.results.hardware import StoredSize
from brds.results.network import BlockReport, HostNode

_FLOAT_BYTES = 4


def size(lifted: Lifted, design: Design) -> StoredSize:
    """Returns the bytes of the chip's memories, of those layers in float32, and of the host's."""
    before, chip, after = lifted.parting
    gaps = sum(own.rows * own.keep * own.gap_bits for own in design.chain.layouts.values())
    return StoredSize(
        bytes=design.chain.stored_bytes,
        address_bytes=math.ceil(gaps / 8),
        float_bytes=_FLOAT_BYTES * parting.total(node.numbers for node in chip),
        host_bytes=parting.total(node.weights for node in (*before, *after)),
    )


def host_nodes(parts: parting.Parting) -> Iterator[HostNode]:
    """Yields the operations that stay on the host."""
    for node in (*parts.before, *parts.after):
        stored, is_before = sum(node.weights.values()), node in parts.before
        yield HostNode(
            name=node.name, kind=node.kind, bytes=stored, is_before=is_before, problem=node.problem
        )


def blocks(original: Network, design: Design, x: np.ndarray) -> Iterator[BlockReport]:
    """Yields each block's figures, with its error on frames of (time, batch, inputs)."""
    network, chain = design.network, design.chain
    _, wanted = original.graph.run(FloatOps(original.matrices, {}, None), arrays.from_frames(x))
    found = emulator.advance(network, network.to_words(x), {}).sources
    stored, cycles = map(chain.by_block, (Engine.bytes_by_block, Engine.cycles_by_block))
    for block in network.graph.blocks:
        ours, theirs = found[block.source], wanted[block.source]
        error = np.linalg.norm(np.ldexp(ours.words, -ours.frac) - theirs) / (
            np.linalg.norm(theirs) or 1
        )
        layouts = [chain.layouts[name] for name in block.matrices]
        yield BlockReport(
            name=block.name,
            kind=block.label,
            weights=sum(int(original.masks[name].sum()) for name in block.matrices),
            kept=sum(own.rows * own.keep for own in layouts),
            weight_bits=tuple(own.weight_bits for own in layouts),
            bytes=stored[block.name],
            cycles=cycles[block.name],
            error=float(error),
        )
