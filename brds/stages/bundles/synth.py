"""`brds synth`: from a bundle to a bitstream, its clock and its resources."""

import dataclasses
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brds.configs import loading, overriding
from brds.configs.hardware import Hardware
from brds.datasets import decoding
from brds.hw import bundle, cost
from brds.hw.bundle import whole
from brds.hw.cost import devices, engines
from brds.hw.tools import boards, nextpnr, yosys, yowasp
from brds.hw.tools.boards import Board
from brds.hw.tools.nextpnr import Placement
from brds.results.cost import Cost, Device, Resources
from brds.results.network import EngineCost
from brds.results.records import joined
from brds.results.synthesis import Synthesis
from brds.stages.workdir import Workdir
from brds.support import files, progress
from brds.support.errors import BrdsError

_HOPELESS = 1.5  # Times the device, by the cost model.


def target(saved: Mapping[str, Any], overrides: Mapping[str, Any], board: str | None) -> Hardware:
    """Returns the settings to synthesise with. A known board has an ECP5, whatever the run had."""
    hw = loading.resolve(overriding.overlaid(saved, overrides)).hw
    is_known = (board or "").lower() in boards.KNOWN
    if is_known and "hw.device" not in overrides and not hw.device.lower().startswith("lfe5u"):
        progress.note(f"Taking the board to have an {boards.USUAL_DEVICE}; if not, give --device.")
        return target(saved, {**overrides, "hw.device": boards.USUAL_DEVICE}, board)
    return hw


def read_pins(lpf: Path) -> str:
    """Returns the text of a file of pin constraints."""
    return decoding.decode(lpf.read_bytes(), str(lpf), quiet=True)


def _too_large(device: Device, lacking: list[str], basis: str) -> str:
    return (
        f"the design is too large for {device.name}: {basis} {' and '.join(lacking)}; size it with "
        f"brds run --device={device.name.lower()} --steps_per_second=N, or give a larger --device"
    )


def _refuse_the_hopeless(modelled: Cost | EngineCost) -> None:
    least = {name: used / _HOPELESS for name, used in vars(joined(Resources, modelled)).items()}
    if Resources(**least).lacking_on(modelled.device):
        lacking = modelled.lacking_on(modelled.device)
        raise BrdsError(_too_large(modelled.device, lacking, "by the cost model it needs"))


def _routed(found: Synthesis, folder: Path, device: Device, placement: Placement) -> Synthesis:
    (fmax, luts, path), seed = nextpnr.route_until_met(folder, device, found.target_mhz, placement)
    failure = None
    if fmax < found.target_mhz:
        failure = (
            f"the design misses its clock: it reaches {fmax:g} MHz, not {found.target_mhz:g}, as "
            f"the path from {path.start} to {path.end} takes {path.ns:g} ns; "
            f"give --mhz={int(fmax)}, or try a higher --speed"
        )
    else:
        nextpnr.pack(folder)
    return dataclasses.replace(
        found,
        luts=luts,
        placed=True,
        seed=seed,
        fmax_mhz=fmax,
        steps_per_second=fmax * 1e6 / found.cycles_per_step,
        slowest_path=path,
        part=f"{placement.package}, speed grade {placement.speed}",
        failure=failure,
    )


def _build(
    folder: Path, modelled: Cost | EngineCost, placement: Placement, board: Board | None
) -> Synthesis:
    device, is_ecp5 = modelled.device, modelled.device.family == devices.ECP5
    used = yosys.resources(yosys.synthesise(folder, device.family, board=board))
    found = joined(
        Synthesis,
        used,
        device=device.name.lower(),
        available=joined(Resources, device),
        placed=False,
        target_mhz=modelled.mhz,
        fmax_mhz=None,
        cycles_per_step=modelled.cycles_per_step,
        steps_per_second=None,
        slowest_path=None,
        part=None,
        pins_given=placement.pins is not None,
        seed=placement.seed,
        tools=(yowasp.YOSYS.version, *([yowasp.NEXTPNR.version] if is_ecp5 else [])),
        failure=None,
        board=board.name if board else None,
        baud=board.baud if board else None,
    )
    if lacking := used.lacking_on(device):
        return dataclasses.replace(found, failure=_too_large(device, lacking, "it needs"))
    try:
        return _routed(found, folder, device, placement) if is_ecp5 else found
    except BrdsError as error:
        return dataclasses.replace(found, failure=str(error))


def _check_target(name: str, placement: Placement, board: Board | None) -> Device:
    if name.lower() not in devices.DEVICES:
        raise BrdsError(f"there is no device {name!r}; choose from {', '.join(devices.DEVICES)}")
    device = devices.find_device(name)
    if device.family == devices.ECP5:
        nextpnr.check(placement, device)
    elif board:
        raise BrdsError(f"a board needs an ECP5, not {device.name}; give one as --device")
    elif placement._replace(seed=0) != Placement():
        raise BrdsError(
            f"nothing is placed on {device.name}; leave out --lpf, --package and --speed"
        )
    return device


def synthesise(
    source: Path, workdir: Workdir, name: str, mhz: float, placement: Placement, board: Board | None
) -> Synthesis:
    """Writes the workdir's synth folder. A design that fails gets a report, and no bitstream."""
    placement = placement._replace(package=placement.package.upper())
    if board:
        mhz, placement = board.mhz, placement._replace(pins=board.pins.encode())
    device = _check_target(name, placement, board)
    modelled: Cost | EngineCost
    if whole.holds_a_network(source):
        modelled = engines.estimate(whole.load(source).design.chain, device, mhz)
    else:
        modelled = cost.estimate(bundle.load(source).designs, device, mhz)
    _refuse_the_hopeless(modelled)
    is_ecp5 = device.family == devices.ECP5
    yowasp.prepare(yowasp.YOSYS, *([yowasp.NEXTPNR, yowasp.ECPPACK] if is_ecp5 else []))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "bundle")
        bundle.copy_for_tools(source, folder)
        try:
            found = _build(folder, modelled, placement, board)
        finally:
            for log in folder.glob("*.log"):
                files.write_bytes(workdir.synth / log.name, log.read_bytes())
        bitstream = folder / nextpnr.BITSTREAM
        workdir.save_synthesis(found, bitstream.read_bytes() if bitstream.exists() else None)
    return found
