"""An accelerator as data: a datapath, and a stack of layers with any head."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int32

from brds.hw.arithmetic.datapath import Datapath, Format
from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.design import head_timing
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import Geometry
from brds.hw.design.head import Head, HeadShape, unbuildable
from brds.hw.design.layer import Layer
from brds.hw.design.sending import Part, Signal, marked, parts_of, signals_of
from brds.hw.memory import Stored
from brds.nn.cells import BACKWARD
from brds.support.errors import BrdsError
from brds.support.xla import namespace


class Accelerator(NamedTuple):
    """A stack of layers that share one datapath."""

    datapath: Datapath
    layers: tuple[Layer, ...]

    @property
    def bits(self) -> int:
        """The width of the cell's words, which no word of a stream exceeds."""
        return self.datapath.cell.bits

    @property
    def input_format(self) -> Format:
        """The format of the first layer's x."""
        return self.layers[0].frac.of("x", self.datapath)

    @property
    def designs(self) -> list[BlockDesign]:
        """The sizes and widths of each layer."""
        return [layer.design(self.datapath) for layer in self.layers]

    @property
    def geometries(self) -> list[Geometry]:
        """The geometry of each layer."""
        return [layer.geometry for layer in self.layers]

    @property
    def head(self) -> Head | None:
        """The layers after h that are on the chip, or None."""
        return self.layers[-1].head

    @property
    def head_shape(self) -> HeadShape | None:
        """The sizes of the head's engine, or None."""
        return self.head.shape if self.head else None

    def with_head(self, head: Head | None) -> "Accelerator":
        """Returns a copy with this head, or with none."""
        return self._replace(layers=(*self.layers[:-1], self.layers[-1]._replace(head=head)))

    def with_sized_head(self, head: Head) -> "Accelerator":
        """Returns a copy with this head, on the fewest lanes that keep up with the layers."""
        lanes = head_timing.sized(head.shape, self.geometries).engine.lanes
        return self.with_head(dataclasses.replace(head, design=head.design.with_lanes([lanes])))

    @property
    def parts(self) -> list[Part]:
        """The parts of what its layers send for each step, or pass to its head."""
        return parts_of(self.geometries)

    @property
    def sends(self) -> list[Signal]:
        """The signals that are side by side in `Result.h`: pairs of a layer and "h" or "c"."""
        return signals_of(self.geometries)

    def sending(self, wanted: Collection[Signal]) -> "Accelerator":
        """Returns a copy that sends `wanted` too. Both directions of a layer count as layers."""
        geometries = marked(self.geometries, wanted)
        if self.head and any(g.also_sends for g in geometries):
            raise unbuildable("the model reads more of its layers than the last one's h")
        pairs = zip(self.layers, geometries, strict=True)
        return self._replace(layers=tuple(layer._replace(geometry=g) for layer, g in pairs))

    def format_of(self, part: Part) -> Format:
        """Returns the format of a part's words."""
        return self.layers[part.entries[0]].frac.of(part.signal, self.datapath)

    @property
    def h_size(self) -> int:
        """The width of the last layer's h, with both halves if it is bidirectional."""
        last = self.layers[-1]
        return last.geometry.output_size * (1 + last.cell.paired)

    @property
    def from_last(self) -> int:
        """The number of words of the final h that the last step gives.

        The others are a backward layer's, which ends at the first step.
        """
        last = self.layers[-1]
        return self.h_size - last.geometry.output_size * (last.cell.direction == BACKWARD)

    def memories(self) -> Iterator[Stored]:
        """Yields every memory of the layers, and then of the head."""
        for index, layer in enumerate(self.layers):
            for name, words, bits in layer.memories(self.datapath):
                yield Stored(f"layer{index}/{name}", index, words, bits)
        for stored in self.head.design.memories() if self.head else ():
            yield stored._replace(owner=len(self.layers))

    def to_words(self, x: Float[Any, "..."]) -> Int32[Any, "..."]:
        """Quantises real inputs to words of the first layer's `x` format."""
        return self.datapath.activations.to_words(x, self.layers[0].frac.x)

    def to_floats(self, h: Int32[Any, "..."]) -> Float[Any, "..."]:
        """Returns the numbers that the words of `Result.h` mean, each in its own layer's format."""
        if len(parts := self.parts) == 1:
            return to_floats(h, self.layers[-1].frac.h)
        xp, ends = namespace(h), np.cumsum([part.words for part in parts])
        if np.shape(h)[-1:] != (ends[-1],):
            raise BrdsError(f"h has shape {np.shape(h)}; give whole steps of {ends[-1]} words")
        pieces = zip(xp.split(xp.asarray(h), ends[:-1], -1), parts, strict=True)
        values = [to_floats(words, self.format_of(part).frac) for words, part in pieces]
        return xp.concatenate(values, -1)
