"""What a design with no head sends: the last layer's h, and what else the host reads.

Each part of a step's output has its own slots in every beat, so no part waits for another.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

from brds.hw.design import timing
from brds.hw.design.geometry import Geometry
from brds.hw.memory import ceil_div
from brds.nn import wiring

SIGNALS = "h", "c"
_STEPS_IN_A_LAYER = 6  # Two in the halves of M_X, and up to four in the queue of h.

Signal = tuple[int, str]  # An entry of the stack, and "h" or "c".


class Part(NamedTuple):
    """One entry's h or c among the outputs. The last layer's h has both halves in one part."""

    entries: range
    signal: str
    words: int  # Of a step.
    words_a_beat: int
    queue_depth: int  # In beats. It is 0 for the last layer's h, which the other parts wait for.

    @property
    def beats(self) -> int:
        """The beats that its words of one step fill."""
        return ceil_div(self.words, self.words_a_beat)


def marked(geometries: Sequence[Geometry], wanted: Collection[Signal]) -> list[Geometry]:
    """Returns the geometries of a design that sends `wanted`, and always its last h."""
    last = wiring.levels(wiring.cells_of(geometries))[-1]

    def sends(entry: int) -> tuple[str, ...]:
        own = {name for n, name in wanted if n == entry}
        if not geometries[entry].cell.definition.has_c and own:
            own = {"h"}  # A GRU's c is its h.
        return tuple(name for name in SIGNALS if name in own - ({"h"} if entry in last else set()))

    return [dataclasses.replace(g, also_sends=sends(n)) for n, g in enumerate(geometries)]


def _steps_after_its_gates(geometry: Geometry) -> int:
    buffered = (geometry.max_steps or 0) + 1
    return _STEPS_IN_A_LAYER + buffered * timing.buffers_its_output(geometry)


def _steps_inside(geometry: Geometry) -> int:
    """Returns the most steps that can have entered a layer and not yet left it."""
    return _steps_after_its_gates(geometry) + (geometry.max_steps + 1 if geometry.max_steps else 0)


def parts_of(geometries: Sequence[Geometry]) -> list[Part]:
    """Returns the parts of a step's output in their order: each h from the lowest, then each c.

    A part's queue holds every step that can be on its way through the layers above, so it never
    holds a layer back.
    """
    levels, parts = wiring.levels(wiring.cells_of(geometries)), []
    for number, level in enumerate(levels):
        above = sum(max(_steps_inside(geometries[n]) for n in up) for up in levels[number + 1 :])
        for n in level:
            g, words_a_beat = geometries[n], timing.h_words(geometries[n])
            sizes = {
                "h": (g.output_size, above),
                "c": (g.hidden_size, above + _steps_after_its_gates(g)),
            }
            for signal in g.also_sends:
                words, steps = sizes[signal]
                depth = steps * ceil_div(words, words_a_beat) + 1
                parts.append(Part(range(n, n + 1), signal, words, words_a_beat, depth))
    top, last = geometries[-1], levels[-1]
    parts.append(Part(last, "h", top.output_size * len(last), timing.h_words(top), 0))
    return sorted(parts, key=lambda part: SIGNALS.index(part.signal))


def signals_of(geometries: Sequence[Geometry]) -> list[Signal]:
    """Returns what is sent, entry by entry, in the order of a step's words."""
    return [(n, part.signal) for part in parts_of(geometries) for n in part.entries]
