"""A design's cost and its synthesis in words and rows, shared by the terminal and the page."""

from collections.abc import Mapping
from pathlib import Path

from brds.report.summary import counts, design, fit, head_sets_the_rate, percent, table
from brds.results.cost import FASTEST_ECP5_MHZ, RESOURCE_LABELS, AdvisedCost, Cost, Resources
from brds.results.synthesis import Synthesis

_SHOWN = {name: label for name, label in RESOURCE_LABELS.items() if name != "memory_luts"}
_NOTHING_FITS = "none; prune further, narrow the words or choose a larger device"


def _resources(used: Resources, available: Resources | None = None) -> str:
    def amount(name: str, label: str) -> str:
        count = getattr(used, name)
        if available:
            return f"{count:,.10g} of {getattr(available, name):,.10g} {label}"
        return f"{count:,.10g} {label.removesuffix('s') if count == 1 else label}"

    return ", ".join(amount(*shown) for shown in _SHOWN.items())


def _advice(cost: Cost | None) -> str:
    if cost is None:
        return _NOTHING_FITS
    speed = f"{cost.cycles_per_step:,} cycles, {cost.steps_per_second:,.0f} steps a second"
    return f"{design(cost)}: {speed}; {_resources(cost)}"


def cost_rows(cost: AdvisedCost) -> dict[str, str]:
    """Returns a design's modelled cost in words, under a label for each line."""
    # Such a clock is refused, but stored results may have one.
    doubt = ", which an ECP5 will not reach" * (
        cost.device.family == "ecp5" and cost.mhz > FASTEST_ECP5_MHZ
    )
    words = f"{cost.bits}-bit words"
    if cost.weight_bits:
        narrow = f"{cost.weight_bits}-bit weights, {cost.activation_bits}-bit activations"
        words = f"{narrow}, a {cost.bits}-bit cell"
    rows = {
        "Design": f"{design(cost)}, {words}, {cost.mhz:g} MHz{doubt}",
        "Cycles per step": f"{cost.cycles_per_step:,} ({cost.issue_cycles:,} issue cycles + "
        f"{cost.cycles_per_step - cost.issue_cycles} in the pipeline)",
        "Latency": f"{cost.latency_us:.2f} us a step; {cost.steps_per_second:,.0f} steps a second",
        "Multipliers": f"{cost.multipliers:,}, busy {percent(cost.multiplier_use)} of a step",
        "Throughput": f"{cost.gops:,.1f} GOPS (peak {cost.peak_gops:,.1f}); "
        f"{cost.effective_gops:,.1f} effective GOPS",
    }
    if cost.max_steps:
        rows["Cycles per step"] = (
            f"{cost.cycles_per_step:,} at most, with those that move a sequence"
        )
        rows["Sequences"] = (
            f"up to {cost.max_steps:,} steps, held whole; the longest is through in "
            f"{cost.max_steps * cost.latency_us:,.1f} us"
        )
    if decision := cost.decision:
        rows["Latency"] = (
            f"up to {decision.us:,.2f} us for one decision on {decision.steps:,} steps "
            f"({decision.cycles:,} cycles, from the first input); "
            f"{cost.steps_per_second:,.0f} steps a second"
        )
        if cost.max_steps:
            rows["Sequences"] = f"up to {cost.max_steps:,} steps, held whole"
    if head := cost.head:
        lanes = "one lane" if set(head.lanes) == {1} else f"{counts(head.lanes)} lanes"
        rows["Head"] = (
            f"{head.weights:,} weights in {lanes}, up to "
            f"{head.cycles_per_step:,} cycles a step; {_resources(head)}"
        )
        if head_sets_the_rate(cost):
            rows["Cycles per step"] = f"{cost.cycles_per_step:,} at most, set by the head"
    if cost.watts:
        rows["Efficiency"] = (
            f"{cost.gops_per_watt:,.1f} GOPS/W; "
            f"{cost.effective_gops_per_watt:,.1f} effective, at the {cost.watts:g} W given"
        )
    rate = cost.wanted_steps_per_second
    smallest = f"Smallest for {rate:,.10g}/s" if rate else "Smallest that fits"
    return rows | {
        "Resources": f"{_resources(cost, cost.device)}: {fit(cost)}",
        "Fastest that fits": _advice(cost.fastest),
        smallest: _advice(cost.smallest),
    }


MEMORY_COLUMNS = ("Memory", "width", "depth", "copies", "bits", "BRAMs", "LUTs")


def memory_rows(cost: Cost) -> list[list[str]]:
    """Returns a row of the table of memories for each memory."""
    owners = {
        f"layer {n} " * bool(cost.layers[1:]): one.memories for n, one in enumerate(cost.layers)
    }
    owners |= {"head ": cost.head.memories} if cost.head else {}
    return [
        [
            owner + name,
            *(f"{count:,}" for count in (part.width, part.depth, part.copies, part.bits)),
            f"{part.brams:,g}",
            f"{part.luts:,}",
        ]
        for owner, memories in owners.items()
        for name, part in memories.items()
    ]


def _lines(rows: Mapping[str, str]) -> list[str]:
    width = max(map(len, rows)) + 2
    return [f"{label + ':':<{width}}{text}" for label, text in rows.items()]


def of_cost(cost: AdvisedCost) -> str:
    """Returns what `brds estimate` prints."""
    lines = _lines(cost_rows(cost))
    note = "Modelled, not measured. With no weights to read, addresses are sized for the worst gap."
    return "\n".join([*lines, "", *table([MEMORY_COLUMNS, *memory_rows(cost)]), "", note])


def synthesis_rows(found: Synthesis, wanted_rate: float | None) -> dict[str, str]:
    """Returns what synthesis found in words, under a label for each line."""
    rows = {
        "Device": ", ".join(filter(None, [found.device.upper(), found.part])),
        "Routed" if found.placed else "Synthesised": _resources(found, found.available),
    }
    if found.fmax_mhz and (path := found.slowest_path):
        rate = found.target_mhz * 1e6 / found.cycles_per_step
        short = (
            f", short of the {wanted_rate:,.10g} wanted"
            if wanted_rate and rate < wanted_rate
            else ""
        )
        rows |= {
            "Clock": f"up to {found.fmax_mhz:g} MHz, for a target of {found.target_mhz:g}",
            "Steps a second": f"up to {found.steps_per_second:,.0f}; "
            f"{rate:,.0f} at the target{short}",
            "Slowest path": f"{path.ns:g} ns, from {path.start} to {path.end}",
        }
    else:
        rows["Clock"] = "unknown: these are Yosys's counts, and nothing was placed or routed"
    if found.board:
        rows["Board"] = f"{found.board}, with a serial port at {found.baud:,} baud for brds board"
    if found.failure:
        rows["Failed"] = found.failure
    elif found.placed and not found.pins_given:
        rows["Pins"] = "chosen by the placer; give --lpf before you load this on a board"
    return rows | {"Tools": ", ".join(found.tools)}


def of_synthesis(found: Synthesis, wanted_rate: float | None, folder: Path) -> str:
    """Returns what `brds synth` prints."""
    written = {"Bitstream": str(folder / "design.bit")} if found.placed else {}
    written["Figures"] = str(folder / "report.json")
    return "\n".join(_lines(synthesis_rows(found, wanted_rate) | written))
