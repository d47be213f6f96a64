"""A candidate's hardware settings, bytes and cycles, before it has any weights."""

import dataclasses
import functools
from collections.abc import Sequence

from brds.configs.hardware import Hardware
from brds.hw import cost
from brds.hw.design import block, head_timing, timing
from brds.hw.design.block import BlockDesign
from brds.nn.weights import full_masks
from brds.search.smallest.candidates import Candidate, Words
from brds.search.smallest.walk import Cost
from brds.stages import sizing
from brds.stages.hardware import designing, head
from brds.stages.hardware.groundwork import Groundwork
from brds.stages.hardware.size import stored_bytes
from brds.stages.smallest.options import usual_words

_LANES = "lanes_x", "lanes_h", "multipliers", "engines"


def cycles_of(shapes: Sequence[BlockDesign]) -> int:
    """Returns the cost model's cycles a step."""
    geometries, last = [shape.geometry for shape in shapes], shapes[-1].head
    return head_timing.sustained_cycles(geometries, last and head_timing.sized(last, geometries))


class Prices:
    """Prices the candidates for one model. Gaps are taken to be as wide as they could be.

    Args:
      hw: the user's settings, with their datapath named.
      groundwork: that of any pruned version of the model.
    """

    def __init__(self, hw: Hardware, minimise: str, groundwork: Groundwork) -> None:
        self.hw, self._minimise, self._groundwork = hw, minimise, groundwork
        self.usual_words = usual_words(hw)
        layers, steps = groundwork.pruned.model.lstm, groundwork.with_buffers(hw).max_steps
        self._dense = [
            block.unsized_geometry(sizing.datapath_of(hw), *pair, steps)
            for pair in zip(layers, full_masks(layers), strict=True)
        ]
        self._head = designing.head_shape(hw, groundwork.task, groundwork.pruned.model)
        self._layer = functools.cache(self._design_layer)
        self._matrix = functools.cache(self._weights_and_address_bits)
        self.cost, self._fitted = functools.cache(self._estimate), functools.cache(self._fit)

    def _with_words(self, words: Words) -> Hardware:
        activation_bits, cell_bits, segments, _ = words
        if not self.hw.is_exact:
            return dataclasses.replace(self.hw, bits=cell_bits)
        return dataclasses.replace(
            self.hw, activation_bits=activation_bits, cell_bits=cell_bits, segments=segments
        )

    def _design_layer(self, n: int, keep_x: int, keep_h: int, words: Words) -> BlockDesign:
        hw = self._with_words(words)
        geometry = dataclasses.replace(self._dense[n], keep_x=keep_x, keep_h=keep_h)
        geometry = geometry.with_lanes(hw.multipliers, hw.lanes_x, hw.lanes_h, hw.engines)
        design = BlockDesign.worst_case(sizing.datapath_of(hw), geometry, hw.segments)
        return design.with_addresses(hw.addresses)

    def _usual_layer(self, n: int, keep_x: int, keep_h: int) -> BlockDesign:
        return self._layer(n, keep_x, keep_h, self.usual_words)

    def _weights_and_address_bits(self, matrix: int, keep: int) -> tuple[int, int]:
        dense, side = self._dense[matrix // 2], "xh"[matrix % 2]
        pair = (dense.keep_x, keep) if matrix % 2 else (keep, dense.keep_h)
        design = self._usual_layer(matrix // 2, *pair)
        addresses, g = design.images().get(f"ad{side}"), design.geometry
        return g.stored_weights(
            side
        ), g.engines * addresses.depth * addresses.width if addresses else 0

    def matrix_bits(self, matrix: int, keep: int, bits: int) -> int:
        """Returns the bits of one matrix's weights and addresses."""
        weights, address_bits = self._matrix(matrix, keep)
        return weights * bits + address_bits

    def layer_cycles(self, n: int, keep_x: int, keep_h: int) -> int:
        """Returns the cycles a step of one layer."""
        return timing.cycles_per_step(self._usual_layer(n, keep_x, keep_h).geometry)

    def shapes(self, candidate: Candidate) -> list[BlockDesign]:
        """Returns a candidate's layers, with the lanes and engines that are asked for."""
        (keep, bits, words), shapes = candidate, []
        for n in range(len(self._dense)):
            design = self._layer(n, *keep[2 * n : 2 * n + 2], words)
            shapes.append(design.with_weight_bits(*bits[2 * n : 2 * n + 2]) if bits else design)
        return block.with_sent(head.after(shapes, self._head), self._groundwork.sent)

    def cycles(self, candidate: Candidate) -> int:
        """Returns a candidate's cycles a step, with the lanes and engines that are asked for."""
        return cycles_of(self.shapes(candidate))

    def cost_of(self, shapes: Sequence[BlockDesign]) -> Cost:
        """Returns what is minimised, and then the bytes."""
        size = stored_bytes(shapes)
        return cycles_of(shapes) if self._minimise == "cycles" else size, size

    def _estimate(self, candidate: Candidate) -> Cost:
        return self.cost_of(self.shapes(candidate))

    def _fit(self, candidate: Candidate) -> tuple[Hardware, bool]:
        """Returns a candidate's settings, and whether they meet the constraints.

        The usual lanes and engines give way to the fastest that fit a device which was named.
        """
        hw, (_, bits, words), device = self.hw, candidate, sizing.device_of(self.hw)
        widths = (
            designing.narrow_widths([bits[n : n + 2] for n in range(0, len(bits), 2)])
            if bits
            else {}
        )
        hw, shapes = dataclasses.replace(self._with_words(words), **widths), self.shapes(candidate)
        if hw.steps_per_second:
            return hw, sizing.at_the_rate(shapes, hw) is not None
        if device == sizing.device_of(Hardware()) or cost.estimate(shapes, device, hw.mhz).fits:
            return hw, True
        by_hand = any(getattr(hw, name) != getattr(Hardware, name) for name in _LANES)
        best = None if by_hand else cost.fastest(shapes, device)
        return (dataclasses.replace(hw, **best._asdict()), True) if best else (hw, False)

    def settings(self, candidate: Candidate) -> Hardware:
        """Returns the settings that build a candidate."""
        return self._fitted(candidate)[0]

    def fits(self, candidate: Candidate) -> bool:
        """Returns whether a candidate reaches any rate that is asked, and fits any named device."""
        return self._fitted(candidate)[1]
