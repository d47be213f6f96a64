"""What the user and the circuit settle before calibration."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.design import block
from brds.hw.design.block import BlockDesign
from brds.nn.weights import LayerMask, LayerWeights


class Fixed(NamedTuple):
    """What is settled of a layer before calibration, beside its formats."""

    design: BlockDesign | None = None  # Its lanes and engines, and its least widths.
    table_shifts: Mapping[str, int] = {}
    scales: Sequence[np.ndarray] = ()  # Of each matrix's rows, which the exact datapath needs.
    weight_bits: tuple[int, int] | None = None  # Of W_x and of W_h, on the exact datapath.


class Settings(NamedTuple):
    """The options of `calibrate`, most of which are `hw.*` fields of the config."""

    datapath: Datapath
    segments: int = 32
    multipliers: int = 84
    lanes_x: int | None = None
    lanes_h: int | None = None
    engines: int = 4
    bias_correction: bool = True
    pins: tuple[Mapping[str, int], ...] = ()  # For each layer, the formats the user has fixed.
    fixed: tuple[Fixed, ...] = ()  # For each layer.
    any_gap: bool = False
    max_steps: int | None = None
    x_peak: float = 0.0  # The first layer's x is given this range, where that costs little.
    addresses: str | None = None  # On the exact datapath.

    def design_of(self, weights: LayerWeights, mask: LayerMask, fixed: Fixed) -> BlockDesign:
        """Returns a pruned layer's design, with the lanes and engines that are asked for.

        It keeps the lanes, engines, kinds of address and widths of any design in `fixed`.
        """
        geometry = block.unsized_geometry(self.datapath, weights, mask, self.max_steps)
        if like := fixed.design:
            sized = geometry.at(like.geometry.parallelism)
            return like._replace(geometry=dataclasses.replace(sized, masked=like.geometry.masked))
        geometry = geometry.with_lanes(self.multipliers, self.lanes_x, self.lanes_h, self.engines)
        design = BlockDesign.worst_case(self.datapath, geometry, self.segments, fixed.weight_bits)
        design = design if self.any_gap else block.fitted_to(design, mask)
        return design.with_addresses(self.addresses)
