"""Every word of one step, to hold against a waveform."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from brds.hw.arithmetic.fixed_point import Arithmetic, Fitted
from brds.hw.design.accelerator import Accelerator, Layer
from brds.hw.design.timing import tree_levels
from brds.hw.emulator import datapath, stack
from brds.nn.weights import GATES, LayerState
from brds.support.errors import BrdsError


def signal_formats(layer: Layer) -> dict[str, str | None]:
    """Every signal in datapath order, with its format; None for columns and segment numbers."""

    def activation(name: str, source: str) -> dict[str, str | None]:
        return {f"{name}_input": source, f"{name}_segment": None, name: "gate"}

    formats: dict[str, str | None] = {"x": "x", "h_before": "h", "c_before": "c"}
    for side in "xh":
        formats |= {f"column_{side}": None, f"weight_{side}": f"w{side}"}
        formats |= {f"operand_{side}": side, f"product_{side}": "z"}
    levels = tree_levels(layer.geometry.lanes_x + layer.geometry.lanes_h)
    sums = [*(f"tree_{level + 1}" for level in range(levels)), "accumulator", "bias", "z"]
    formats |= dict.fromkeys(sums, "z")
    for gate in GATES:
        formats |= activation(gate, "z")
    formats |= dict.fromkeys(["f_times_c", "i_times_g", "c"], "c")
    return formats | activation("tanh_c", "c") | {"h": "h"}


@jax.jit
def _all_signals(arithmetic: Arithmetic, layer: Layer, x: Array, state: LayerState) -> Any:
    valid = jnp.ones(x.shape[:2], bool)
    return datapath.run_layer(arithmetic, layer, x, state, valid, lambda signals, _: signals)[0]


def trace(
    accelerator: Accelerator, x: Int[ArrayLike, "time X"], step: int
) -> list[dict[str, Fitted]]:
    """Every intermediate word of one step of one sequence, to hold against a waveform.

    Args:
      accelerator: from `brds.hw.load`.
      x: the sequence's input words, run from zero state.
      step: which step, counting from 0.

    Returns:
      For each layer, its signals by name in datapath order, each with `word` and `overflowed`.
      Lanes and tree levels are (pass, lane, row), the accumulator is (pass, row), and the rest
      run over rows or units. Row gate * H + unit is that gate of that unit.
    """
    words = stack.as_words(accelerator, "x", x)
    if words.ndim != 2 or not 0 <= step < len(words):
        raise BrdsError(
            f"x of shape {words.shape} has no step {step}; give (time, X) and a step below time"
        )
    state = stack.run(accelerator, words[:step, None]).state
    now, traces = words[step, None, None], []
    for layer, before in zip(accelerator.layers, state, strict=True):
        signals = _all_signals(accelerator.arithmetic, layer, now, before)
        signals = jax.tree.map(lambda part: np.asarray(part)[0, ..., 0], signals)
        traces.append({name: signals[name] for name in signal_formats(layer)})
        now = signals["h"].word[None, None]
    return traces


TRACE_COLUMNS = (
    *("layer", "signal", "unit", "gate", "engine", "pass", "lane"),
    *("word", "hex", "value", "overflowed"),
)


def trace_rows(accelerator: Accelerator, traces: list[dict[str, Fitted]]) -> Iterator[tuple]:
    """A trace as a table with `TRACE_COLUMNS`, one word a row."""
    to_hex = functools.partial("0x{:0{digits}x}".format, digits=-(-accelerator.bits // 4))
    for number, (layer, signals) in enumerate(zip(accelerator.layers, traces, strict=True)):
        size, engines = layer.geometry.hidden_size, layer.geometry.engines
        for name, format in signal_formats(layer).items():
            words, overflowed = signals[name]
            by_row = name != "x" and words.shape[-1] == 4 * size
            scale = 2.0 ** -getattr(layer.frac, format) if format else 1
            for (*outer, index), word in np.ndenumerate(words):
                unit = index % size if by_row else index
                place = (
                    unit,
                    GATES[index // size] if by_row else "",
                    "" if name == "x" else unit % engines,
                    *[*outer, "", ""][:2],
                )
                word = int(word)
                bits = to_hex(word % 2**accelerator.bits if format else word)
                yield number, name, *place, word, bits, word * scale, int(overflowed[*outer, index])
