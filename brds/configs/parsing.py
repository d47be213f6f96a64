"""Typed, documented and checked fields, and their conversion from flags and files."""

import dataclasses
import math
import numbers
import os
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from brds.support.errors import BrdsError, suggest

T = TypeVar("T")

_UNSET = ("", "none", "auto")
_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}

# The ranges that most options allow.
COUNT = "[1, 1e9]"
WHOLE = "[0, 1e9]"
POSITIVE = "(0, inf)"
FRACTION = "[0, 1)"
SHARE = "[0, 1]"

OWN = "FILE.py:NAME"  # As a choice, it allows any text with a colon.


class Option(NamedTuple):
    """One leaf of the config. `within` is an interval such as "[0, 1)"."""

    kind: Any
    default: Any
    help: str
    within: str | None
    choices: tuple[str, ...] | None


def option(
    default: T, help: str, within: str | None = None, choices: tuple[str, ...] | None = None
) -> T:
    """Returns a dataclass field with its help, and its allowed interval or choices."""
    return dataclasses.field(default=default, metadata={"rules": (help, within, choices)})


def options(section: Any, prefix: str = "") -> Iterator[tuple[str, Option]]:
    """Yields every field of a config dataclass and its sections, under its dotted name."""
    for field in dataclasses.fields(section):
        if dataclasses.is_dataclass(field.type):
            yield from options(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, Option(field.type, field.default, *field.metadata["rules"])


def shown(default: Any) -> str:
    """Returns a default as the help and the manual show it."""
    if isinstance(default, tuple):
        return ",".join(map(str, default)) or "unset"
    return "unset" if default is None else str(default).lower()


def as_flag(value: Any) -> str:
    """Returns the text that gives a field this value in a flag."""
    if isinstance(value, tuple):
        return ",".join(map(as_flag, value))
    return (
        "auto" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Returns the leaves of nested mappings by their dotted names."""
    flat = {}
    for name, value in tree.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def build(section: type[T], values: Mapping[str, Any]) -> T:
    """Returns a checked config dataclass from dotted names; other fields keep their defaults."""
    known = dict(options(section))
    for name in values:
        if name not in known:
            fix = suggest(name, known, "brds --helpfull lists them")
            raise BrdsError(f"there is no config field {name}; {fix}")
    checked = {name: convert(name, value, known[name]) for name, value in values.items()}
    return _assemble(section, checked, "")


def _assemble(section: Any, values: Mapping[str, Any], prefix: str) -> Any:
    arguments = {}
    for field in dataclasses.fields(section):
        if dataclasses.is_dataclass(field.type):
            arguments[field.name] = _assemble(field.type, values, f"{prefix}{field.name}.")
        elif prefix + field.name in values:
            arguments[field.name] = values[prefix + field.name]
    return section(**arguments)


def convert(name: str, value: Any, spec: Option) -> Any:
    """Returns `value` in the type of the field `name`, or refuses it."""
    kind = spec.kind
    if isinstance(kind, types.UnionType):
        if value is None or (isinstance(value, str) and value.strip().lower() in _UNSET):
            return None
        return convert(name, value, spec._replace(kind=typing.get_args(kind)[0]))
    if typing.get_origin(kind) is tuple:
        if isinstance(value, str):
            value = [part for part in value.strip("()[] ").split(",") if part.strip()]
        items = value if isinstance(value, list | tuple) else [value]
        each = spec._replace(kind=typing.get_args(kind)[0])
        return tuple(convert(name, item, each) for item in items)
    is_share = kind is float and (spec.within or "").endswith((" 1)", " 1]", " 0.4]"))
    percent = _scalar(value[:-1], float) if is_share and str(value).endswith("%") else None
    converted = _scalar(value, kind) if percent is None else round(percent / 100, 15)
    if converted is None:
        raise BrdsError(f"config.{name} is {value!r}; give {_describe(spec)}")
    if spec.choices and not (OWN in spec.choices and ":" in converted):
        converted = converted.lower()
        if converted not in spec.choices:
            raise BrdsError(f"config.{name} is {value!r}; choose from {', '.join(spec.choices)}")
    if spec.within and not _inside(converted, spec.within):
        hint = _describe(spec)
        if spec.within.endswith(" 1)") and 1 < converted < 100:
            hint += f": for {converted:g}% write {converted / 100:g}"
        raise BrdsError(f"config.{name} is {value}, which is out of range; give {hint}")
    return converted


def _scalar(value: Any, kind: type) -> Any:
    """Returns `value` as a `kind`, or None if it is not one."""
    if kind is str:
        return os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if kind is bool:
        return _TRUTH.get(str(value).lower())
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        return None
    try:
        number = float(str(value))
    except ValueError:
        return None
    return kind(number) if math.isfinite(number) and kind(number) == number else None


def _describe(spec: Option) -> str:
    if spec.within and spec.within.endswith(" 1)"):
        return f"a fraction in {spec.within}"
    return _KINDS[spec.kind] + (f" in {spec.within}" if spec.within else "")


def _inside(number: float, interval: str) -> bool:
    low, high = (float(end) for end in interval[1:-1].split(","))
    above = number >= low if interval[0] == "[" else number > low
    return above and (number <= high if interval[-1] == "]" else number < high)
