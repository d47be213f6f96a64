"""A head's cycles, as upper bounds, and the lanes with which it keeps up."""

import functools
from collections.abc import Sequence

from brds.hw.design import timing
from brds.hw.design.geometry import Geometry
from brds.hw.design.head import HeadShape
from brds.hw.memory import ceil_div
from brds.hw.network import chain
from brds.nn import wiring
from brds.nn.head import EACH, LAST, MEAN

_BESIDE_THE_ENGINE = 4
_DIVISION_CYCLES = 36
_HANDOVER_CYCLES = 8  # From a layer's last word until the next one starts on it.
_SHORT_SEQUENCE = 8  # A head that runs once a sequence may take so many steps' time.
_NEARLY = 1.25  # More lanes than come this near the fewest cycles are not worth having.

_with_fewest_lanes = functools.lru_cache(256)(chain.with_fewest_lanes)


def _running_cycles(head: HeadShape) -> int:
    summing = head.engine.outputs * (head.gives == MEAN)
    return head.engine.cycles_per_step + summing + _BESIDE_THE_ENGINE


def cycles_per_step(head: HeadShape) -> int:
    """Returns the most cycles between two steps that the head takes in."""
    return head.engine.inputs + _BESIDE_THE_ENGINE if head.gives == LAST else _running_cycles(head)


def latency_cycles(head: HeadShape) -> int:
    """Returns the most cycles from a head's first input word to its last output."""
    return _running_cycles(head) + head.engine.outputs * _DIVISION_CYCLES * (head.gives == MEAN)


def sized(head: HeadShape, geometries: Sequence[Geometry]) -> HeadShape:
    """Returns the head with the fewest lanes that keep up with the layers, or come near to."""
    allowed = timing.sustained_cycles(geometries) * (_SHORT_SEQUENCE if head.gives == LAST else 1)
    allowed -= _running_cycles(head) - head.engine.cycles_per_step
    return head._replace(engine=_with_fewest_lanes(head.engine, allowed, _NEARLY))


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
        return once + steps * layers + (steps - 1) * in_head
    first_x = ceil_div(geometries[0].input_size, timing.words_a_beat(geometries)[0])
    return once + first_x + layers + (steps - 1) * sustained_cycles(geometries, head)


def skip_depth(geometries: Sequence[Geometry], head: HeadShape) -> int:
    """Returns the depth of the queue in which x waits for a skip connection, in beats."""
    beats = ceil_div(head.skipped, timing.words_a_beat(geometries)[0])
    return 1 << (beats * (len(geometries) + 4) - 1).bit_length()
