"""Placing and routing an ECP5 netlist, and packing the bitstream."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from brds.hw.tools import yosys, yowasp
from brds.results.cost import Device
from brds.results.synthesis import SlowPath
from brds.support import files, progress
from brds.support.errors import BrdsError

BITSTREAM, PINS = "design.bit", "pins.lpf"
USUAL_PACKAGE, SPEEDS = "CABGA381", (6, 7, 8)
_PACKAGES = {
    "12": ("CABGA256", "CABGA381", "CSFBGA285", "TQFP144"),
    "25": ("CABGA256", "CABGA381", "CSFBGA285", "TQFP144"),
    "45": ("CABGA256", "CABGA381", "CABGA554", "CSFBGA285", "TQFP144"),
    "85": ("CABGA381", "CABGA554", "CABGA756", "CSFBGA285"),
}
# The placer's seed alone moves a clock by about a twentieth.
_NARROW_MISS, _MOST_SEEDS = 0.93, 4
_CONFIG, _REPORT = "design.config", "timing.json"
_LABELS = {"TRELLIS_COMB": "LUTs", "TRELLIS_IO": "pins", "TRELLIS_FF": "flip-flops"}


class Placement(NamedTuple):
    package: str = USUAL_PACKAGE
    speed: int = SPEEDS[0]
    seed: int = 0
    pins: bytes | None = None  # An LPF file.


class Routed(NamedTuple):
    fmax_mhz: float
    luts: int
    slowest_path: SlowPath


def _size(device: Device) -> str:
    return device.name.removeprefix("LFE5U-").removesuffix("F")


def check(placement: Placement, device: Device) -> None:
    """Raises an error unless the device comes in this package and speed grade."""
    if placement.package not in (packages := _PACKAGES[_size(device)]):
        raise BrdsError(
            f"{device.name} has no package {placement.package}; give {', '.join(packages)}"
        )
    if placement.speed not in SPEEDS:
        raise BrdsError(f"there is no speed grade {placement.speed}; give 6, 7 or 8")


def _in_the_rtl(cell: str) -> str:
    """Returns the RTL signal that Yosys named a cell after."""
    return re.split(r"_(?:TRELLIS|LUT4|CCU2C|PFUMX|L6MUX21|MULT18|DP16KD)|\$", cell)[0] or cell


def _slowest_path(report: dict[str, Any]) -> SlowPath:
    clocked = [p for p in report["critical_paths"] if "async" not in p["from"] + p["to"]]
    path = clocked[0]["path"]
    return SlowPath(
        start=_in_the_rtl(path[0]["to"]["cell"]),
        end=_in_the_rtl(path[-1]["to"]["cell"]),
        ns=round(sum(part["delay"] for part in path), 2),
    )


def _overruns(log: str) -> list[str]:
    return [
        f"{int(used):,} {_LABELS.get(cell, cell)} where it has {int(there):,}"
        for cell, used, there in re.findall(r"(\w+): +(\d+)/ *(\d+) +\d+%", log)
        if int(used) > int(there)
    ]


def route(folder: Path, device: Device, mhz: float, placement: Placement) -> Routed:
    """Places and routes the netlist in `folder`, to the end even if the clock is missed."""
    arguments = [f"--{_size(device)}k", "--package", placement.package, "--freq", f"{mhz:g}"]
    arguments += ["--speed", str(placement.speed), "--seed", str(placement.seed + 1)]
    arguments += ["--json", yosys.NETLIST, "--textcfg", _CONFIG, "--report", _REPORT]
    if placement.pins is not None:
        (folder / PINS).write_bytes(placement.pins)
        arguments += ["--lpf", PINS]
    try:
        yowasp.run(
            yowasp.NEXTPNR, [*arguments, "--timing-allow-fail"], folder, "Placing and routing"
        )
    except BrdsError as error:
        log = (folder / f"{yowasp.NEXTPNR.name}.log").read_text(errors="replace")
        if overruns := _overruns(log):
            raise BrdsError(
                f"the design is too large for {device.name}: it needs {' and '.join(overruns)}; "
                "use fewer engines or lanes, or a larger device"
            ) from error
        raise
    report = files.read_json(folder / _REPORT)
    return Routed(
        fmax_mhz=round(min(clock["achieved"] for clock in report["fmax"].values()), 2),
        luts=report["utilization"]["TRELLIS_COMB"]["used"],
        slowest_path=_slowest_path(report),
    )


def route_until_met(
    folder: Path, device: Device, mhz: float, placement: Placement
) -> tuple[Routed, int]:
    """Routes with one seed after another while the clock is narrowly missed.

    Returns:
      The fastest result, and its seed. One that meets the clock is the one left in `folder`.
    """
    tried = list[tuple[Routed, int]]()
    for seed in range(placement.seed, placement.seed + _MOST_SEEDS):
        if tried:
            progress.note(f"That reaches only {tried[-1][0].fmax_mhz:g} MHz; trying seed {seed}.")
        tried.append((route(folder, device, mhz, placement._replace(seed=seed)), seed))
        if not _NARROW_MISS * mhz <= max(one.fmax_mhz for one, _ in tried) < mhz:
            break
    return max(tried, key=lambda pair: pair[0].fmax_mhz)


def pack(folder: Path) -> None:
    """Packs the routed design in `folder` into a bitstream."""
    yowasp.run(yowasp.ECPPACK, ["--compress", _CONFIG, BITSTREAM], folder, "Packing the bitstream")
