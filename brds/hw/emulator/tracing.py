"""Every word of one step, to hold against a waveform."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.arithmetic.fixed_point import Fitted
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.layer import Layer
from brds.hw.design.signal_graph import SLOTS, SWEEP_PREFIXES
from brds.hw.design.timing import tree_levels
from brds.hw.emulator import stack, steps
from brds.hw.emulator.decoding import Decoded, decode_layer
from brds.nn import wiring
from brds.nn.cells import FORWARD, REVERSED
from brds.nn.weights import LayerState
from brds.support.errors import BrdsError


def _of_exact_sums(layer: Layer, sweep: int) -> dict[str, str | None]:
    sides = [side for side in "xh" if layer.geometry.sweeps[sweep].sums(side)]
    plain = dict.fromkeys(f"{name}_{side}" for side in sides for name in ("sum", "scale", "term"))
    return plain | dict.fromkeys(("bias", "z"), layer.geometry.graph.sweep_formats(sweep)[2])


def _of_papers_sums(layer: Layer, sweep: int) -> dict[str, str | None]:
    graph, formats = layer.geometry.graph, dict[str, str | None]()
    of_sums = graph.sweep_formats(sweep)[2]
    for side in "xh":
        vector, matrix, _ = graph.sweep_formats(sweep, side)
        formats |= {f"column_{side}": None, f"weight_{side}": matrix}
        formats |= {f"operand_{side}": vector, f"product_{side}": of_sums}
    levels = tree_levels(layer.geometry.lanes_x + layer.geometry.lanes_h)
    sums = [*(f"tree_{level + 1}" for level in range(levels)), "accumulator", "bias", "z"]
    return formats | dict.fromkeys(sums, of_sums)


def _sweep_formats(layer: Layer, sweep: int) -> dict[str, str | None]:
    formats = (_of_exact_sums if layer.geometry.is_exact else _of_papers_sums)(layer, sweep)
    return {SWEEP_PREFIXES[sweep] + name: format for name, format in formats.items()}


def signal_formats(layer: Layer) -> dict[str, str | None]:
    """Returns each signal's format in datapath order, with None for plain integers."""
    formats: dict[str, str | None] = {"x": "x", "h_before": "h"}
    formats |= {"c_before": "c"} if layer.cell.definition.has_c or layer.geometry.is_exact else {}
    for entry in layer.geometry.graph.order:
        formats |= _sweep_formats(layer, entry) if isinstance(entry, int) else dict([entry])
    return formats


def _slot_names(layer: Layer) -> dict[str, list[str]]:
    """Returns the name of each slot's sum, for each signal that has a word a slot."""
    return {
        name: [
            part.name.removeprefix("z_")
            for part in sweep.sums
            for _ in range(1 if layer.geometry.is_exact else SLOTS // len(sweep.sums))
        ]
        for number, sweep in enumerate(layer.cell.definition.sweeps)
        for name in _sweep_formats(layer, number)
    }


@jax.jit
def _all_signals(datapath: Datapath, decoded: Decoded, x: Array, state: LayerState) -> Any:
    valid = jnp.ones(x.shape[:2], bool)
    return steps.run_layer(datapath, decoded, x, state, valid, lambda seen, _: seen)[0]


def trace(
    accelerator: Accelerator, x: Int[ArrayLike, "time X"], step: int
) -> list[dict[str, Fitted]]:
    """Returns every intermediate word of one step of one sequence, to hold against a waveform.

    Args:
      accelerator: from `brds.hw.load`.
      x: the sequence's input words, run from its first state.
      step: which step of `x`, counting from 0.

    Returns:
      For each entry, its signals by name in datapath order, each with `word` and `overflowed`.
      Lanes and tree levels are (pass, lane, row), the accumulator is (pass, row), and the rest
      run over rows or units. Row gate * H + unit is that gate of that unit.
    """
    words = stack.as_words(accelerator, "x", x)
    if words.ndim != 2 or not 0 <= step < len(words):
        raise BrdsError(
            f"x of shape {words.shape} has no step {step}; give (time, X) and a step below time"
        )
    datapath, layers = accelerator
    runs = stack.run_one(accelerator, words[: step + 1] if wiring.streams(layers) else words)
    traces, place = [], step
    for layer, run in zip(layers, runs, strict=True):
        own = place if layer.cell.direction == FORWARD else len(run.x) - 1 - place
        place = own if layer.cell.direction == REVERSED else place
        before = stack.first_layer_state(datapath, layer, 1)
        before = LayerState(run.h[own - 1], run.c[own - 1]) if own else before
        decoded = decode_layer(datapath, layer, 1, every_word=True)
        signals = _all_signals(datapath, decoded, run.x[own, None], before)
        signals = jax.tree.map(lambda part: np.asarray(part)[0, ..., 0], signals)
        traces.append({name: signals[name] for name in signal_formats(layer)})
    return traces


TRACE_COLUMNS = (
    *("layer", "signal", "unit", "gate", "engine", "pass", "lane"),
    *("word", "hex", "value", "overflowed"),
)


def trace_rows(accelerator: Accelerator, traces: list[dict[str, Fitted]]) -> Iterator[tuple]:
    """Yields a trace as the rows of a table with `TRACE_COLUMNS`, one for each word."""
    for number, (layer, signals) in enumerate(zip(accelerator.layers, traces, strict=True)):
        slots, engines = _slot_names(layer), layer.geometry.engines
        for name, format in signal_formats(layer).items():
            words, overflowed = signals[name]
            size = words.shape[-1] // len(slots.get(name, [name]))
            bits, frac = layer.frac.of(format, accelerator.datapath) if format else (32, 0)
            digits = -(-(bits if format else accelerator.bits) // 4)
            for (*outer, index), word in np.ndenumerate(words):
                unit = index % size
                place = (
                    unit,
                    slots[name][index // size] if name in slots else "",
                    "" if name == "x" else unit % engines,
                    *[*outer, "", ""][:2],
                )
                word = int(word)
                text, value = (
                    f"0x{word % 2**bits:0{digits}x}",
                    word * 2.0**-frac if format else word,
                )
                yield number, name, *place, word, text, value, int(overflowed[*outer, index])
