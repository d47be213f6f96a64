"""The modelled cycles and resources of programmed engines: a whole model's, or a head's."""

from collections.abc import Sequence

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.cost import storage
from brds.hw.design import head_timing, timing
from brds.hw.design.geometry import Geometry
from brds.hw.design.head import MEAN_COUNT_BITS, HeadShape
from brds.hw.memory import ceil_div, index_bits
from brds.hw.network.chain import Chain
from brds.hw.network.engine import Engine
from brds.nn.head import MEAN
from brds.results.cost import RESOURCE_LABELS, Device, HeadCost, Resources
from brds.results.network import EngineCost
from brds.results.records import joined

_TILE_BITS = 17  # Of each piece of a wide product.
_ADDRESS_PRODUCTS = 3  # Of steps with the iteration, in a program that has loops.
# LUTs and flip-flops: of the loader and the ports, of any engine, for each bit of the wide product,
# and for each bit that a lane moves. They are fitted to routed designs of one engine (see
# docs/results.md), so only the sum of the first two is measured, and its split is an estimate.
_AROUND, _FIXED, _A_PRODUCT_BIT, _A_LANE_BIT = (330, 330), (200, 580), (28, 21), (1.6, 1.7)

_Memories = dict[str, storage.Memory]


def _memories(engine: Engine) -> _Memories:
    sizes = engine.parameters
    width, depth = engine.memories["weights"]
    copies = engine.lanes if sizes["most_gap_bits"] else 1
    return {name: storage.plain(*shape, 1) for name, shape in engine.memories.items()} | {
        "weights": storage.plain(width, depth + sizes["spare_depth"], 1),
        "values": storage.plain(engine.bits, engine.values, 1),
        "operands": storage.plain(engine.activation_bits, sizes["operands"], copies),
        "outputs": storage.plain(engine.bits, 1 << engine.outputs.bit_length(), 1),
    }


def _resources(engine: Engine, memories: _Memories, device: Device) -> Resources:
    sizes, family = engine.parameters, device.family
    left, right = max(sizes["sum_bits"], engine.bits), max(engine.bits, SCALE_BITS)
    lane_bits = engine.lanes * (2 * sizes["sum_bits"] + 2 * engine.word_bits)
    luts, flip_flops = (
        round(fixed + wide * (left + right) + narrow * lane_bits)
        for fixed, wide, narrow in zip(_FIXED, _A_PRODUCT_BIT, _A_LANE_BIT, strict=True)
    )
    memory_luts = sum(memory.luts(family) for memory in memories.values())
    tiles = ceil_div(left - 1, _TILE_BITS) * ceil_div(right - 1, _TILE_BITS)
    a_lane = ceil_div(engine.activation_bits, device.dsp_ports[0])
    has_loops = engine.field_bits["repeats"] > 1
    return Resources(
        luts=luts + memory_luts + sum(memory.joins(family) for memory in memories.values()),
        memory_luts=memory_luts,
        flip_flops=flip_flops,
        dsps=tiles + _ADDRESS_PRODUCTS * has_loops + engine.lanes * a_lane,
        brams=sum(memory.brams(family) for memory in memories.values()),
    )


def estimate(chain: Chain, device: Device, mhz: float) -> EngineCost:
    """Returns a whole model's cycles, which are exact, and its resources, which are modelled."""
    parts = [_resources(engine, _memories(engine), device) for engine in chain.engines]
    parts.append(Resources(luts=_AROUND[0], memory_luts=0, flip_flops=_AROUND[1], dsps=0, brams=0))
    used = Resources(**{name: sum(getattr(one, name) for one in parts) for name in RESOURCE_LABELS})
    return joined(
        EngineCost,
        used,
        lanes=chain.lanes,
        mhz=mhz,
        cycles_per_step=chain.cycles_per_step,
        steps_per_second=mhz * 1e6 / chain.cycles_per_step,
        device=device,
        fits=not used.lacking_on(device),
    )


def head_cost(head: HeadShape, geometries: Sequence[Geometry], device: Device) -> HeadCost:
    """Returns the cycles and resources of a head that follows these layers."""
    engine, memories = head.engine, _memories(head.engine)
    if head.skipped:
        beat = timing.words_a_beat(geometries)[0] * engine.bits
        memories["x"] = storage.plain(beat, head_timing.skip_depth(geometries, head), 1)
    if head.gives == MEAN:
        depth = 1 << index_bits(engine.outputs)
        memories["sums"] = storage.plain(engine.bits + MEAN_COUNT_BITS, depth, 1)
    return joined(
        HeadCost,
        _resources(engine, memories, device),
        lanes=(engine.lanes,),
        weights=head.weights,
        cycles_per_step=head_timing.cycles_per_step(head),
        memories={name: memory.cost(device.family) for name, memory in memories.items()},
    )
