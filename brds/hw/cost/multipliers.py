"""Which products take DSP blocks, and how many."""

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.cost.devices import ECP5
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import Parallelism
from brds.hw.memory import ceil_div
from brds.results.cost import Device

_MOST_IN_LUTS = 48  # The product of a weight's and an operand's bits, as in brds_dot_product.sv.


def tiles(a_bits: int, b_bits: int, device: Device) -> int:
    """Returns the DSP blocks that one product of two words takes.

    A product wider than a DSP is tiled. On a Xilinx part every tile spends a bit on a sign; on an
    ECP5 none does, and one bit left over goes to LUTs.
    """
    sign = device.family != ECP5
    pairs = zip(sorted((a_bits, b_bits), reverse=True), device.dsp_ports, strict=True)
    first, second = (ceil_div(bits - 1, port - sign) for bits, port in pairs)
    return first * second


def is_in_luts(design: BlockDesign, side: str) -> bool:
    """Returns whether a side's products are so narrow that LUTs are cheaper for them."""
    area = design.side(side).weight_bits * design.datapath.activations.bits
    return design.datapath.is_exact and area <= _MOST_IN_LUTS


def dsps(design: BlockDesign, parallelism: Parallelism, device: Device) -> int:
    """Returns the DSP blocks of a layer that has these lanes and engines."""
    _, operand, cell = design.widths
    each = design.geometry.graph.multipliers * tiles(cell, cell, device)
    for side, lanes in zip("xh", parallelism, strict=False):
        if not is_in_luts(design, side):
            each += lanes * tiles(design.side(side).weight_bits, operand, device)
        if design.datapath.is_exact:
            each += tiles(design.sum_bits(side), SCALE_BITS, device)
    return parallelism.engines * each
