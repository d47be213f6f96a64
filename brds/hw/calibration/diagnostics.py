"""Where the datapath overflows, and how far it strays from floating point."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.hw import emulator
from brds.hw.arithmetic.activations import FUNCTIONS, INPUT_FORMATS, look_up
from brds.hw.arithmetic.fixed_point import Arithmetic, to_floats
from brds.hw.design.accelerator import Accelerator, Layer
from brds.hw.emulator import datapath
from brds.hw.emulator.tracing import signal_formats
from brds.nn.weights import GATES, Layers, LayerSignals, LayerState, State
from brds.results.hardware import Diagnosis, Signal, TableError

_ACTIVATIONS = (*GATES, "tanh_c")
_COMPARED = ("z", *_ACTIVATIONS, "c", "h")
_INNER = re.compile("product|tree|accumulator|_times_|_input")
_ERROR_GRID = 2**16


def _tally(word: Array, overflowed: Array, live: Array) -> tuple[Array, Array, Array]:
    """The least and greatest word and the overflows, in one reduction, which compiles sooner."""
    none = np.int32(2**31 - 1), np.int32(-(2**31)), np.int32(0)
    real, parts = jnp.broadcast_to(live, word.shape), (word, word, overflowed.astype(jnp.int32))
    low, high, overflows = jax.lax.reduce(
        tuple(jnp.where(real, part, empty) for part, empty in zip(parts, none, strict=True)),
        none,
        lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1]), a[2] + b[2]),
        range(word.ndim),
    )
    return low, high, overflows


@jax.jit
def _watch(
    arithmetic: Arithmetic, layer: Layer, x: Array, valid: Array, start: LayerState | None
) -> Any:
    """Each step's words of the compared signals, and extremes and overflows of the inner ones."""

    def observe(signals: datapath.Signals, live: Array) -> Any:
        tallies = {}
        for name, (word, overflowed) in signals.items():
            if name in _COMPARED or _INNER.search(name):
                tallies[name] = (*_tally(word, overflowed, live), jnp.int32(word[..., 0].size))
        return tallies, datapath.words(*_COMPARED)(signals, live)

    state = emulator.first_layer_state(arithmetic, layer, x.shape[1], start)
    return datapath.run_layer(arithmetic, layer, x, state, valid, observe)[0]


def _compared(row: Signal, words: Any, frac: int, wanted: np.ndarray) -> Signal:
    error = to_floats(words, frac) - wanted
    return dataclasses.replace(
        row,
        float_min=float(wanted.min()),
        float_max=float(wanted.max()),
        rms_error=float(np.sqrt(np.mean(error**2))),
        max_error=float(np.abs(error).max()),
    )


def _row(
    layer: Layer, name: str, format: str, low: Any, high: Any, overflows: Any, count: Any
) -> Signal:
    frac = getattr(layer.frac, format)
    return Signal(
        name=name,
        format=format,
        min=float(to_floats(np.min(low), frac)),
        max=float(to_floats(np.max(high), frac)),
        overflows=int(np.sum(overflows, dtype=np.int64)),
        words=int(count),
    )


def _converted_row(
    arithmetic: Arithmetic, layer: Layer, name: str, format: str, values: np.ndarray
) -> Signal:
    """A row for floats that become words outside the datapath, where they clamp."""
    frac = getattr(layer.frac, format)
    words = arithmetic.to_words(values, frac)
    clamped = np.rint(np.ldexp(values.astype(np.float64), frac)) != words
    row = _row(layer, name, format, words, words, clamped, words.size)
    return _compared(row, words, frac, values)


@jax.jit
def _table_output(arithmetic: Arithmetic, table: Any, words: Array, frac: int) -> Array:
    return look_up(arithmetic, table, words, frac).output.word


def _table_report(arithmetic: Arithmetic, layer: Layer, name: str) -> TableError:
    """The worst error over every input word, or over 65,536 evenly spaced ones above 16 bits."""
    table, frac = layer.tables[name], getattr(layer.frac, INPUT_FORMATS[name])
    words = np.linspace(arithmetic.lowest, arithmetic.highest, _ERROR_GRID).round().astype(np.int32)
    output = to_floats(np.asarray(_table_output(arithmetic, table, words, frac)), layer.frac.gate)
    error = np.abs(output - FUNCTIONS[name](to_floats(words, frac)))
    return TableError(
        name=name,
        segments=len(table.a),
        reach=len(table.a) / 2 * 2.0 ** (table.shift - frac),
        max_error=float(error.max()),
        at=float(to_floats(words[error.argmax()], frac)),
    )


def diagnose(
    accelerator: Accelerator,
    layers: Layers,
    signals: tuple[LayerSignals, ...],
    valid: np.ndarray,
    start: State | None = None,
) -> list[Diagnosis]:
    """For each layer: every signal's range, overflows and error, and every table's worst error."""
    arithmetic = accelerator.arithmetic
    reports: list[Diagnosis] = []
    x = accelerator.to_words(np.asarray(signals[0].x))
    for layer, weights, floats in zip(accelerator.layers, layers, signals, strict=True):
        seen: Any = LayerSignals(*(np.asarray(signal)[valid] for signal in floats))
        wanted = {"z": seen.z, "c": seen.c, "tanh_c": np.tanh(seen.c), "h": seen.h}
        for gate, z in zip(GATES, np.split(seen.z, 4, axis=1), strict=True):
            wanted[gate] = FUNCTIONS["tanh_z" if gate == "g" else "sigmoid"](z)
        first = start[len(reports)] if start else None
        tallies, compared = jax.device_get(_watch(arithmetic, layer, x, valid, first))
        words = dict(zip(_COMPARED, datapath.batch_first(compared), strict=True))

        rows = [_converted_row(arithmetic, layer, "x", "x", seen.x)]
        if reports:  # A stacked layer reads the words of the one below; nothing is converted.
            rows[0] = dataclasses.replace(
                reports[-1].signals[-1], name="x", format="x", overflows=0
            )
        for side, matrix in zip("xh", map(np.asarray, weights[:2]), strict=True):
            kept = matrix[matrix != 0] if matrix.any() else matrix
            rows.append(_converted_row(arithmetic, layer, f"weight_{side}", f"w{side}", kept))
        for name, format in signal_formats(layer).items():
            if name in tallies and format:
                low, high, overflows, per_step = tallies[name]
                count = per_step[0] * valid.sum()
                rows.append(_row(layer, name, format, low, high, overflows, count))
                if name in wanted:
                    frac = getattr(layer.frac, format)
                    rows[-1] = _compared(rows[-1], words[name][valid], frac, wanted[name])
        tables = [_table_report(arithmetic, layer, name) for name in FUNCTIONS]
        reports.append(Diagnosis(signals=tuple(rows), activations=tuple(tables)))
        x = words["h"]
    return reports


@jax.jit
def _run_counting(arithmetic: Arithmetic, layer: Layer, x: Array) -> tuple[Array, Array]:
    def observe(signals: datapath.Signals, live: Array) -> Any:
        overflowed = signals["c"].overflowed | signals["i_times_g"].overflowed
        return signals["h"].word.T, overflowed.sum(dtype=jnp.int32)

    state, valid = emulator.zero_layer_state(layer, x.shape[1]), jnp.ones(x.shape[:2], bool)
    return datapath.run_layer(arithmetic, layer, x, state, valid, observe)[0]


def run_counting_overflows(accelerator: Accelerator, x: Any) -> tuple[np.ndarray, list[float]]:
    """The emulator's h for words (time, batch, X), and the share of each layer's c that overflowed.

    Only the cell state carries an overflow on to later steps, and grows with their number.
    """
    shares = []
    for layer in accelerator.layers:
        x, counts = _run_counting(accelerator.arithmetic, layer, x)
        shares.append(float(np.sum(np.asarray(counts), dtype=np.int64) / x.size))
    return np.asarray(x), shares
