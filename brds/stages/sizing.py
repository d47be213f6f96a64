"""From the hardware settings to a design's lanes, engines and cost."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from brds.configs.hardware import Hardware
from brds.configs.schema import Config
from brds.datasets.speech.features import FEATURES
from brds.hw import cost
from brds.hw.arithmetic.datapath import Datapath
from brds.hw.cost import devices
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import Geometry
from brds.hw.design.sending import Signal
from brds.nn import layouts
from brds.nn.head import EACH
from brds.nn.weights import Layers
from brds.pruning.budget import keep_count
from brds.results.cost import FASTEST_ECP5_MHZ, AdvisedCost, Device
from brds.support.errors import BrdsError
from brds.tasks import passed_on
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Params

_MAX_INPUT_SIZE = 65_536
_USUAL_STEPS = 128  # Of a sequence, for a shape whose data is unknown.


def datapath_of(hw: Hardware) -> Datapath:
    """Returns the datapath that the settings name."""
    if hw.is_exact:
        return Datapath.exact(*hw.exact_widths, hw.rounding, hw.overflow)
    return Datapath.paper(hw.bits, hw.rounding, hw.overflow)


def device_of(hw: Hardware) -> Device:
    """Returns the FPGA that the settings name, with any budgets of the user's own."""
    return devices.find_device(hw.device, hw.dsps, hw.brams, hw.luts)


def require_a_likely_clock(hw: Hardware) -> None:
    """Refuses a clock that would make every modelled rate too good. `brds synth` may try any."""
    if device_of(hw).family == devices.ECP5 and hw.mhz > FASTEST_ECP5_MHZ:
        raise BrdsError(
            f"no rate can be modelled for an ECP5 at {hw.mhz:g} MHz, which routed designs do not "
            f"reach; give --mhz={FASTEST_ECP5_MHZ} or less, and try a faster one with brds synth"
        )


def host_reads(task: BaseTask, layers: Layers, valid: np.ndarray) -> Collection[Signal]:
    """Returns what the chip must send beside its last h. `valid` is that of a batch."""
    if task.host_reads is not None:
        return task.host_reads
    return passed_on.find(task.read, layers, *valid.shape)


def steps_of_a_decision(task: BaseTask, params: Params) -> int | None:
    """Returns the length of the longest sequence, if the model decides once for each."""
    head = task.chip_head(params)
    if not (task.decides_once or (head and head.gives != EACH)):
        return None
    held_out = (batch.valid for split in ("valid", "test") for batch in task.eval_batches(split))
    return task.longest_sequence or max(int(np.sum(valid, 0).max()) for valid in held_out)


def cost_of(
    shapes: Sequence[BlockDesign], hw: Hardware, decision_steps: int | None = None
) -> AdvisedCost:
    """Returns the modelled cost, with the latency of a decision if its steps are given."""
    found = cost.estimate_with_advice(shapes, device_of(hw), hw.mhz, hw.watts, hw.steps_per_second)
    if decision_steps is None:
        return found
    return dataclasses.replace(found, decision=cost.decision(shapes, decision_steps, hw.mhz))


def at_the_rate(shapes: Sequence[BlockDesign], hw: Hardware) -> list[BlockDesign] | None:
    """Returns the smallest design that keeps up; None if there is none, or no rate is asked."""
    if hw.steps_per_second is None:
        return None
    return cost.smallest(shapes, device_of(hw), hw.mhz * 1e6 / hw.steps_per_second)


def require_the_rate(shapes: Sequence[BlockDesign], hw: Hardware) -> None:
    """Refuses a rate that no design on the device reaches."""
    require_a_likely_clock(hw)
    if hw.steps_per_second is None or at_the_rate(shapes, hw):
        return
    best = cost_of(shapes, hw).fastest
    most = f"the fastest does {best.steps_per_second:,.0f}" if best else "none fits at all"
    raise BrdsError(
        f"no design on {device_of(hw).name} does {hw.steps_per_second:,.10g} steps a second at "
        f"{hw.mhz:g} MHz ({most}); ask for fewer, narrow the words or choose a larger device"
    )


def estimate(
    config: Config, input_size: int | None, keep_x: int | None, keep_h: int | None, is_sized: bool
) -> AdvisedCost:
    """Returns the cost of a shape with no weights. Unless it `is_sized`, a rate sizes it."""
    hw, hidden, sparsity = config.hw, config.model.hidden_size, config.search.sparsity
    require_a_likely_clock(hw)
    of_task = FEATURES if config.task == "speech" else config.model.embedding_size
    first = of_task if input_size is None else input_size
    for name, value in {"input_size": first, "keep_x": keep_x, "keep_h": keep_h}.items():
        if value is not None and not 1 <= value <= _MAX_INPUT_SIZE:
            raise BrdsError(f"--{name} is {value}; give 1 to {_MAX_INPUT_SIZE}")
    model, shapes = config.model, []
    stack = model.layers, model.cell, model.bidirectional, model.projection
    entries = list(layouts.entries(first, hidden, *stack))
    for (cell, width, _, outputs), bits in zip(entries, hw.matrix_bits(len(entries)), strict=True):
        keep = keep_x or keep_count(width, sparsity), keep_h or keep_count(outputs, sparsity)
        steps = None if cell.streams else hw.max_steps or _USUAL_STEPS
        sizes = width, hidden, *keep, 1, 1, 1
        geometry = Geometry(*sizes, cell, model.projection, steps, is_exact=hw.is_exact)
        geometry = geometry.with_lanes(hw.multipliers, hw.lanes_x, hw.lanes_h, hw.engines)
        design = BlockDesign.worst_case(datapath_of(hw), geometry, hw.segments, bits)
        shapes.append(design.with_addresses(hw.addresses))
    if not is_sized:
        shapes = at_the_rate(shapes, hw) or shapes
    return cost_of(shapes, hw)
