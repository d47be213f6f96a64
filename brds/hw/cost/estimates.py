"""A model of the accelerator's cycles and resources."""

import functools
from collections.abc import Sequence

from brds.hw.cost import logic, multipliers, storage
from brds.hw.cost.engines import head_cost
from brds.hw.design import head_timing, sending, timing
from brds.hw.design.block import BlockDesign
from brds.results.cost import (
    RESOURCE_LABELS,
    Cost,
    Decision,
    Device,
    HeadCost,
    LayerCost,
    Resources,
)


@functools.lru_cache(maxsize=4096)
def layer_cost(
    shape: BlockDesign, x_words: int, device: Device, taps: tuple[sending.Part, ...] = ()
) -> LayerCost:
    """Returns the cycles and resources of one layer, whose input has `x_words` words a beat."""
    g, family = shape.geometry, device.family
    parts = storage.memories(shape, x_words) | storage.of_taps(taps, shape.datapath)
    lanes = g.lanes_x + g.lanes_h
    memories = {name: part.cost(family) for name, part in parts.items()}
    luts, flip_flops = logic.priced(logic.count(shape, parts, x_words, device), family)
    memory_luts = sum(memory.luts for memory in memories.values())
    return LayerCost(
        lanes_x=g.lanes_x,
        lanes_h=g.lanes_h,
        engines=g.engines,
        passes=g.passes,
        issue_cycles=g.depth,
        cycles_per_step=timing.cycles_per_step(g),
        weights=g.stored_weights("x") + g.stored_weights("h"),
        dense_weights=g.dense_weights,
        multipliers=g.engines * lanes,
        luts=luts + memory_luts,
        memory_luts=memory_luts,
        flip_flops=flip_flops,
        dsps=multipliers.dsps(shape, g.parallelism, device),
        brams=sum(memory.brams for memory in memories.values()),
        memories=memories,
    )


def decision(shapes: Sequence[BlockDesign], steps: int, mhz: float) -> Decision:
    """Returns the latency of one decision on a sequence of so many steps."""
    geometries, head = [shape.geometry for shape in shapes], shapes[-1].head
    sized = head_timing.sized(head, geometries) if head else None
    cycles = head_timing.decision_cycles(geometries, sized, steps)
    return Decision(steps=steps, cycles=cycles, us=cycles / mhz)


def estimate(
    shapes: Sequence[BlockDesign], device: Device, mhz: float, watts: float | None = None
) -> Cost:
    """Returns the modelled cycles, rates and resources of a design.

    Each layer has its own engines, so the slowest sets the rate and their sum the latency.
    """
    geometries = [shape.geometry for shape in shapes]
    links = timing.words_a_beat(geometries)
    taps = [part for part in sending.parts_of(geometries) if part.queue_depth]
    layers = [
        layer_cost(shape, links[n], device, tuple(tap for tap in taps if n in tap.entries))
        for n, shape in enumerate(shapes)
    ]

    weights = sum(layer.weights for layer in layers)
    lanes = sum(layer.multipliers for layer in layers)
    sized = head_timing.sized(shapes[-1].head, geometries) if shapes[-1].head else None
    head = head_cost(sized, geometries, device) if sized else None
    parts: list[LayerCost | HeadCost] = [*layers, *filter(None, [head])]
    used = {name: sum(getattr(part, name) for part in parts) for name in RESOURCE_LABELS}
    cycles = head_timing.sustained_cycles(geometries, sized)
    latency = timing.latency_cycles(geometries) + (
        head_timing.latency_cycles(sized) if sized else 0
    )
    gops_per_product = 2 * mhz / 1e3 / cycles
    gops = weights * gops_per_product
    effective = sum(layer.dense_weights for layer in layers) * gops_per_product
    widths, is_exact = max(shape.widths for shape in shapes), shapes[0].datapath.is_exact
    return Cost(
        bits=widths.cell,
        weight_bits=widths.weights if is_exact else None,
        activation_bits=widths.activations if is_exact else None,
        mhz=mhz,
        issue_cycles=max(layer.issue_cycles for layer in layers),
        cycles_per_step=cycles,
        steps_per_second=mhz * 1e6 / cycles,
        latency_us=latency / mhz,
        max_steps=timing.most_steps(geometries),
        multipliers=lanes,
        multiplier_use=weights / (lanes * cycles),
        peak_gops=2 * lanes * mhz / 1e3,
        gops=gops,
        effective_gops=effective,
        watts=watts,
        gops_per_watt=watts and gops / watts,
        effective_gops_per_watt=watts and effective / watts,
        memory_bits=sum(m.bits for part in parts for m in part.memories.values()),
        **used,
        device=device,
        fits=not Resources(**used).lacking_on(device),
        layers=tuple(layers),
        head=head,
    )
