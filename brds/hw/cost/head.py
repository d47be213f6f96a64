"""A head's resources, by the rules and at the prices of a layer's."""

from collections.abc import Sequence

from brds.hw.cost import logic, multipliers
from brds.hw.cost.storage import Memory, plain
from brds.hw.design import head_timing, timing
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import Geometry
from brds.hw.design.head import LINEAR, TABLE, HeadShape
from brds.hw.memory import index_bits
from brds.nn.head import MEAN, SKIP
from brds.results.cost import Device, HeadCost

_TABLE_QUEUE, _MEAN_COUNT_BITS = 8, 24
_CONTROL_BITS = 48  # Of a stage's counters and handshakes.


def _memories(head: HeadShape, geometries: Sequence[Geometry], bits: int) -> dict[str, Memory]:
    found, x_words = dict[str, Memory](), timing.words_a_beat(geometries)[0]
    for number, stage in enumerate(head.stages):
        own = {}
        if stage.kind == LINEAR:
            own["weights"] = stage.lanes * bits, stage.groups * (stage.inputs + 1)
            own["inputs"] = bits, 2 << index_bits(stage.inputs)
        elif stage.kind == TABLE:
            own = {"table": (2 * bits, stage.segments), "queue": (bits + 2, _TABLE_QUEUE)}
        elif stage.kind == SKIP:
            own["x"] = x_words * bits, head_timing.skip_depth(geometries, head, stage)
        found |= {f"stage {number} {name}": plain(*size, 1) for name, size in own.items()}
    if head.gives == MEAN:
        found["sums"] = plain(bits + _MEAN_COUNT_BITS, 1 << index_bits(head.stages[-1].outputs), 1)
    return found


def head_cost(head: HeadShape, shapes: Sequence[BlockDesign], device: Device) -> HeadCost:
    """Returns the cycles and resources of a head that follows these layers."""
    geometries, last, family = [shape.geometry for shape in shapes], shapes[-1], device.family
    cell, bits = last.datapath.cell, last.widths.cell
    parts = _memories(head, geometries, bits)
    memories = {name: part.cost(family) for name, part in parts.items()}
    lanes = tuple(stage.lanes for stage in head.stages if stage.kind == LINEAR)
    products = sum(lanes) + sum(stage.kind == TABLE for stage in head.stages)
    tiles, beat = multipliers.tiles(bits, bits, device), timing.h_words(last.geometry) * bits
    control = _CONTROL_BITS * len(head.stages) + 3 * (bits + _MEAN_COUNT_BITS) * (
        head.gives == MEAN
    )
    for_luts: logic.Parts = {
        "recovery": 2 * bits * products * (cell.overflow == "saturate"),
        "rounding": bits * products * (cell.rounding == "nearest"),
        "tree": 2 * bits * products + control,
        "tiles": bits * products * (tiles - 1),
        "choices": bits * sum(lanes) + beat,
        "joins": sum(part.joins(family) for part in parts.values()),
    }
    for_flip_flops: logic.Parts = {
        "lanes": bits * products,
        "tiles": bits * products * (tiles > 1),
        "tree": 2 * bits * products + control + beat,
        "memories": sum(part.width for part in parts.values()),
    }
    luts, flip_flops = logic.priced(logic.Logic(for_luts, for_flip_flops), family)
    memory_luts = sum(memory.luts for memory in memories.values())
    return HeadCost(
        lanes=lanes,
        weights=sum(stage.weights for stage in head.stages),
        cycles_per_step=head_timing.cycles_per_step(head),
        luts=luts + memory_luts,
        memory_luts=memory_luts,
        flip_flops=flip_flops,
        dsps=products * tiles,
        brams=sum(memory.brams for memory in memories.values()),
        memories=memories,
    )
