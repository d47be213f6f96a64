"""Running an exported bundle on the user's own inputs, in the emulator or as RTL."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from brds.datasets.series.sequences import Sequences
from brds.hw import bundle, emulator
from brds.hw.bundle.whole import holds_a_network
from brds.hw.design.accelerator import Accelerator
from brds.hw.emulator import saturation, tracing
from brds.hw.emulator.saturation import Tally
from brds.hw.tools import verification
from brds.stages.bundles import whole
from brds.stages.bundles.signal_files import read_inputs, write_outputs
from brds.support import files
from brds.support.errors import BrdsError
from brds.tasks.buckets import Group

_MOST_STREAMS = 32  # At once, since every product of a step is held to be counted.


def input_words(
    accelerator: Accelerator, name: str, given: Sequences
) -> tuple[list[np.ndarray], list[str]]:
    """Returns each sequence's real steps as checked words, and a line if any had to be clamped."""
    sequences, clamped, frac = [], 0, accelerator.layers[0].frac.x
    cut = (steps[real] for steps, real in given.each())
    for array in given.arrays.values() if given.real is None else cut:
        words = accelerator.to_words(array) if array.dtype.kind == "f" else array
        if array.dtype.kind == "f":
            clamped += int(np.sum(np.rint(np.ldexp(array.astype(np.float64), frac)) != words))
        sequences += list(
            np.asarray(emulator.as_words(accelerator, name, words.reshape(-1, *array.shape[-2:])))
        )
    limit = accelerator.input_format.limit
    line = f"{clamped:,} inputs lie outside the x format (+/-{limit:g}) and were clamped"
    return sequences, [line] * bool(clamped)


def emulated(accelerator: Accelerator, x: Sequence[np.ndarray]) -> tuple[list[np.ndarray], Tally]:
    """Returns each sequence's outputs, and the overflows of every signal."""
    groups: dict[int, list[int]] = {}  # Of like lengths, which run together.
    for number, sequence in enumerate(x):
        groups.setdefault(len(sequence).bit_length(), []).append(number)
    outputs, tally = dict[int, np.ndarray](), Tally()
    for alike in groups.values():
        shape = max(len(x[n]) for n in alike), min(len(alike), _MOST_STREAMS)
        for start in range(0, len(alike), _MOST_STREAMS):
            members = alike[start : start + _MOST_STREAMS]
            y = saturation.run(accelerator, *Group(np.array(members), *shape).pad(x), tally)
            outputs |= {
                n: y[: len(x[n]), place] if y.ndim == 3 else y[place]
                for place, n in enumerate(members)
            }
    return [outputs[n] for n in range(len(x))], tally


def replay(
    folder: Path,
    inputs: str | None = None,
    outputs: str | None = None,
    trace: str | None = None,
    trace_step: int | None = None,
    trace_sequence: int | None = None,
    **reading: str,
) -> str:
    """Returns a line about each file written. `reading` has `columns` and `assume`."""
    if holds_a_network(folder):
        if (trace, trace_step, trace_sequence) != (None, None, None):
            raise BrdsError(
                "only a stack's steps can be traced; report.html has each block's error"
            )
        return whole.replay(folder, inputs, outputs, **reading)
    if trace is None and (trace_step, trace_sequence) != (None, None):
        raise BrdsError("give --trace=FILE.csv, the file to write the trace to")
    if not (outputs or trace):
        raise BrdsError("give --inputs=X.npy with --outputs=H.npy, or --trace=FILE.csv")
    accelerator = bundle.load(folder)
    given = read_inputs(folder, accelerator, inputs, outputs, **reading)
    x, lines = input_words(accelerator, str(inputs), given)
    if trace:
        sequence, step = trace_sequence or 0, trace_step or 0
        steps = len(x[min(max(sequence, 0), len(x) - 1)])
        if not (0 <= sequence < len(x) and 0 <= step < steps):
            raise BrdsError(
                f"there is no step {step} of sequence {sequence}; give --trace_step below "
                f"{steps} and --trace_sequence below {len(x)}"
            )
        table = io.StringIO()
        rows = tracing.trace_rows(accelerator, tracing.trace(accelerator, x[sequence], step))
        csv.writer(table, lineterminator="\n").writerows([tracing.TRACE_COLUMNS, *rows])
        files.write_bytes(Path(trace), table.getvalue().encode())
        lines.append(f"Wrote every word of step {step} to {trace}")
    if outputs:
        y, tally = emulated(accelerator, x)
        lines += [
            *_overflows(tally),
            write_outputs(accelerator, given, y, outputs),
        ]
        if accelerator.parts[1:]:
            sent = ", ".join(f"the {signal} of layer {n}" for n, signal in accelerator.sends)
            lines.append(f"Each step has, side by side: {sent}")
    return "\n".join(lines)


def verify(
    folder: Path, inputs: str | None, simulator: str | None, mhz: float | None, **reading: str
) -> str:
    """Returns what simulating the RTL found. `reading` has `columns` and `assume`."""
    if holds_a_network(folder):
        return whole.verify(folder, inputs, simulator, mhz, **reading)
    x, lines = None, list[str]()
    if inputs or reading:
        accelerator = bundle.load(folder)
        given = read_inputs(folder, accelerator, inputs, **reading)
        sequences, lines = input_words(accelerator, str(inputs), given)
        x, most = np.concatenate(sequences), emulator.most_steps(accelerator)
        if most and len(x) > most:
            x = x[:most]
            lines.append(f"Only the first {most:,} steps are run, since the buffers hold no more")
    verified = verification.verify(folder, simulator, x)
    lines.append(
        f"No word differs under {verified.simulator}: {verified.words:,} words over two "
        f"runs of {verified.steps} steps, and again after reloading and with stalls.\n"
        f"Cycles per step, as in the manifest: {', '.join(map(str, verified.cycles_per_step))}"
    )
    if verified.sequence_cycles:
        cycles = verified.sequence_cycles / verified.steps
        rate = f", or {mhz * 1e6 / cycles:,.0f} steps a second at {mhz:g} MHz" if mhz else ""
        lines.append(f"Sustained, from port to port: {cycles:,.6g} cycles a step{rate}")
    lines.append(verified.latency_line(mhz))
    return "\n".join(lines)


def _overflows(tally: Tally) -> list[str]:
    lines = [
        f"In {owner}, {name} overflowed its range (+/-{limit:g}) in {100 * share:.3g}% of its words"
        for (owner, name, limit), share in tally.shares().items()
    ]
    if not lines:
        return ["No signal overflowed"]
    return [
        *lines,
        "Calibration lets sums and c overflow where that costs little. If report.html shows fewer, "
        "calibrate on inputs like these, or lower that format in --config.hw.frac",
    ]
