"""Laying the user's settings over a preset's or a workdir's, where one displaces another."""

from collections.abc import Mapping
from typing import Any

from brds.configs.schema import Hardware
from brds.support.errors import BrdsError

ECP5_MHZ = 90.0
_BY_HAND = ("hw.lanes_x", "hw.lanes_h", "hw.multipliers", "hw.engines")
_RATE, _LIKE = "hw.steps_per_second", "hw.like"


def _usual_mhz(device: Any) -> float:
    return ECP5_MHZ if str(device).lower().startswith("lfe5") else Hardware.mhz


def sizes_by_hand(overrides: Mapping[str, Any]) -> bool:
    return any(name in overrides for name in _BY_HAND)


def refuse_rivals(overrides: Mapping[str, Any]) -> None:
    """Each of these chooses the lanes and engines."""
    given = [
        name for name in (_RATE, _LIKE) if str(overrides.get(name)).lower() not in ("none", "")
    ]
    given += [name for name in _BY_HAND if name in overrides][:1]
    if len(given) > 1:
        raise BrdsError(
            f"{given[0]} chooses the lanes and engines; give only one of it and {given[1]}"
        )


def overlaid(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A new way of sizing displaces the old, and a clock left as usual follows the device."""
    values = dict(values)
    if sizes_by_hand(overrides) or overrides.keys() & {_RATE, _LIKE}:
        values |= {_RATE: None, _LIKE: None}
    usual = _usual_mhz(values.get("hw.device"))
    if values.get("hw.mhz", usual) == usual:
        values["hw.mhz"] = _usual_mhz(overrides.get("hw.device", values.get("hw.device")))
    return values | dict(overrides)
