"""A layer's formats as a point of calibration's search: where it starts, and what is legal."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.arithmetic.fixed_point import MAX_BITS
from brds.hw.design.layer import Formats
from brds.hw.design.narrowing import NARROW
from brds.hw.design.signal_graph import USUAL_FORMATS, graph_of
from brds.nn.cells import PLAIN, Cell
from brds.nn.kinds import CANDIDATE, GATE, OUTPUT
from brds.nn.weights import LayerSignals, LayerWeights
from brds.support.errors import BrdsError

# The formats' fraction bits, each table's reach as a power of two, "drift": how many halves of the
# cell's expected truncation loss are made up, and "lift": how many of those g's table adds itself.
Choice = dict[str, int]

_USUAL_REACH = {GATE: 3, CANDIDATE: 2, OUTPUT: 2}


def finest(bits: int, *values: ArrayLike) -> int:
    """Returns the most fraction bits with which none of `values` overflows."""
    peaks = (float(np.abs(np.asarray(array)).max()) for array in values)
    return bits - 1 - math.frexp(max(2.0**-20, *peaks))[1]


def by_name(cell: Cell, signals: LayerSignals) -> dict[str, np.ndarray]:
    """Returns a float layer's signals by the datapath's names, with its tables' outputs."""
    sums = [part.name for part in cell.definition.biased]
    named = dict(zip(sums, np.split(np.asarray(signals.z), len(sums), -1), strict=True))
    others = {"x": signals.x, "c": signals.c, "h": signals.h, **signals.inner}
    named |= {name: np.asarray(values) for name, values in others.items()}
    for table, use in graph_of(cell).tables.items():
        named |= {name: cell.tables[table](named[source]) for name, source in use.signals.items()}
    return named


def formats_of(choice: Choice, cell: Cell, datapath: Datapath) -> Formats:
    """Returns the number formats in a choice.

    A wide h or m has the range of the narrow one, and as many more fraction bits as there can be.
    """
    named = {name: choice[name] for name in Formats._fields if name in choice}
    graph, spare = graph_of(cell, datapath.is_exact), datapath.cell.bits - datapath.activations.bits
    for wide, narrow in NARROW.items():
        if made := [named[a] + named[b] for a, b, to in graph.shifts if to == wide and b != "c"]:
            named[wide] = min(named[narrow] + spare, *made)
    state = {} if cell.definition.has_c else {"c": named[graph.widened("h")]}
    return Formats(**named | state)


def repaired(choice: Choice, pins: Mapping[str, int], cell: Cell = PLAIN) -> Choice:
    """Applies the pins, then moves free formats until no shift is negative, where that can be."""
    choice = {**choice, **pins}

    def free(name: str, value: int) -> None:
        choice[name] = pins.get(name, value)

    free("c", max(0, choice["c"]))
    free("z", max(0, min(choice["z"], choice["x"] + choice["wx"], choice["h"] + choice["wh"])))
    for operand in "xh":
        free(f"w{operand}", max(choice[f"w{operand}"], choice["z"] - choice[operand]))
        free(operand, max(choice[operand], choice["z"] - choice[f"w{operand}"]))
    free("gate", max(choice["gate"], (max(choice["c"], choice["h"]) + 1) // 2))
    for a, b, result in reversed(graph_of(cell).shifts):
        if result not in ("z", b):
            free(result, min(choice[result], choice[a] + choice[b]))
    return choice


def require_legal(choice: Choice, cell: Cell, datapath: Datapath) -> None:
    """Raises an error, which blames the pins, if the datapath cannot have these formats."""
    if fault := formats_of(choice, cell, datapath).fault(cell, datapath):
        raise BrdsError(f"the pinned formats cannot work: {fault}; change or drop a pin")


def check_pins(pins: Sequence[Mapping[str, int]]) -> None:
    """Refuses pins that no choice of the free formats can make legal."""
    below: dict[str, int] = {}
    for layer_pins in pins:
        choice = repaired(dict.fromkeys(USUAL_FORMATS, 0), {**layer_pins, **below})
        require_legal(choice, PLAIN, Datapath.paper(MAX_BITS))
        below = {"x": layer_pins["h"]} if "h" in layer_pins else {}


def _h_may_pass_one(weights: LayerWeights) -> bool:
    return not weights.cell.is_bounded or weights.w_p is not None or weights.start is not None


def roomy_h(bits: int, weights: LayerWeights, h: np.ndarray) -> int:
    """Returns fraction bits for h that leave it range to spare, where it may exceed 1."""
    if not _h_may_pass_one(weights):
        return bits - 1
    return min(bits - 1, finest(bits, h, weights.start.h if weights.start else 0) - 1)


def finest_bounded(
    datapath: Datapath, weights: LayerWeights, named: Mapping[str, np.ndarray]
) -> Choice:
    """Returns the most fraction bits for the gates and the units' outputs.

    Each format then holds 1, which bounds them, or twice the largest value in the sample.
    """
    outputs, bits = ["h", "m"] if weights.w_p is not None else ["h"], datapath.activations.bits
    limits = {name: max(bits - 1, finest(bits, named[name]) - 1) for name in outputs}
    return limits | {"gate": datapath.cell.bits - 1}


def _tight(datapath: Datapath, weights: LayerWeights, named: Mapping[str, np.ndarray]) -> Choice:
    """Returns the finest formats in which nothing in the sample overflows."""
    cell, graph = weights.cell, graph_of(weights.cell)
    sums = [values for name, values in named.items() if name.startswith("z_")]
    bits, narrow = datapath.cell.bits, datapath.activations.bits
    choice = {
        "x": finest(narrow, named["x"]),
        "h": roomy_h(narrow, weights, named["h"]),
        "wx": finest(bits, weights.w_x),
        "wh": finest(bits, weights.w_h),
        "z": finest(bits, weights.bias, *sums),
        "gate": bits - 2,
        "c": finest(bits, named["c"], weights.start.c if weights.start else 0),
    }
    if weights.w_p is not None:
        choice |= {
            "m": min(narrow - 1, finest(narrow, named["m"]) - 1),
            "wp": finest(bits, weights.w_p),
        }
    for table, use in graph.tables.items():
        choice[table] = _USUAL_REACH[table]
        choice.setdefault(use.result, bits - 2)  # A slope of 1 must fit it too.
        if not cell.tables[table].is_bounded:
            choice[table] = bits - finest(bits, *(named[name] for name in use.signals.values()))
            roomy = finest(bits, *(named[name] for name in use.signals)) - 1
            choice[use.result] = max(0, min(bits - 2, roomy))
    return choice


def starts(
    datapath: Datapath,
    weights: LayerWeights,
    named: Mapping[str, np.ndarray],
    pins: Mapping[str, int],
) -> Iterator[Choice]:
    """Yields the choices that a descent may start from.

    The first has a bit of range to spare everywhere. The others let z and c saturate ever more.
    """
    tight, bits = _tight(datapath, weights, named), datapath.cell.bits
    yield repaired(tight | {name: tight[name] - 1 for name in "xzc"}, pins, weights.cell)
    for whole_bits in (bits, 4, 3, 2):
        saturating = {name: max(tight[name], bits - 1 - whole_bits) for name in "zc"}
        yield repaired(tight | saturating, pins, weights.cell)
