"""The modelled cycles and resources of an engine."""

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.cost import storage
from brds.hw.memory import ceil_div
from brds.hw.network.engine import Engine
from brds.results.cost import Device, Resources
from brds.results.network import EngineCost
from brds.results.records import joined

_TILE_BITS = 17  # Of each piece of a wide product.
_ADDRESS_PRODUCTS = 3  # Of steps with the iteration, in a program that has loops.
# LUTs and flip-flops: fixed, for each bit of the wide product, and for each bit that a lane moves.
# They are fitted to routed designs; see docs/synthesis.md.
_FIXED, _A_PRODUCT_BIT, _A_LANE_BIT = (530, 910), (28, 21), (1.6, 1.7)


def _memories(engine: Engine) -> list[storage.Memory]:
    sizes = engine.parameters
    copies = engine.lanes if sizes["most_gap_bits"] else 1
    return [
        *(storage.plain(*shape, 1) for shape in engine.memories.values()),
        storage.plain(engine.bits, engine.values, 1),
        storage.plain(engine.activation_bits, sizes["operands"], copies),
        storage.plain(engine.bits, 1 << engine.outputs.bit_length(), 1),
    ]


def estimate(engine: Engine, device: Device, mhz: float) -> EngineCost:
    """Returns an engine's cycles, which are exact, and its resources, which are modelled."""
    sum_bits, memories, family = engine.sum_bits, _memories(engine), device.family
    left, right = max(sum_bits, engine.bits), max(engine.bits, SCALE_BITS)
    lane_bits = engine.lanes * (2 * sum_bits + 2 * engine.word_bits)
    luts, flip_flops = (
        round(fixed + wide * (left + right) + narrow * lane_bits)
        for fixed, wide, narrow in zip(_FIXED, _A_PRODUCT_BIT, _A_LANE_BIT, strict=True)
    )
    memory_luts = sum(memory.luts(family) for memory in memories)
    tiles = ceil_div(left - 1, _TILE_BITS) * ceil_div(right - 1, _TILE_BITS)
    a_lane = ceil_div(engine.activation_bits, device.dsp_ports[0])
    has_loops = engine.field_bits["repeats"] > 1
    used = Resources(
        luts=luts + memory_luts + sum(memory.joins(family) for memory in memories),
        memory_luts=memory_luts,
        flip_flops=flip_flops,
        dsps=tiles + _ADDRESS_PRODUCTS * has_loops + engine.lanes * a_lane,
        brams=sum(memory.brams(family) for memory in memories),
    )
    return joined(
        EngineCost,
        used,
        lanes=engine.lanes,
        mhz=mhz,
        cycles_per_step=engine.cycles_per_step,
        steps_per_second=mhz * 1e6 / engine.cycles_per_step,
        device=device,
        fits=not used.lacking_on(device),
    )
