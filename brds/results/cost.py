"""What the cost model says of a design. docs/cost.md defines each figure."""

from brds.results.records import record


@record
class Device:
    name: str
    dsps: int
    brams: int | float  # In 36 Kb blocks.
    dsp_ports: tuple[int, int]


@record
class MemoryCost:
    width: int
    depth: int
    copies: int
    read_ports: int
    bits: int
    brams: int | float


@record
class LayerCost:
    lanes_x: int
    lanes_h: int
    engines: int
    passes: int
    issue_cycles: int
    cycles_per_step: int
    weights: int
    dense_weights: int
    multipliers: int
    dsps: int
    brams: int | float
    memories: dict[str, MemoryCost]


@record
class Cost:
    bits: int
    mhz: float
    issue_cycles: int
    cycles_per_step: int
    steps_per_second: float
    latency_us: float
    multipliers: int
    multiplier_use: float
    peak_gops: float
    gops: float
    effective_gops: float
    watts: float | None
    gops_per_watt: float | None
    effective_gops_per_watt: float | None
    memory_bits: int
    dsps: int
    brams: int | float
    device: Device
    fits: bool
    layers: tuple[LayerCost, ...]


@record
class AdvisedCost(Cost):
    fastest: Cost | None  # None if nothing fits.
