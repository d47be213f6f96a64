"""From the hardware config to what calibration is told: the arithmetic, the pins and the sizes."""

import dataclasses
import hashlib

import jax

from brds.configs.schema import Config, Hardware
from brds.hw import bundle, calibration, emulator
from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.hw.bundle import project
from brds.hw.cost import LayerShape
from brds.hw.design import memories
from brds.hw.design.accelerator import Accelerator, unsized_geometry
from brds.hw.design.circuit import circuit_of
from brds.stages import sizing
from brds.support import files
from brds.support.errors import BrdsError
from brds.training.model import Pruned

_TARGET = ("device", "dsps", "brams", "luts", "mhz")  # They change no bit, unless a rate is set.
_REPORT_ONLY = ("widths", "watts")
_NAMED_IF_SET = (
    "steps_per_second",
    "like",
    "any_gap",
    "name",
    "max_steps",
)  # So older checkpoints keep theirs.


def _pins(hw: Hardware, layers: int) -> tuple[dict[str, int], ...]:
    pins: tuple[dict[str, int], ...] = tuple({} for _ in range(layers))
    for name, given in dataclasses.asdict(hw.frac).items():
        if name == "x":
            given = (given, *[None] * (layers - 1))
        if len(given) not in (0, 1, layers):
            raise BrdsError(f"config.hw.frac.{name} has {len(given)} values; give 1 or {layers}")
        for layer_pins, value in zip(pins, given * layers, strict=False):
            if value is not None:
                layer_pins[name] = value
    calibration.check_pins(pins)
    return pins


def _like(settings: calibration.Settings, hw: Hardware, path: str) -> calibration.Settings:
    other = bundle.load(path)
    if len(other.layers) != len(settings.pins):
        raise BrdsError(
            f"{path} has {len(other.layers)} layers, not {len(settings.pins)}; give another"
        )
    theirs = {name: getattr(other.arithmetic, name) for name in ("bits", "rounding", "overflow")}
    theirs["segments"] = len(other.layers[0].tables["sigmoid"].a)
    if flags := [f"--config.hw.{name}={v}" for name, v in theirs.items() if v != getattr(hw, name)]:
        raise BrdsError(f"{path} has other arithmetic; give {' '.join(flags)}")
    fixed = [
        calibration.Fixed(
            layer.geometry.parallelism,
            {name: table.shift for name, table in layer.tables.items()},
            (layer.gap_bits("x"), layer.gap_bits("h")),
        )
        for layer in other.layers
    ]
    pins = tuple(layer.frac.named() for layer in other.layers)
    return settings._replace(
        pins=pins, fixed=tuple(fixed), any_gap=False, max_steps=emulator.most_steps(other)
    )


def settings_for(hw: Hardware, layers: int) -> calibration.Settings:
    """Also refuses, before any long work, what can be seen to be wrong without a model."""
    sizing.device_of(hw)
    project.check_name(hw.name)
    settings = calibration.Settings(
        Arithmetic.of(hw.bits, hw.rounding, hw.overflow),
        segments=hw.segments,
        multipliers=hw.multipliers,
        lanes_x=hw.lanes_x,
        lanes_h=hw.lanes_h,
        engines=hw.engines,
        bias_correction=hw.bias_correction,
        pins=_pins(hw, layers),
        any_gap=hw.any_gap,
        max_steps=hw.max_steps,
    )
    return _like(settings, hw, hw.like) if hw.like else settings


def unsized_shapes(hw: Hardware, pruned: Pruned) -> list[LayerShape]:
    shapes = []
    for weights, mask in zip(pruned.model.lstm, jax.device_get(pruned.masks), strict=True):
        geometry = unsized_geometry(weights, mask, hw.max_steps)
        columns = list(map(memories.stored_columns, mask))
        gaps = (memories.pack(geometry, side, columns, memories.to_gaps) for side in "xh")
        needed = [max(1, int(part.max()).bit_length()) for part in gaps]
        gap_x, gap_h = geometry.widest_gap_bits if hw.any_gap else needed
        shapes.append(LayerShape(geometry, gap_x, gap_h, hw.segments, hw.rounding, hw.overflow))
    return shapes


def settings_at(bits: int, hw: Hardware, pruned: Pruned) -> calibration.Settings:
    settings = settings_for(hw, len(pruned.masks))
    if bits != hw.bits:  # Pins suit one word width only.
        settings = settings._replace(
            arithmetic=Arithmetic.of(bits, hw.rounding, hw.overflow),
            pins=(),
            fixed=tuple(fixed._replace(table_shifts={}) for fixed in settings.fixed),
        )
    if sized := sizing.at_the_rate(unsized_shapes(hw, pruned), bits, hw):
        fixed = (calibration.Fixed(shape.geometry.parallelism) for shape in sized)
        settings = settings._replace(fixed=tuple(fixed))
    return settings


def require_the_counts(config: Config) -> None:
    """Before a search, which would most likely end at others."""
    if not config.hw.like:
        return
    layers = bundle.load(config.hw.like).layers
    theirs = {f"keep_{s}": tuple(layer.geometry.keep(s) for layer in layers) for s in "xh"}
    if any(getattr(config.search, name) != counts for name, counts in theirs.items()):
        flags = (f"--config.search.{name}={','.join(map(str, v))}" for name, v in theirs.items())
        raise BrdsError(f"{config.hw.like} has its own counts of weights; give {' '.join(flags)}")


def require_the_circuit(accelerator: Accelerator, hw: Hardware) -> None:
    if hw.like and (found := circuit_of(accelerator).differences(circuit_of(bundle.load(hw.like)))):
        fix = "search again, with --config.hw.like in a new workdir"
        if all("gap_bits" in difference for difference in found):
            fix = "build that one with --config.hw.any_gap"
        raise BrdsError(f"this model cannot be loaded into {hw.like}: {found[0]}; {fix}")


def design_name(hw: Hardware) -> str:
    """The same for settings that give the same bits, so that they share their checkpoints."""
    unset = (name for name in _NAMED_IF_SET if getattr(hw, name) == getattr(Hardware, name))
    ignored = {*_REPORT_ONLY, *unset, *(() if hw.steps_per_second else _TARGET)}
    fields = {k: v for k, v in dataclasses.asdict(hw).items() if k not in ignored}
    return hashlib.sha256(files.to_json(fields).encode()).hexdigest()[:12]
