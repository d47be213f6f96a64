"""A head's cycles, as upper bounds, and the lanes with which it keeps up."""

import dataclasses
from collections.abc import Sequence

from brds.hw.design import timing
from brds.hw.design.geometry import Geometry
from brds.hw.design.head import LINEAR, HeadShape, StageShape
from brds.hw.memory import ceil_div
from brds.nn import wiring
from brds.nn.head import EACH, LAST, MEAN

_GROUP_CYCLES = 7  # Beside one for each input.
_STAGE_LATENCY = 8
_DIVISION_CYCLES = 36
_HANDOVER_CYCLES = 8  # From a layer's last word until the next one starts on it.
_MOST_LANES = 128
_SHORT_SEQUENCE = 8  # A head that runs once a sequence may take so many steps' time.
_NEARLY = 1.25  # More lanes than come this near the fewest cycles are not worth having.


def _stage_cycles(stage: StageShape, gives: str) -> int:
    if stage.kind != LINEAR:
        return 0
    return stage.groups * (stage.inputs + _GROUP_CYCLES) + stage.outputs * (1 + (gives == MEAN))


def cycles_per_step(head: HeadShape) -> int:
    """Returns the most cycles between two steps that the head takes in."""
    if head.gives == LAST:
        return head.stages[0].inputs + _GROUP_CYCLES
    return max(_stage_cycles(stage, head.gives) for stage in head.stages)


def latency_cycles(head: HeadShape) -> int:
    """Returns the most cycles from a head's first input word to its last output."""
    dividing = head.stages[-1].outputs * _DIVISION_CYCLES * (head.gives == MEAN)
    stages = (_stage_cycles(stage, head.gives) + _STAGE_LATENCY for stage in head.stages)
    return head.stages[0].inputs + sum(stages) + dividing


def sized(head: HeadShape, geometries: Sequence[Geometry]) -> HeadShape:
    """Returns the head with the fewest lanes that keep up with the layers, or come near to."""
    allowed = timing.sustained_cycles(geometries) * (_SHORT_SEQUENCE if head.gives == LAST else 1)

    def fewest(stage: StageShape) -> StageShape:
        most = min(stage.outputs, _MOST_LANES) if stage.kind == LINEAR else 1
        options = [dataclasses.replace(stage, lanes=lanes) for lanes in range(1, most + 1)]
        least = _stage_cycles(options[-1], head.gives)
        enough = allowed if least <= allowed else _NEARLY * least
        return next(option for option in options if _stage_cycles(option, head.gives) <= enough)

    return head._replace(stages=tuple(map(fewest, head.stages)))


def sustained_cycles(geometries: Sequence[Geometry], head: HeadShape | None) -> int:
    """Returns the most cycles a step of the whole design.

    While a sequence's buffer empties into the head, its layer waits.
    """
    cycles = timing.sustained_cycles(geometries), cycles_per_step(head) if head else 0
    return max(cycles) if wiring.streams(geometries) else sum(cycles)


def sequence_cycles(geometries: Sequence[Geometry], head: HeadShape | None) -> int:
    """Returns the most cycles that the whole design adds once for each sequence."""
    once = latency_cycles(head) if head and head.gives != EACH else 0
    return timing.sequence_cycles(geometries) + once


def decision_cycles(geometries: Sequence[Geometry], head: HeadShape | None, steps: int) -> int:
    """Returns the most cycles from a sequence's first input to its last output, if none waits."""
    layers, in_head = timing.latency_cycles(geometries), cycles_per_step(head) if head else 0
    once = timing.priming_cycles(geometries) + _HANDOVER_CYCLES * len(geometries)
    once += latency_cycles(head) if head else 0
    if not wiring.streams(geometries):
        return once + steps * (layers + in_head)
    first_x = ceil_div(geometries[0].input_size, timing.words_a_beat(geometries)[0])
    return once + first_x + layers + (steps - 1) * sustained_cycles(geometries, head)


def skip_depth(geometries: Sequence[Geometry], head: HeadShape, stage: StageShape) -> int:
    """Returns the depth of the queue in which x waits for a skip connection, in beats."""
    beats = ceil_div(stage.inputs, timing.words_a_beat(geometries)[0])
    return 1 << (beats * (len(geometries) + 2 * len(head.stages) + 2) - 1).bit_length()
