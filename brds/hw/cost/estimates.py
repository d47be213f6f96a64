"""A model of the accelerator's cycles, memories, DSPs and block RAMs."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from brds.hw.design import timing
from brds.hw.design.memories import Geometry, ceil_div
from brds.results.cost import AdvisedCost, Cost, Device, LayerCost, MemoryCost
from brds.results.records import joined

_FUNCTION_MULTIPLIERS = 6  # Three tables and the three products of equation 2.
_LUT_RAM_DEPTH = 64  # Memories no deeper than this go into LUTs.
_HALF_BRAM_SHAPES = ((16384, 1), (8192, 2), (4096, 4), (2048, 9), (1024, 18))
_ONE_READ_PORT_SHAPE = (512, 36)


class LayerShape(NamedTuple):
    """All that a layer's cost depends on, beside the word width."""

    geometry: Geometry
    gap_bits_x: int
    gap_bits_h: int
    segments: int

    @classmethod
    def worst_case(cls, geometry: Geometry, segments: int) -> "LayerShape":
        """With no weights to look at, a gap may span all of a row's pruned columns."""
        x, h = (max(1, (geometry.width(s) - geometry.keep(s)).bit_length()) for s in "xh")
        return cls(geometry, x, h, segments)


class _Memory(NamedTuple):
    width: int
    depth: int
    copies: int
    read_ports: int = 1

    @property
    def bits(self) -> int:
        return self.width * self.depth * self.copies

    @property
    def brams(self) -> float:
        """In 36 Kb blocks, from 18 Kb halves in the shape that needs the fewest."""
        if self.depth <= _LUT_RAM_DEPTH:
            return 0
        shapes = [*_HALF_BRAM_SHAPES, *[_ONE_READ_PORT_SHAPE] * (self.read_ports == 1)]
        halves = min(ceil_div(self.depth, d) * ceil_div(self.width, w) for d, w in shapes)
        return self.copies * halves / 2


def _memories(shape: LayerShape, bits: int, x_words: int) -> dict[str, _Memory]:
    g, h_words = shape.geometry, timing.h_words(shape.geometry)

    def vector(size: int, words: int, lanes: int) -> _Memory:
        """Two banks, since the next step's vector is written while both ports read this one's."""
        copies = 2 * g.engines * ceil_div(lanes, 2)
        return _Memory(words * bits, ceil_div(size, words), copies, read_ports=2)

    return {
        "M_WX": _Memory(g.lanes_x * bits, g.depth, g.engines),
        "M_WH": _Memory(g.lanes_h * bits, g.depth, g.engines),
        "M_AdX": _Memory(g.lanes_x * shape.gap_bits_x, g.depth, g.engines),
        "M_AdH": _Memory(g.lanes_h * shape.gap_bits_h, g.depth, g.engines),
        "M_B": _Memory(bits, 4 * g.local_units, g.engines),
        "M_X": vector(g.input_size, x_words, g.lanes_x),
        "M_H": vector(g.hidden_size, h_words, g.lanes_h),
        "M_C": _Memory(bits, g.local_units, g.engines),
        "tables": _Memory(2 * bits, shape.segments, 3 * g.engines),
        "queue": _Memory(
            h_words * bits + 1, 2 << (ceil_div(g.hidden_size, h_words) - 1).bit_length(), 1
        ),
    }


def _layer_cost(shape: LayerShape, x_words: int, bits: int, device: Device) -> LayerCost:
    g, parts = shape.geometry, _memories(shape, bits, x_words)
    lanes, rows = g.lanes_x + g.lanes_h, 4 * g.hidden_size
    # A product wider than a DSP is tiled, and only one tile of each operand carries the sign.
    tiles = ceil_div(bits - 1, device.dsp_ports[0] - 1) * ceil_div(
        bits - 1, device.dsp_ports[1] - 1
    )
    return LayerCost(
        lanes_x=g.lanes_x,
        lanes_h=g.lanes_h,
        engines=g.engines,
        passes=g.passes,
        issue_cycles=g.depth,
        cycles_per_step=timing.cycles_per_step(g),
        weights=rows * (g.keep_x + g.keep_h),
        dense_weights=rows * (g.input_size + g.hidden_size),
        multipliers=g.engines * lanes,
        dsps=g.engines * (lanes + _FUNCTION_MULTIPLIERS) * tiles,
        brams=sum(memory.brams for memory in parts.values()),
        memories={
            name: MemoryCost(**memory._asdict(), bits=memory.bits, brams=memory.brams)
            for name, memory in parts.items()
        },
    )


def estimate(
    shapes: Sequence[LayerShape], bits: int, device: Device, mhz: float, watts: float | None = None
) -> Cost:
    """Each layer has its own engines, so the slowest sets the rate and their sum the latency."""
    links = timing.words_a_beat([shape.geometry for shape in shapes])
    layers = [_layer_cost(*pair, bits, device) for pair in zip(shapes, links, strict=False)]

    weights = sum(layer.weights for layer in layers)
    multipliers = sum(layer.multipliers for layer in layers)
    dsps, brams = sum(layer.dsps for layer in layers), sum(layer.brams for layer in layers)
    cycles = max(layer.cycles_per_step for layer in layers)
    gops_per_product = 2 * mhz / 1e3 / cycles
    gops = weights * gops_per_product
    effective = sum(layer.dense_weights for layer in layers) * gops_per_product
    return Cost(
        bits=bits,
        mhz=mhz,
        issue_cycles=max(layer.issue_cycles for layer in layers),
        cycles_per_step=cycles,
        steps_per_second=mhz * 1e6 / cycles,
        latency_us=sum(layer.cycles_per_step for layer in layers) / mhz,
        multipliers=multipliers,
        multiplier_use=weights / (multipliers * cycles),
        peak_gops=2 * multipliers * mhz / 1e3,
        gops=gops,
        effective_gops=effective,
        watts=watts,
        gops_per_watt=watts and gops / watts,
        effective_gops_per_watt=watts and effective / watts,
        memory_bits=sum(m.bits for layer in layers for m in layer.memories.values()),
        dsps=dsps,
        brams=brams,
        device=device,
        fits=dsps <= device.dsps and brams <= device.brams,
        layers=tuple(layers),
    )


def with_parallelism(shape: LayerShape, lanes_x: int, lanes_h: int, engines: int) -> LayerShape:
    g = shape.geometry
    sizes = g.input_size, g.hidden_size, g.keep_x, g.keep_h
    return shape._replace(geometry=Geometry(*sizes, lanes_x, lanes_h, engines))


def fastest(shapes: Sequence[LayerShape], bits: int, device: Device) -> tuple[int, int, int] | None:
    """The (R_x, R_h, Q), the same for every layer, with the fewest cycles that fits `device`.

    Ties go to the fewest DSPs. Only counts at which some layer saves a pass or a unit are tried.
    """
    geometries = [shape.geometry for shape in shapes]
    most = {side: max(g.keep(side) for g in geometries) for side in "xh"}
    lanes = {
        (ceil_div(most["x"], passes), ceil_div(most["h"], passes))
        for passes in range(1, max(most.values()) + 1)
    }
    engines = {ceil_div(g.hidden_size, n) for g in geometries for n in range(1, g.hidden_size + 1)}
    fitting = []
    for (lanes_x, lanes_h), count in itertools.product(lanes, engines):
        if len(shapes) * count * (lanes_x + lanes_h) <= device.dsps:
            design = [with_parallelism(shape, lanes_x, lanes_h, count) for shape in shapes]
            cost = estimate(design, bits, device, mhz=1)
            if cost.fits:
                rank = cost.cycles_per_step, cost.dsps, cost.brams
                fitting.append((rank, (lanes_x, lanes_h, count)))
    return min(fitting)[1] if fitting else None


def estimate_with_advice(
    shapes: Sequence[LayerShape], bits: int, device: Device, mhz: float, watts: float | None
) -> AdvisedCost:
    """`estimate`, with that of the fastest design that fits beside it."""
    best = fastest(shapes, bits, device)
    advice = None
    if best:
        advice = estimate([with_parallelism(s, *best) for s in shapes], bits, device, mhz)
    return joined(AdvisedCost, estimate(shapes, bits, device, mhz, watts), fastest=advice)
