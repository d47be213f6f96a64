"""Folding a scaling into the matrices that read it, where that costs narrow words little.

A matrix's operands share one format, and a row's weights share one scale. So a scaling that takes
away a large offset, or gives features like sizes, is worth its cycles, and stays.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brds.interop.whole.finishing import Homes
from brds.interop.whole.tracer import Traced
from brds.nn.network import arrays, places
from brds.nn.network.blocks import Block, Linear, Pooling, Recurrent, Scaling
from brds.nn.network.floats import FloatOps
from brds.nn.network.graph import Graph, Matrix, Network
from brds.nn.network.ops import Value
from brds.nn.network.places import Places

# How much a fold may multiply the noise of rounding a matrix's operands, and its weights.
_MOST_NOISE = np.array([2, 1.2])


class _Columns(NamedTuple):
    """What each of a matrix's operands does."""

    ends: np.ndarray  # Its least and its greatest value, in either order.
    deviation: np.ndarray

    def noise(self, weight: np.ndarray) -> np.ndarray:
        """Returns what rounding the operands, and the weights, adds to the sums, up to a factor."""
        of_operands = np.abs(self.ends).max() * np.linalg.norm(weight)
        of_weights = np.linalg.norm(np.abs(weight).max(1)) * np.linalg.norm(self.deviation)
        return np.array([of_operands, of_weights])


def _columns(network: Network, sequences: Sequence[np.ndarray]) -> dict[str, _Columns]:
    """Returns what each matrix is given, for these sequences of frames."""
    rows: dict[str, list[np.ndarray]] = {name: [] for name in network.matrices}

    class Noting(FloatOps):
        def linear(self, matrix: str, x: Value, signal: str, rectified: bool = False) -> Value:
            rows[matrix].append(np.moveaxis(x, 1, -1).reshape(-1, x.shape[1]))
            return super().linear(matrix, x, signal, rectified)

    for length in sorted(set(map(len, sequences))):
        x = np.stack([one for one in sequences if len(one) == length], 1)
        network.graph.run(Noting(network.matrices, {}, None), arrays.from_frames(x))
    given = {name: np.concatenate(own) for name, own in rows.items()}
    return {name: _Columns(np.array([x.min(0), x.max(0)]), x.std(0)) for name, x in given.items()}


def _readers(graph: Graph, scaling: Scaling) -> list[Block]:
    """Returns the blocks that read a scaling, or none if it gives any of the network's outputs."""
    if scaling.source in places.sources(graph.outputs):
        return []
    return [one for one in graph.blocks if scaling.source in places.sources(one.read_places())]


def _bypassing(scaling: Scaling, reads: Places) -> tuple[Places, np.ndarray, np.ndarray] | None:
    """Returns `reads` with a scaling's inputs for its outputs, and the scale and offset they lack.

    Those must be the same all along the first axis. So with padding, there can be no offset.
    """
    is_scaled, is_real = places.sources(reads) == scaling.source, reads != places.ZERO
    numbers = np.where(is_scaled, places.offsets(reads), 0)
    channels = scaling.channels.ravel()[numbers]
    scales = np.where(is_scaled, scaling.scale[channels], 1)
    offsets = np.where(is_scaled, scaling.offset[channels], 0)
    scale = np.take_along_axis(scales, is_real.argmax(0)[None], 0)[0]
    if (scales != scale)[is_real].any() or (offsets != offsets[0]).any() or not scale.all():
        return None
    return np.where(is_scaled, scaling.reads.ravel()[numbers], reads), scale, offsets[0]


def _past_pooling(graph: Graph, scaling: Scaling) -> Graph | None:
    """Returns a graph in which a scaling follows the pooling that reads it, if that is the same."""
    readers = _readers(graph, scaling)
    if len(readers) != 1 or not isinstance(pooling := readers[0], Pooling):
        return None
    if not (found := _bypassing(scaling, pooling.reads)):
        return None
    reads, scale, offset = found
    if pooling.factor is None and (scale < 0).any():
        return None
    offset = offset * (1 if pooling.factor is None else pooling.factor * len(reads))
    pairs, channels = np.unique([scale.ravel(), offset.ravel()], axis=1, return_inverse=True)
    pooled = dataclasses.replace(pooling, source=scaling.source, reads=reads)
    scaled = Scaling(
        name=scaling.name,
        source=pooling.source,
        reads=places.of(scaling.source, 1, scale.size),
        channels=channels.reshape(1, -1),
        scale=pairs[0],
        offset=pairs[1],
    )
    new: dict[Block, list[Block]] = {scaling: [], pooling: [pooled, scaled]}
    blocks = (block for one in graph.blocks for block in new.get(one, [one]))
    return dataclasses.replace(graph, blocks=tuple(blocks))


def _taking_in(traced: Traced, scale: np.ndarray, offset: np.ndarray) -> Traced:
    """Returns the matrix that gives for x what this one gives for x * scale + offset."""
    (weight, bias), home = traced.matrix, traced.weight_home
    if offset.any():
        bias = np.float32(weight @ offset + (0 if bias is None else bias))
    return traced._replace(
        matrix=Matrix(np.float32(weight * scale), bias),
        weight_home=home._replace(factors=home.factors * scale),
        shift=(traced.shift + offset) / scale,
    )


class _Folder:
    """A network from which scalings are taken away, one at a time."""

    def __init__(self, homes: Homes, sequences: Sequence[np.ndarray]) -> None:
        self._network, self.graph = homes.network, homes.network.graph
        self.traced, self._columns = dict(homes.traced), _columns(homes.network, sequences)
        self._allowed = {
            name: _MOST_NOISE * self._columns[name].noise(matrix.weight)
            for name, matrix in homes.network.matrices.items()
        }

    def _without(self, scaling: Scaling, reader: Block) -> tuple[Block, Traced, _Columns] | None:
        """Returns a reader that has taken a scaling in, or None if it cannot or should not."""
        if not isinstance(reader, Linear | Recurrent):
            return None
        if not (found := _bypassing(scaling, reader.reads)):
            return None
        (reads, scale, offset), name = found, reader.matrices[0]
        reader = dataclasses.replace(reader, reads=reads)
        # Pruning changes what an offset adds to the sums, and the user's file must hold that.
        lacks_a_bias = name in self._network.fixed_biases - self._network.fixed_weights
        is_also_its_state = scaling.source in places.sources(reader.read_places())
        if (lacks_a_bias and offset.any()) or is_also_its_state:
            return None
        traced = _taking_in(self.traced[name], scale, offset)
        ends, deviation = self._columns[name]
        columns = _Columns((ends - offset) / scale, deviation / np.abs(scale))
        is_quiet = (columns.noise(traced.matrix.weight) <= self._allowed[name]).all()
        return (reader, traced, columns) if is_quiet else None

    def fold(self, name: str) -> None:
        """Moves a scaling past any pooling, and then folds it away if all its readers take it."""
        (scaling,) = (one for one in self.graph.blocks if one.name == name)
        assert isinstance(scaling, Scaling)
        if moved := _past_pooling(self.graph, scaling):
            self.graph = moved
            return self.fold(name)
        taken = [self._without(scaling, reader) for reader in _readers(self.graph, scaling)]
        if taken and all(taken):
            blocks = {one.name: one for one in self.graph.blocks if one is not scaling}
            for reader, traced, columns in filter(None, taken):
                blocks[reader.name], matrix = reader, reader.matrices[0]
                self.traced[matrix], self._columns[matrix] = traced, columns
            self.graph = dataclasses.replace(self.graph, blocks=tuple(blocks.values()))


def folded(homes: Homes, sequences: Sequence[np.ndarray]) -> Homes:
    """Returns a network without the scalings that its matrices can take in, judged on frames."""
    names = [one.name for one in homes.network.graph.blocks if isinstance(one, Scaling)]
    if not names:
        return homes
    folder = _Folder(homes, sequences)
    for name in reversed(names):
        folder.fold(name)
    matrices = {name: one.matrix for name, one in folder.traced.items()}
    network = homes.network._replace(graph=folder.graph, matrices=matrices)
    return homes._replace(network=network, traced=folder.traced)
