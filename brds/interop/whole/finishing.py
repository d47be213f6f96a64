"""From a trace to a network: dropping what is unused, and folding what follows a matrix into it."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from brds.interop.ancestors import needed_for
from brds.interop.whole.constants import Constants
from brds.interop.whole.tracer import Home, Traced, Tracer
from brds.nn.network import places
from brds.nn.network.blocks import Activate, Block, Linear, Scaling
from brds.nn.network.blocks.base import MOST_OUTPUTS
from brds.nn.network.blocks.pointwise import RELU
from brds.nn.network.graph import Graph, Matrix, Network
from brds.nn.network.places import Places


def _sources(wanted: Places) -> set[int]:
    return set(np.unique(places.sources(wanted)).tolist())


def _used(blocks: Sequence[Block], outputs: Places) -> list[Block]:
    def ends(block: Block) -> tuple[set[int], range]:
        return _sources(block.read_places()), range(block.source, block.source + MOST_OUTPUTS)

    return needed_for(_sources(outputs), blocks, ends)


def _scaled(traced: Traced, scaling: Scaling, offset_home: Home | None) -> Traced | None:
    """Returns a matrix with a scaling of its rows in it, or None if that is not what it is."""
    (weight, bias), channels = traced.matrix, scaling.channels.reshape(-1, len(traced.mask))
    scale, offset = scaling.scale[channels[0]], scaling.offset[channels[0]]
    if (channels != channels[0]).any() or not scale.all():
        return None
    if home := traced.bias_home:
        home = home._replace(factors=home.factors * scale)
    elif offset_home:
        home = offset_home._replace(places=offset_home.places[channels[0]])
    bias = offset if bias is None else bias * scale + offset
    matrix = Matrix(np.float32(weight * scale[:, None]), np.float32(bias))
    factors = traced.weight_home.factors * scale[:, None]
    return Traced(matrix, traced.mask, traced.weight_home._replace(factors=factors), home)


def _folded(blocks: Sequence[Block], outputs: Places, tracer: Tracer) -> Iterator[Block]:
    """Yields the blocks, of which each matrix has taken in the scalings and ReLU that follow it."""
    readers = Counter(s for one in blocks for s in _sources(one.read_places())) + Counter(
        _sources(outputs)
    )
    done: dict[int, Block] = {}  # By their sources, in order.
    for block in blocks:
        source = int(places.sources(block.reads.flat[0]))
        before = done.get(source)
        if isinstance(before, Linear) and not before.rectified and readers[source] == 1:
            traced = tracer.matrices[before.name]
            whole = places.of(source, 1, len(before.reads) * len(traced.mask))
            is_relu = isinstance(block, Activate) and block.function == RELU
            new = traced if is_relu else None
            if isinstance(block, Scaling) and np.array_equal(block.reads, whole):
                new = _scaled(traced, block, tracer.offset_homes.get(block.source))
            if new and np.array_equal(block.reads, whole):
                tracer.matrices[before.name] = new
                block = dataclasses.replace(
                    done.pop(source), source=block.source, rectified=is_relu
                )  # type: ignore[call-arg]
        done[block.source] = block
    yield from done.values()


class Homes(NamedTuple):
    """Where a network's weights and biases are in the user's file."""

    network: Network  # As the file has it.
    traced: Mapping[str, Traced]
    constants: Constants

    def changed_tensors(self, new: Network) -> dict[str, np.ndarray]:
        """Returns the file's tensors that differ for these matrices, by their keys."""
        changes = []
        for name, (old, _, weight_home, bias_home, shift) in self.traced.items():
            weight, bias = new.matrices[name]
            if name not in new.fixed_weights and not np.array_equal(weight, old.weight):
                changes.append((weight_home.places, np.asarray(weight) / weight_home.factors))
            if bias_home and name not in new.fixed_biases:
                moved = np.asarray(bias) - old.bias - ((weight - old.weight) * shift).sum(1)
                stored = self.constants.values(bias_home.places)
                changes.append((bias_home.places, stored + moved / bias_home.factors))
        return self.constants.moved(changes)


def finished(tracer: Tracer, inputs: int, tensors: Sequence[Places]) -> Homes:
    """Returns the network that gives these tensors, with its homes."""
    outputs = tracer.outputs(tensors)
    blocks = tuple(_folded(_used(tracer.blocks, outputs), outputs, tracer))
    traced = {name: tracer.matrices[name] for block in blocks for name in block.matrices}
    homes = [home for one in traced.values() for home in (one.weight_home, one.bias_home) if home]
    homes += [
        tracer.offset_homes[b.source]
        for b in blocks
        if isinstance(b, Scaling) and b.source in tracer.offset_homes
    ]
    distinct, counts = np.unique(
        np.concatenate([[0], *(home.places for home in homes)], None), return_counts=True
    )

    def is_fixed(home: Home | None) -> bool:
        is_shared = home and np.isin(home.places, distinct[counts > 1]).any()
        return not home or bool(is_shared) or not tracer.constants.are_stored(home.places)

    network = Network(
        Graph(inputs, blocks, outputs),
        {name: one.matrix for name, one in traced.items()},
        {name: one.mask for name, one in traced.items()},
        frozenset(name for name, one in traced.items() if is_fixed(one.weight_home)),
        frozenset(name for name, one in traced.items() if is_fixed(one.bias_home)),
    )
    return Homes(network, traced, tracer.constants)
