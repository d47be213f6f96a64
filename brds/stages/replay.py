"""Running an exported bundle on the user's own inputs, in the emulator or as RTL."""

import csv
import io
from pathlib import Path

import numpy as np

from brds.datasets.arrays import read_sequences
from brds.hw import bundle, emulator
from brds.hw.calibration import diagnostics
from brds.hw.design.accelerator import Accelerator
from brds.hw.emulator import tracing
from brds.hw.tools import verification
from brds.support import files
from brds.support.errors import BrdsError


def _input_words(
    accelerator: Accelerator, name: str, given: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Floats or words as checked words (batch, time, X), and a line if any had to be clamped."""
    words, lines = given, []
    if given.dtype.kind == "f":
        words = accelerator.to_words(given)
        lines = _clamping(accelerator, given, words)
    checked = emulator.as_words(accelerator, name, words.reshape(-1, *given.shape[-2:]))
    return np.asarray(checked), lines


def replay(
    folder: Path,
    inputs: str | None = None,
    outputs: str | None = None,
    trace: str | None = None,
    trace_step: int | None = None,
    trace_sequence: int | None = None,
) -> str:
    """Returns a line about each file written."""
    if trace is None and (trace_step, trace_sequence) != (None, None):
        raise BrdsError("give --trace=FILE.csv, the file to write the trace to")
    if not (outputs or trace):
        raise BrdsError("give --inputs=X.npy with --outputs=H.npy, or --trace=FILE.csv")
    named = [Path(path).resolve() for path in (inputs, outputs, trace) if path]
    if len(set(named)) < len(named):
        raise BrdsError("--inputs, --outputs and --trace name the same file; give each its own")
    accelerator = bundle.load(folder)
    width = accelerator.layers[0].geometry.input_size
    given = read_sequences(Path(inputs), width) if inputs else bundle.golden_inputs(folder)
    are_floats = given.dtype.kind == "f"
    x, lines = _input_words(accelerator, str(inputs), given)
    if trace:
        sequence, step = trace_sequence or 0, trace_step or 0
        if not (0 <= sequence < x.shape[0] and 0 <= step < x.shape[1]):
            raise BrdsError(
                f"there is no step {step} of sequence {sequence}; give --trace_step below "
                f"{x.shape[1]} and --trace_sequence below {x.shape[0]}"
            )
        table = io.StringIO()
        rows = tracing.trace_rows(accelerator, tracing.trace(accelerator, x[sequence], step))
        csv.writer(table, lineterminator="\n").writerows([tracing.TRACE_COLUMNS, *rows])
        files.write_bytes(Path(trace), table.getvalue().encode())
        lines.append(f"Wrote every word of step {step} to {trace}")
    if outputs:
        h, overflows = diagnostics.run_counting_overflows(accelerator, x.swapaxes(0, 1))
        lines += _saturation(accelerator, overflows)
        h = np.ascontiguousarray(h.swapaxes(0, 1)).reshape(*given.shape[:-1], -1)
        saved = io.BytesIO()
        np.save(saved, accelerator.to_floats(h) if are_floats else h)
        files.write_bytes(Path(outputs), saved.getvalue())
        lines.append(f"Wrote h as {'floats' if are_floats else 'words'} {h.shape} to {outputs}")
    return "\n".join(lines)


def verify(folder: Path, inputs: str | None, simulator: str | None) -> str:
    x, lines = None, list[str]()
    if inputs:
        accelerator = bundle.load(folder)
        given = read_sequences(Path(inputs), accelerator.layers[0].geometry.input_size)
        sequences, lines = _input_words(accelerator, inputs, given)
        x = np.concatenate(sequences)
    verified = verification.verify(folder, simulator, x)
    lines.append(
        f"No word differs under {verified.simulator}: {verified.words:,} h and c words over two "
        f"runs of {verified.steps} steps, and again after reloading and with stalls.\n"
        f"Cycles per step, as in the manifest: {', '.join(map(str, verified.cycles_per_step))}"
    )
    return "\n".join(lines)


def _clamping(accelerator: Accelerator, floats: np.ndarray, words: np.ndarray) -> list[str]:
    frac = accelerator.layers[0].frac.x
    clamped = np.count_nonzero(np.rint(np.ldexp(floats.astype(np.float64), frac)) != words)
    limit = 2.0 ** (accelerator.bits - 1 - frac)
    return [f"{clamped:,} inputs lie outside the x format (+/-{limit:g}) and were clamped"] * bool(
        clamped
    )


def _saturation(accelerator: Accelerator, overflows: list[float]) -> list[str]:
    lines = [
        f"The cell state of layer {index} overflowed its range "
        f"(+/-{2.0 ** (accelerator.bits - 1 - layer.frac.c):g}) in {100 * share:.3g}% of its words"
        for index, (layer, share) in enumerate(zip(accelerator.layers, overflows, strict=True))
        if share
    ]
    if not lines:
        return ["The cell state never overflowed"]
    return [
        *lines,
        "If report.html shows fewer, calibrate on inputs like these, or lower --config.hw.frac.c",
    ]
