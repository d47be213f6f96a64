"""Choosing lanes and engines: the fastest design that fits, or the smallest that keeps up."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from brds.hw.cost import multipliers
from brds.hw.cost.estimates import estimate, layer_cost
from brds.hw.design import timing
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import Parallelism, suits
from brds.hw.memory import ceil_div
from brds.nn import wiring
from brds.results.cost import AdvisedCost, Cost, Device, Resources
from brds.results.records import joined

# Of the device's. The rest is for routing, the model's error and the user's logic.
_MOST_LUTS = 0.7
_MOST_LANES, _LEAST_LUTS_A_LANE = 1024, 8
_BUFFERED_SHARES = (1, 0.9, 0.75, 0.5, 0.25)  # Of a step's cycles, that buffers may leave a layer.
_SHARED = ("luts", "dsps", "brams")
_EMPHASES = (4, 64)  # On a resource that the smallest design overruns.


def _is_advisable(cost: Cost) -> bool:
    return cost.fits and cost.luts <= _MOST_LUTS * cost.device.luts


def _options(shapes: Sequence[BlockDesign], device: Device) -> Iterator[Parallelism]:
    """Yields the lanes and engines worth costing.

    They are the counts at which some layer saves a pass or a unit, or has its h in a power of two.
    """
    geometries = [shape.geometry for shape in shapes]
    most = [max(g.sweeps[0].each(side) for g in geometries) for side in "xh"]
    lanes = {(ceil_div(most[0], n), ceil_div(most[1], n)) for n in range(1, max(most) + 1)}
    fewest = {ceil_div(g.hidden_size, n) for g in geometries for n in range(1, g.hidden_size + 1)}
    engines = {ceil_div(count, 2**n) * 2**n for count in fewest for n in range(count.bit_length())}
    engines = {n for n in engines if all(suits(n, g.cell, g.output_size) for g in geometries)}
    for (lanes_x, lanes_h), count in itertools.product(sorted(lanes), sorted(engines)):
        option = Parallelism(lanes_x, lanes_h, count)
        dsps = sum(multipliers.dsps(shape, option, device) for shape in shapes)
        luts = len(shapes) * count * (lanes_x + lanes_h) * _LEAST_LUTS_A_LANE
        if dsps <= device.dsps and luts <= device.luts and max(lanes_x, lanes_h) <= _MOST_LANES:
            yield option


def _size(used: Resources, device: Device, emphasis: Mapping[str, float]) -> float:
    """Returns the sum of a design's shares of the device, weighted by `emphasis`."""
    return sum(
        emphasis.get(name, 1) * getattr(used, name) / max(1, getattr(device, name))
        for name in _SHARED
    )


def fastest(shapes: Sequence[BlockDesign], device: Device) -> Parallelism | None:
    """Returns the lanes and engines, the same for all layers, with the fewest cycles.

    Ties go to the smallest design. It returns None if nothing fits.
    """
    fitting = []
    for option in _options(shapes, device):
        cost = estimate([shape.at(option) for shape in shapes], device, 1)
        if _is_advisable(cost):
            fitting.append((cost.cycles_per_step, _size(cost, device, {}), option))
    return min(fitting)[2] if fitting else None


def _fastest_design(shapes: Sequence[BlockDesign], device: Device) -> list[BlockDesign]:
    """Returns the layers at the `fastest` parallelism, or none of them if nothing fits."""
    best = fastest(shapes, device)
    return [shape.at(best) for shape in shapes] if best else []


def _h_words(shape: BlockDesign) -> int:
    return timing.h_words(shape.geometry)


def _quick_enough(
    shapes: Sequence[BlockDesign], device: Device, cycles: float
) -> list[list[BlockDesign]]:
    """Returns each entry's shapes that take at most `cycles` a step.

    The first half of a bidirectional layer keeps only those that the second can match.
    """
    choices = []
    for shape in shapes:
        options = (shape.at(option) for option in _options([shape], device))
        choices.append([o for o in options if timing.cycles_per_step(o.geometry) <= cycles])
        if shape.geometry.cell.is_second_half:
            matched = set(map(_h_words, choices[-1]))
            choices[-2] = [o for o in choices[-2] if _h_words(o) in matched]
    return choices


def _smallest_layers(
    choices: Sequence[Sequence[BlockDesign]],
    device: Device,
    emphasis: Mapping[str, float],
) -> list[BlockDesign]:
    """Chooses each layer's smallest shape in turn, as each sets the next one's input width."""
    chosen: list[BlockDesign] = []

    def size(shape: BlockDesign) -> float:
        x_words = timing.words_a_beat([layer.geometry for layer in (*chosen, shape)])[-1]
        return _size(layer_cost(shape, x_words, device), device, emphasis)

    for options in choices:
        if options[0].geometry.cell.is_second_half:
            options = [o for o in options if _h_words(o) == _h_words(chosen[-1])]
        chosen.append(min(options, key=size))
    return chosen


def smallest(
    shapes: Sequence[BlockDesign], device: Device, most_cycles: float
) -> list[BlockDesign] | None:
    """Returns the smallest design that takes at most `most_cycles` a step, or None.

    Each layer gets its own lanes and engines.
    """
    streams = wiring.streams([shape.geometry for shape in shapes])
    for share in (1,) if streams else _BUFFERED_SHARES:
        if not all(choices := _quick_enough(shapes, device, share * most_cycles)):
            break
        for emphasis in ({}, *({name: weight} for weight in _EMPHASES for name in _SHARED)):
            design = _smallest_layers(choices, device, emphasis)
            cost = estimate(design, device, 1)
            if _is_advisable(cost) and cost.cycles_per_step <= most_cycles:
                return design
    quickest = _fastest_design(shapes, device)
    if quickest and estimate(quickest, device, 1).cycles_per_step <= most_cycles:
        return quickest
    return None


def estimate_with_advice(
    shapes: Sequence[BlockDesign],
    device: Device,
    mhz: float,
    watts: float | None,
    steps_per_second: float | None = None,
) -> AdvisedCost:
    """Returns a design's cost, with those of the fastest and the smallest designs.

    With no `steps_per_second`, the smallest may be as slow as it likes.
    """
    quickest = _fastest_design(shapes, device)
    least = smallest(shapes, device, mhz * 1e6 / (steps_per_second or 1e-9))
    return joined(
        AdvisedCost,
        estimate(shapes, device, mhz, watts),
        fastest=estimate(quickest, device, mhz) if quickest else None,
        smallest=estimate(least, device, mhz) if least else None,
        wanted_steps_per_second=steps_per_second,
    )
