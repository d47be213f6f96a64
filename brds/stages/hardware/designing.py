"""From the hardware config to what calibration is told: the arithmetic, the pins and the sizes."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from brds.configs.hardware import WEIGHT_WIDTHS, Hardware, Pins
from brds.configs.parsing import as_flag
from brds.configs.schema import Config
from brds.hw import bundle, calibration, emulator
from brds.hw.bundle import naming
from brds.hw.cost import storage
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.block import BlockDesign
from brds.hw.design.circuit import circuit_of
from brds.hw.design.geometry import MOST_STEPS
from brds.hw.design.head import HeadShape, unbuildable
from brds.stages import sizing
from brds.stages.hardware import head
from brds.support import files
from brds.support.errors import BrdsError
from brds.tasks.base import BaseTask
from brds.training.model import Model, Pruned

_TARGET = ("device", "dsps", "brams", "luts", "mhz")  # They change no bit, unless a rate is set.
_REPORT_ONLY = ("widths", "weight_widths", "watts", "bits_rule")
_LEAST_STEPS = 8  # Of a backward layer's buffers, which must hold the golden vectors.
_HEADS_SHARE = 0.75  # Of the device's block RAMs.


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


def narrow_widths(pairs: Sequence[Sequence[int]]) -> dict[str, Any]:
    """Returns the fields of `hw` that give each layer this pair of widths."""
    x, h = zip(*pairs, strict=True)
    is_even = {*x, *h} == {x[0]}
    return dict(zip(WEIGHT_WIDTHS, (x[0], (), ()) if is_even else (None, x, h), strict=True))


def _like(settings: calibration.Settings, hw: Hardware, path: str) -> calibration.Settings:
    other = bundle.load(path)
    if len(other.layers) != len(settings.pins):
        raise BrdsError(
            f"{path} has {len(other.layers)} layers, not {len(settings.pins)}; give another"
        )
    if other.head and other.head.design.network.modes.fits_products:
        raise BrdsError(
            f"{path} has a head in the paper's arithmetic, which brds runs but does not build; "
            "leave out config.hw.like, and synthesise the new bundle"
        )
    widths, cell = other.designs[0].widths, other.datapath.cell
    theirs: dict[str, Any] = {"bits": cell.bits}
    if other.datapath.is_exact:
        theirs = narrow_widths([tuple(s.weight_bits for s in d.sides) for d in other.designs])
        theirs |= {"activation_bits": widths.activations, "cell_bits": widths.cell}
    theirs |= {"rounding": cell.rounding, "overflow": cell.overflow}
    theirs |= {"segments": other.designs[0].segments, "head": other.head is not None}
    ours = dataclasses.asdict(hw)
    if hw.is_exact:
        ours |= dict(zip(("activation_bits", "cell_bits"), hw.exact_widths, strict=True))
        ours |= {"bits": None} | narrow_widths(hw.matrix_bits(len(other.layers)))
    differing = {name: as_flag(value) for name, value in theirs.items() if value != ours[name]}
    if flags := [f"--config.hw.{name}={value}" for name, value in differing.items()]:
        raise BrdsError(f"{path} has other arithmetic; give {' '.join(flags)}")
    fixed = [
        own._replace(design=design, table_shifts={k: v.shift for k, v in layer.tables.items()})
        for own, layer, design in zip(settings.fixed, other.layers, other.designs, strict=True)
    ]
    pins = tuple(layer.frac.named() for layer in other.layers)
    return settings._replace(
        pins=pins, fixed=tuple(fixed), any_gap=False, max_steps=emulator.most_steps(other)
    )


def settings_for(hw: Hardware, layers: int) -> calibration.Settings:
    """Returns calibration's settings, or refuses those that are wrong for any model."""
    sizing.require_a_likely_clock(hw)
    naming.check_name(hw.name)
    settings = calibration.Settings(
        sizing.datapath_of(hw),
        segments=hw.segments,
        multipliers=hw.multipliers,
        lanes_x=hw.lanes_x,
        lanes_h=hw.lanes_h,
        engines=hw.engines,
        bias_correction=hw.bias_correction,
        pins=_pins(hw, layers),
        any_gap=hw.any_gap,
        max_steps=hw.max_steps,
        fixed=tuple(calibration.Fixed(weight_bits=bits) for bits in hw.matrix_bits(layers)),
        addresses=hw.addresses,
    )
    return _like(settings, hw, hw.like) if hw.like else settings


def with_buffers(hw: Hardware, task: BaseTask, sampled: int = 1) -> Hardware:
    """Returns `hw` with buffers that hold the longest sequence, or refuses if they cannot.

    Args:
      sampled: the longest training sequence that has been seen.
    """
    held_out = (batch.valid for split in ("valid", "test") for batch in task.eval_batches(split))
    longest = task.longest_sequence or max(sampled, *(int(np.sum(v, 0).max()) for v in held_out))
    fixed = emulator.most_steps(bundle.load(hw.like)) if hw.like else hw.max_steps
    steps = fixed or min(MOST_STEPS, max(_LEAST_STEPS, 1 << (longest - 1).bit_length()))
    if steps < longest:
        can_grow = longest <= MOST_STEPS and not hw.like
        raise BrdsError(
            f"the backward layers' buffers hold {steps:,} steps, but sequences have up to "
            f"{longest:,}; give shorter ones" + f", or --config.hw.max_steps={longest}" * can_grow
        )
    return dataclasses.replace(hw, max_steps=steps)


def head_shape(hw: Hardware, task: BaseTask, model: Model) -> HeadShape | None:
    """Refuses a head that cannot be built. `model` may have only shapes."""
    if not hw.head:
        return None
    if (floats := task.chip_head(model.outer)) is None:
        raise BrdsError(
            "--config.hw.head needs to know the Linear layers after h; give brds compress "
            "--head=NAMES, or leave it out"
        )
    shape, device = head.blank_shape(floats, model.lstm), sizing.device_of(hw)
    weights = shape.weights
    bits = head.weight_bits(weights, hw.width, hw.is_exact)
    brams = storage.plain(bits, weights, 1).brams(device.family)
    if brams > _HEADS_SHARE * device.brams:
        raise unbuildable(
            f"it is too large, since its {weights:,} weights alone take {brams:,g} of the "
            f"{device.brams:,g} block RAMs of {device.name}"
        )
    return shape


def layer_designs(settings: calibration.Settings, pruned: Pruned) -> list[BlockDesign]:
    """Returns the layers for the cost model, with the lanes and engines that are asked for."""
    layers = zip(pruned.model.lstm, jax.device_get(pruned.masks), settings.fixed, strict=True)
    return [settings.design_of(*layer) for layer in layers]


def require_the_counts(config: Config) -> None:
    """Refuses a search that may end at other counts of weights than `hw.like` has."""
    if not config.hw.like:
        return
    layers = bundle.load(config.hw.like).layers
    theirs = {f"keep_{s}": tuple(layer.geometry.keep(s) for layer in layers) for s in "xh"}
    if any(getattr(config.search, name) != counts for name, counts in theirs.items()):
        flags = (f"--config.search.{name}={','.join(map(str, v))}" for name, v in theirs.items())
        raise BrdsError(f"{config.hw.like} has its own counts of weights; give {' '.join(flags)}")


def require_the_circuit(accelerator: Accelerator, hw: Hardware) -> None:
    """Refuses a design that cannot be loaded into the circuit of `hw.like`."""
    if hw.like and (found := circuit_of(accelerator).differences(circuit_of(bundle.load(hw.like)))):
        fix = "search again, with --config.hw.like in a new workdir"
        if all("gap_bits" in difference or "sum_bits" in difference for difference in found):
            fix = "build that one with --config.hw.any_gap"
        raise BrdsError(f"this model cannot be loaded into {hw.like}: {found[0]}; {fix}")


def design_name(hw: Hardware) -> str:
    """Returns a name that settings share if they give the same words, for their checkpoints."""
    ignored = {*_REPORT_ONLY, *(() if hw.steps_per_second else _TARGET)}
    fields = {k: v for k, v in dataclasses.asdict(hw).items() if k not in ignored}
    return hashlib.sha256(files.to_json(fields).encode()).hexdigest()[:12]


def widths_scored_alike(earlier: Hardware, hw: Hardware) -> set[int]:
    """Returns those of `hw.other_widths`, but for `hw.width`, that must score alike under both."""

    def at_other_widths(hw: Hardware) -> str:
        usual = ("bits", *WEIGHT_WIDTHS, "name", "finetune_steps", "finetune_learning_rate")
        fields = {name: getattr(Hardware, name) for name in usual}
        datapath = "exact" if hw.is_exact else None
        return design_name(dataclasses.replace(hw, **fields, datapath=datapath, frac=Pins()))

    if at_other_widths(earlier) != at_other_widths(hw):
        return set()
    was_pinned = (
        earlier.like or earlier.frac != Pins() or earlier.weight_bits_x or earlier.weight_bits_h
    )
    return set(hw.other_widths) - {hw.width, *[earlier.width] * bool(was_pinned)}
