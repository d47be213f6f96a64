"""An accelerator as data: its formats and the contents of its memories."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int32

from brds.hw.arithmetic.activations import Table
from brds.hw.arithmetic.fixed_point import MAX_FRAC, Arithmetic, namespace, to_floats
from brds.hw.design import memories
from brds.hw.design.memories import Geometry
from brds.nn.weights import LayerWeights

Memory = Int32[np.ndarray, "engine address lane"]


class Formats(NamedTuple):
    """The fraction bits of a layer's seven number formats."""

    x: int
    h: int
    wx: int
    wh: int
    z: int
    gate: int
    c: int

    def fault(self) -> str | None:
        """Why the datapath cannot have these formats, if it cannot."""
        if max(map(abs, self)) > MAX_FRAC:
            return f"fraction bits must lie within {MAX_FRAC} of zero"
        shifts = {
            "x + wx - z": self.x + self.wx - self.z,
            "h + wh - z": self.h + self.wh - self.z,
            "2 gate - c": 2 * self.gate - self.c,
            "2 gate - h": 2 * self.gate - self.h,
            "z": self.z,
            "c": self.c,
            "gate": self.gate,
        }
        negative = (f"the shift {name} is {n}, below 0" for name, n in shifts.items() if n < 0)
        return next(negative, None)


class Layer(NamedTuple):
    """One layer's hardware. The memories are M_WX, M_WH, M_AdX, M_AdH and M_B in the paper."""

    geometry: Geometry
    frac: Formats
    wx: Memory
    wh: Memory
    adx: Memory
    adh: Memory
    b: Memory
    tables: dict[str, Table]
    least_gap_bits: tuple[int, int] = (1, 1)  # Of x and of h.

    def gap_bits(self, side: str) -> int:
        needed = int(getattr(self, f"ad{side}").max()).bit_length()
        return max(int(self.least_gap_bits["xh".index(side)]), needed)

    def memories(self, bits: int) -> Iterator[tuple[str, np.ndarray, int]]:
        """Each memory's file name, its (depth, lanes) contents, and the bits of a lane."""
        lane_bits = {"wx": bits, "wh": bits, "b": bits}
        lane_bits |= {f"ad{side}": self.gap_bits(side) for side in "xh"}
        for name, width in lane_bits.items():
            for engine, words in enumerate(getattr(self, name)):
                yield f"{name}_q{engine}", np.asarray(words), width
        for name, table in self.tables.items():
            yield name, np.stack([table.b, table.a], axis=1), bits


class Accelerator(NamedTuple):
    """A stack of layers that share one word width, rounding and overflow mode."""

    arithmetic: Arithmetic
    layers: tuple[Layer, ...]

    @property
    def bits(self) -> int:
        return self.arithmetic.bits

    def to_words(self, x: Float[Any, "..."]) -> Int32[Any, "..."]:
        """Real inputs as words of the first layer's `x` format."""
        return self.arithmetic.to_words(x, self.layers[0].frac.x)

    def to_floats(self, h: Int32[Any, "..."]) -> Float[Any, "..."]:
        """The numbers that words of the last layer's `h` format mean."""
        return to_floats(h, self.layers[-1].frac.h)


class Plan(NamedTuple):
    """All that calibration settles about a layer. With float weights it gives a `Layer`."""

    geometry: Geometry
    frac: Formats
    tables: dict[str, Table]
    columns_x: Int32[np.ndarray, "4H keep_x"]
    columns_h: Int32[np.ndarray, "4H keep_h"]
    bias_offset: Float[np.ndarray, "4H"]
    least_gap_bits: tuple[int, int] = (1, 1)


def build_layer(arithmetic: Arithmetic, plan: Plan, weights: LayerWeights) -> Layer:
    """Quantises and packs. It can be traced, so fine-tuning calls it on every step."""
    geometry, frac = plan.geometry, plan.frac

    def pack(rows: Any, side: str) -> Memory:
        return memories.pack(rows, geometry, geometry.lanes(side), geometry.passes)

    def stored(matrix: Any, columns: np.ndarray, frac_bits: int) -> Any:
        return arithmetic.to_words(namespace(matrix).take_along_axis(matrix, columns, 1), frac_bits)

    return Layer(
        geometry,
        frac,
        wx=pack(stored(weights.w_x, plan.columns_x, frac.wx), "x"),
        wh=pack(stored(weights.w_h, plan.columns_h, frac.wh), "h"),
        adx=pack(memories.to_gaps(plan.columns_x), "x"),
        adh=pack(memories.to_gaps(plan.columns_h), "h"),
        b=memories.pack(
            arithmetic.to_words(weights.bias + plan.bias_offset, frac.z), geometry, 1, 1
        ),
        tables=plan.tables,
        least_gap_bits=plan.least_gap_bits,
    )


def build(
    arithmetic: Arithmetic, plans: tuple[Plan, ...], layers: tuple[LayerWeights, ...]
) -> Accelerator:
    return Accelerator(
        arithmetic,
        tuple(build_layer(arithmetic, *pair) for pair in zip(plans, layers, strict=True)),
    )
