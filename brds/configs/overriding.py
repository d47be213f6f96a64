"""Laying the user's settings over a preset's or a workdir's, where one displaces another."""

from collections.abc import Mapping
from typing import Any

from brds.configs import methods, parsing
from brds.configs.hardware import BOTH_DATAPATHS, OF_THE_EXACT_DATAPATH, WEIGHT_WIDTHS, Hardware
from brds.configs.schema import Config
from brds.support.errors import BrdsError

ECP5_MHZ = 90.0
_BY_HAND = ("hw.lanes_x", "hw.lanes_h", "hw.multipliers", "hw.engines")
_RATE, _LIKE = "hw.steps_per_second", "hw.like"
_TOLERANCE, _RULE = "search.tolerance", "hw.bits_rule"
_USUAL_TOLERANCE, _METRIC_TOLERANCE = 0.05, 0.01
_KEEPS, _MINIMISE = "search.keeps_sparsity", "search.minimise"
# Any of these, or a pinned format, says how small a design is to be.
_COUNTS = ("search.spar_x", "search.keep_x", "search.keep_h")
_SPARSITIES = ("search.sparsity", *_COUNTS, _LIKE)
_NARROW = tuple(f"hw.{name}" for name in WEIGHT_WIDTHS)
_WIDTHS = ("hw.bits", *_NARROW)
_SIZES = (*_SPARSITIES, *_WIDTHS)
_EXACT = tuple(f"hw.{name}" for name in OF_THE_EXACT_DATAPATH)
_GOALS = (
    "search.sparsity",
    _TOLERANCE,
    _KEEPS,
    _MINIMISE,
    "hw.datapath",
    "hw.bits",
    *_EXACT,
    _RULE,
)
_ARITHMETIC = ("hw.rounding", "hw.segments")  # Hardware that has them may be in use.
_DEFAULTS = {name: option.default for name, option in parsing.options(Config)}


def _usual_mhz(device: Any) -> float:
    return ECP5_MHZ if str(device).lower().startswith("lfe5") else Hardware.mhz


def sizes_by_hand(overrides: Mapping[str, Any]) -> bool:
    """Returns whether the user gave lanes, multipliers or engines."""
    return any(name in overrides for name in _BY_HAND)


def refuse_rivals(overrides: Mapping[str, Any]) -> None:
    """Refuses two settings that would each choose the lanes and engines."""
    given = [name for name in (_RATE, _LIKE) if _is_set(overrides.get(name))]
    given += [name for name in _BY_HAND if name in overrides][:1]
    if len(given) > 1:
        raise BrdsError(
            f"{given[0]} chooses the lanes and engines; give only one of it and {given[1]}"
        )


def _is_set(value: Any) -> bool:
    return str(value).lower() not in ("none", "auto", "", "()", "[]")


def _defaults(*names: str) -> dict[str, Any]:
    return {name: _DEFAULTS[name] for name in names}


def _of_another_datapath(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the defaults of the datapath that `overrides` turn away from, if they name one."""
    named = str(overrides.get("hw.datapath")).lower()
    is_exact = named == "exact" or any(_is_set(overrides.get(name)) for name in _EXACT)
    if is_exact and "hw.bits" in overrides:
        raise BrdsError(BOTH_DATAPATHS)
    if is_exact:
        return {"hw.datapath": None, "hw.bits": Hardware.bits}
    is_papers = named == "paper" or "hw.bits" in overrides
    return _defaults("hw.datapath", *_EXACT) if is_papers else {}


def with_goals(overrides: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """Returns `overrides` with what follows from a sparsity, bits or a tolerance among them.

    Args:
      saved: the fields of the run that they change, if they change one.
    """
    implied: dict[str, Any] = {}
    overrides = methods.with_sparsity(overrides)
    has_tolerance, had_tolerance = (_is_set(one.get(_TOLERANCE)) for one in (overrides, saved))
    if has_tolerance and (not had_tolerance or saved[_RULE] == "exactly"):
        # The sizes of the earlier run are now the tolerance's to choose.
        implied = _defaults(
            _RULE, *(*_COUNTS, *_NARROW, "hw.activation_bits", "hw.cell_bits") * bool(saved)
        )
    elif overrides.keys() & _WIDTHS:
        implied[_RULE] = "exactly" if had_tolerance and not has_tolerance else "at_most"
    if "search.sparsity" in overrides:
        implied |= (
            {_KEEPS: True} if has_tolerance else _defaults(_TOLERANCE, _KEEPS, _MINIMISE, _RULE)
        )
    return implied | dict(overrides)


def for_compress(
    preset: Mapping[str, Any], overrides: Mapping[str, Any], saved: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns the fields of a `brds compress`, which holds a tolerance unless it is given a size.

    Args:
      preset: the fields of the preset or the config file.
      saved: those of the run in the workdir, if any, which goes on with the goals that it has.
    """
    # A file made from `brds.configs.get` has every field, so only its changes count.
    is_whole = preset.keys() >= _DEFAULTS.keys()
    own = {k: v for k, v in preset.items() if not (is_whole and _DEFAULTS.get(k) == v)}
    given = methods.with_sparsity(own | dict(overrides))
    asked = {name: value for name, value in given.items() if _is_set(value)}
    goals = {name: saved[name] for name in _GOALS if saved}
    if not saved and not any(name in _SIZES or name.startswith("hw.frac.") for name in asked):
        goals[_TOLERANCE] = _METRIC_TOLERANCE if "model.metric" in asked else _USUAL_TOLERANCE
    rounds_only = _WIDTHS if str(asked.get("model.scope")).lower() == "chip" else _NARROW
    if not saved and asked.keys() & rounds_only and not asked.keys() & {*_SPARSITIES, _TOLERANCE}:
        goals["search.sparsity"] = 0.0
    kept = {name: value for name, value in goals.items() if name not in own}
    kept |= {name: saved[name] for name in _ARITHMETIC if saved}
    return overlaid({**preset, **kept}, with_goals(overrides, saved))


def overlaid(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Returns `values` with `overrides` laid over them.

    A new datapath or way of sizing the design displaces the old, and a clock that was left as usual
    follows the device.
    """
    values = dict(values) | _of_another_datapath(overrides)
    if "hw.bits" in overrides and _is_set((values | dict(overrides)).get(_TOLERANCE)):
        values["hw.datapath"] = "paper"  # The usual 16 bits would not show that they were given.
    if "hw.weight_bits" in overrides:
        values |= _defaults(*_NARROW)
    if sizes_by_hand(overrides) or overrides.keys() & {_RATE, _LIKE}:
        values |= {_RATE: None, _LIKE: None}
    usual = _usual_mhz(values.get("hw.device"))
    if values.get("hw.mhz", usual) == usual:
        values["hw.mhz"] = _usual_mhz(overrides.get("hw.device", values.get("hw.device")))
    return values | dict(overrides)
