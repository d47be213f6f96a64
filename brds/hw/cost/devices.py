"""The resources of some common FPGAs."""

from typing import NamedTuple

from brds.support.errors import BrdsError

_DSP48E1, _DSP48E2 = (25, 18), (27, 18)


class Device(NamedTuple):
    name: str
    dsps: int
    brams: float  # In 36 Kb blocks.
    dsp_ports: tuple[int, int] = _DSP48E2


DEVICES = {
    device.name.lower(): device
    for device in (
        Device("XC7A100T", 240, 135, _DSP48E1),
        Device("XC7Z020", 220, 140, _DSP48E1),
        Device("XC7K325T", 840, 445, _DSP48E1),
        Device("XCZU3EG", 360, 216),
        Device("XCZU7EV", 1728, 312),
        Device("XCKU9P", 2520, 912),
        Device("XCKU060", 2760, 1080),
        Device("XCVU9P", 6840, 2160),
    )
}


def find_device(name: str, dsps: int | None = None, brams: float | None = None) -> Device:
    """A known part, with either count replaced; with both given, `name` may be anything."""
    if name.lower() not in DEVICES:
        if dsps is not None and brams is not None:
            return Device(name, dsps, brams)
        known = f"choose from {', '.join(DEVICES)}, or give --config.hw.dsps and --config.hw.brams"
        raise BrdsError(f"there is no device {name!r}; {known}")
    device = DEVICES[name.lower()]
    if dsps is None and brams is None:
        return device
    return device._replace(
        name="your budget",
        dsps=device.dsps if dsps is None else dsps,
        brams=device.brams if brams is None else brams,
    )
