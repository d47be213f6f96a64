"""The resources of some common FPGAs."""

import dataclasses

from brds.results.cost import Device
from brds.support.errors import BrdsError

_DSP48E1, _DSP48E2 = (25, 18), (27, 18)


def _device(name: str, dsps: int, brams: float, dsp_ports: tuple[int, int] = _DSP48E2) -> Device:
    return Device(name=name, dsps=dsps, brams=brams, dsp_ports=dsp_ports)


DEVICES = {
    device.name.lower(): device
    for device in (
        _device("XC7A100T", 240, 135, _DSP48E1),
        _device("XC7Z020", 220, 140, _DSP48E1),
        _device("XC7K325T", 840, 445, _DSP48E1),
        _device("XCZU3EG", 360, 216),
        _device("XCZU7EV", 1728, 312),
        _device("XCKU9P", 2520, 912),
        _device("XCKU060", 2760, 1080),
        _device("XCVU9P", 6840, 2160),
    )
}


def find_device(name: str, dsps: int | None = None, brams: float | None = None) -> Device:
    """A known part, with either count replaced; with both given, `name` may be anything."""
    if name.lower() not in DEVICES:
        if dsps is not None and brams is not None:
            return _device(name, dsps, brams)
        known = f"choose from {', '.join(DEVICES)}, or give --config.hw.dsps and --config.hw.brams"
        raise BrdsError(f"there is no device {name!r}; {known}")
    device = DEVICES[name.lower()]
    if dsps is None and brams is None:
        return device
    return dataclasses.replace(
        device,
        name="your budget",
        dsps=device.dsps if dsps is None else dsps,
        brams=device.brams if brams is None else brams,
    )
