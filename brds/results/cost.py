"""What the cost model says of a design."""

from brds.results.records import record

FASTEST_ECP5_MHZ = 130  # A little over what routed designs reach.
RESOURCE_LABELS = {
    "luts": "LUTs",
    "memory_luts": "LUTs as memory",
    "flip_flops": "flip-flops",
    "dsps": "DSPs",
    "brams": "BRAMs",
}


@record
class Resources:
    """What a design takes, or what a device has."""

    luts: int
    memory_luts: int  # Those of `luts` that are, or can be, memory.
    flip_flops: int
    dsps: int
    brams: int | float  # In 36 Kb blocks, or on an ECP5 in 18 Kb ones.

    def lacking_on(self, device: "Device") -> list[str]:
        """Returns, in words, each resource of which `device` has too little."""
        return [
            f"{used:,.10g} {label} where it has {there:,.10g}"
            for name, label in RESOURCE_LABELS.items()
            if (used := getattr(self, name)) > (there := getattr(device, name))
        ]


@record
class Device(Resources):
    name: str
    family: str  # "xc7", "xcu", "xcup" or "ecp5".
    dsp_ports: tuple[int, int]


@record
class MemoryCost:
    width: int
    depth: int
    copies: int
    read_ports: int
    bits: int
    brams: int | float
    luts: int


@record
class LayerCost(Resources):
    lanes_x: int
    lanes_h: int
    engines: int
    passes: int
    issue_cycles: int
    cycles_per_step: int
    weights: int
    dense_weights: int
    multipliers: int
    memories: dict[str, MemoryCost]


@record
class HeadCost(Resources):
    lanes: tuple[int, ...]  # Of each engine.
    weights: int
    cycles_per_step: int
    memories: dict[str, MemoryCost]


@record
class Decision:
    """The time from a sequence's first input to its last output, for a model that decides once."""

    steps: int  # Of the longest sequence in the data.
    cycles: int
    us: float


@record
class Cost(Resources):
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
    device: Device
    fits: bool
    layers: tuple[LayerCost, ...]
    max_steps: int | None = None  # With buffers for a sequence, whose every step adds `latency_us`.
    head: HeadCost | None = None
    weight_bits: int | None = None  # These two are the exact datapath's, whose cell has `bits`.
    activation_bits: int | None = None


@record
class AdvisedCost(Cost):
    fastest: Cost | None  # None if nothing fits.
    smallest: Cost | None  # None if nothing that fits keeps up.
    wanted_steps_per_second: float | None
    decision: Decision | None = None
