"""Where the datapath overflows, and how far it strays from floating point."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.hw import emulator
from brds.hw.arithmetic.activations import look_up
from brds.hw.arithmetic.datapath import WEIGHT_FORMATS, Datapath
from brds.hw.arithmetic.fixed_point import Arithmetic, to_floats
from brds.hw.calibration import choices
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.layer import KeptRows, Layer
from brds.hw.design.signal_graph import graph_of
from brds.hw.emulator import steps
from brds.hw.emulator.decoding import Decoded, decode_layer
from brds.hw.emulator.tracing import signal_formats
from brds.nn import wiring
from brds.nn.weights import Layers, LayerSignals, LayerState, LayerWeights, State, matrices
from brds.results.hardware import Diagnosis, Signal, TableError

_INNER = re.compile("product|tree|accumulator|_times_|_input|pair_|(^|_)z(_|$)")
_ERROR_GRID = 2**16


def _compared_names(layer: Layer) -> list[str]:
    """Returns the names of the signals that the floating-point layer has too."""
    tables, first = graph_of(layer.cell).tables.values(), layer.geometry.sweeps[0]
    names = {"m", "c", "h", *(name for use in tables for name in use.signals)}
    names |= {"z"} if first.pieces == 1 else set()
    return [name for name in signal_formats(layer) if name in names]


def _tally(word: Array, overflowed: Array, live: Array) -> tuple[Array, Array, Array]:
    """Returns the least word, the greatest and the count of overflows.

    One reduction compiles sooner than three.
    """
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
    datapath: Datapath, decoded: Decoded, x: Array, valid: Array, start: LayerState | None
) -> Any:
    """Returns each step's extremes and overflows, and its words of the compared signals."""
    layer = decoded.layer
    compared = _compared_names(layer)

    def observe(signals: steps.Signals, live: Array) -> Any:
        tallies = {}
        for name in signal_formats(layer):
            if name in compared or _INNER.search(name):
                word, overflowed = signals[name]
                tallies[name] = (*_tally(word, overflowed, live), jnp.int32(word[..., 0].size))
        return tallies, steps.words(*compared)(signals, live)

    state = emulator.first_layer_state(datapath, layer, x.shape[1], start)
    return steps.run_layer(datapath, decoded, x, state, valid, observe)[0]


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
    """Returns the report's row for floats that are quantised outside the datapath."""
    frac = getattr(layer.frac, format)
    words = arithmetic.to_words(values, frac)
    clamped = np.rint(np.ldexp(values.astype(np.float64), frac)) != words
    row = _row(layer, name, format, words, words, clamped, words.size)
    return _compared(row, words, frac, values)


@jax.jit
def _table_output(arithmetic: Arithmetic, table: Any, words: Array, frac: int) -> Array:
    return look_up(arithmetic, table, words, frac).output.word


def _table_report(arithmetic: Arithmetic, layer: Layer, name: str) -> TableError:
    """Returns a table's worst error on every input word, or on 65,536 above 16 bits."""
    table, function = layer.tables[name], layer.cell.tables[name]
    use = graph_of(layer.cell).tables[name]
    frac, frac_out = getattr(layer.frac, use.source), getattr(layer.frac, use.result)
    words = np.linspace(arithmetic.lowest, arithmetic.highest, _ERROR_GRID).round().astype(np.int32)
    output = to_floats(np.asarray(_table_output(arithmetic, table, words, frac)), frac_out)
    error = np.abs(output - function(to_floats(words, frac)))
    return TableError(
        name=name,
        function=function.name,
        segments=len(table.a),
        reach=len(table.a) / 2 * 2.0 ** (table.shift - frac),
        max_error=float(error.max()),
        at=float(to_floats(words[error.argmax()], frac)),
    )


def _scaled_weights(layer: Layer, number: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns a matrix's kept weights times their scales, and their columns unless it is dense."""
    side, found = "xhh"[number], []
    for n, sweep in enumerate(layer.geometry.sweeps):
        if sweep.sums(side) and sweep.definition.projects == (number == 2):
            present = [block is not None for block in sweep.blocks(side)]
            scales = layer.biases_and_scales(n)[present, :, 1 + (number > 0), None]
            found.append(KeptRows((own := layer.rows(n, side)).weights * scales, own.columns))
    return jax.tree.map(lambda *parts: np.concatenate([np.vstack(part) for part in parts]), *found)


def _weight_rows(datapath: Datapath, layer: Layer, weights: LayerWeights) -> Iterator[Signal]:
    for number, matrix in enumerate(map(np.asarray, matrices(weights))):
        name, format = f"weight_{'xhp'[number]}", WEIGHT_FORMATS[number]
        if not datapath.is_exact:
            kept = matrix[matrix != 0] if matrix.any() else matrix
            yield _converted_row(datapath.cell, layer, name, format, kept)
            continue
        words, columns = _scaled_weights(layer, number)
        kept = matrix if columns is None else np.take_along_axis(matrix, columns, 1)
        row = _row(layer, name, format, words, words, 0, words.size)
        yield _compared(row, words, getattr(layer.frac, format), kept)


def diagnose(
    accelerator: Accelerator,
    layers: Layers,
    signals: tuple[LayerSignals, ...],
    valid: np.ndarray,
    start: State | None = None,
) -> list[Diagnosis]:
    """Returns each entry's report: its signals' ranges, overflows and errors, and its tables'."""
    datapath, cells, reports = accelerator.datapath, wiring.cells_of(layers), list[Diagnosis]()

    def input_row(n: int, floats: np.ndarray) -> Signal:
        if cells[n].is_second_half:
            return reports[-1].signals[0]
        if n:  # A stacked layer reads the words of the one below; nothing is converted.
            return dataclasses.replace(reports[-1].signals[-1], name="x", format="x", overflows=0)
        return _converted_row(datapath.activations, accelerator.layers[n], "x", "x", floats)

    def diagnose_entry(n: int, x: np.ndarray) -> np.ndarray:
        layer, first = accelerator.layers[n], start[n] if start else None
        seen = jax.tree.map(lambda signal: np.asarray(signal)[valid], signals[n])
        wanted = choices.by_name(layer.cell, seen) | {"z": seen.z}
        decoded = decode_layer(datapath, layer, x.shape[1], every_word=True)
        tallies, compared = jax.device_get(_watch(datapath, decoded, x, valid, first))
        words = dict(zip(_compared_names(layer), steps.batch_first(compared), strict=True))
        rows = [input_row(n, seen.x), *_weight_rows(datapath, layer, layers[n])]
        for name, format in signal_formats(layer).items():
            if name in tallies and format:
                low, high, overflows, per_step = tallies[name]
                count = per_step[0] * valid.sum()
                rows.append(_row(layer, name, format, low, high, overflows, count))
                if name in words:
                    frac = getattr(layer.frac, format)
                    rows[-1] = _compared(rows[-1], words[name][valid], frac, wanted[name])
        tables = [_table_report(datapath.cell, layer, name) for name in layer.cell.tables]
        reports.append(Diagnosis(signals=tuple(rows), activations=tuple(tables)))
        return np.asarray(words["h"])

    x = wiring.as_read(cells[0], np.asarray(signals[0].x), valid)
    wiring.through(cells, accelerator.to_words(x), valid, diagnose_entry)
    return reports
