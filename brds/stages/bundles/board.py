"""`brds board`: streaming sequences through a board's serial port, against the emulator."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from brds.hw import bundle, emulator
from brds.hw.bundle import migrate
from brds.hw.bundle.sources import load_stream
from brds.hw.bundle.whole import holds_a_network
from brds.hw.design import head_timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.streams import Streams, streams_of, streams_of_network
from brds.hw.kit.driver.brds_driver import Driver, read_load
from brds.hw.network import emulator as network_emulator
from brds.hw.tools import boards, simulated_board, simulators
from brds.hw.tools.link import Link
from brds.stages.bundles import replay, signal_files, whole
from brds.support import progress
from brds.support.errors import BrdsError, first_line, require

_SIMULATED_CYCLES_A_BYTE = 80
_WRITE_SECONDS = 10
_WAIT_SECONDS, _SIMULATED_WAIT_SECONDS = 0.05, 600  # A simulator is slow, and loses nothing.


@contextlib.contextmanager
def _opened(name: str, baud: int) -> Iterator[Any]:
    serial = require("serial", "synth")
    try:
        with serial.Serial(name, baud, exclusive=True, write_timeout=_WRITE_SECONDS) as port:
            yield port
    except BrdsError:
        raise
    except (OSError, ValueError, OverflowError) as error:
        found = [port.device for port in require("serial.tools.list_ports", "synth").comports()]
        others = f"this machine has {', '.join(found[:4])}" if found else "this machine has none"
        raise BrdsError(
            f"cannot use the port {name} ({first_line(error, 100)}); check the cable, --port and "
            f"your permissions: {others}"
        ) from error


def _cycles(accelerator: Accelerator, steps: int) -> int:
    """Returns the most cycles that one sequence can take to get through."""
    geometries, shape = [layer.geometry for layer in accelerator.layers], accelerator.head_shape
    each = head_timing.sustained_cycles(geometries, shape) * (len(geometries) + 1)
    return steps * each + head_timing.sequence_cycles(geometries, shape)


def _compare(found: Sequence[np.ndarray], wanted: Sequence[np.ndarray], loaded: bool) -> int:
    for number, (ours, theirs) in enumerate(zip(wanted, found, strict=True)):
        if len(places := np.argwhere(ours != theirs)):
            *step, unit = place = tuple(places[0])
            fix = (
                "check the clock, and try brds verify"
                if loaded
                else "give --load, since it may hold other weights"
            )
            raise BrdsError(
                f"the board first differs from the emulator in sequence {number}, "
                f"{f'step {step[0]}, ' if step else ''}output {unit} "
                f"({theirs[place]}, not {ours[place]}); {fix}"
            )
    return sum(part.size for part in wanted)


class _Job(NamedTuple):
    """Input words for a board, and all that depends on the kind of bundle."""

    streams: Streams
    x: Sequence[np.ndarray]
    lines: list[str]  # To print.
    beats: Callable[[], list[int]]  # That load its weights.
    cycles: Callable[[int], int]  # The most that a sequence of so many steps takes.
    simulator: Callable[[str | None, int], str]  # The one to use, for so many cycles.
    emulated: Callable[[], list[np.ndarray]]
    write: Callable[[list[np.ndarray], str], str]


def _of_a_stack(folder: Path, inputs: str | None, outputs: str | None, **reading: str) -> _Job:
    accelerator = bundle.load(folder)
    given = signal_files.read_inputs(folder, accelerator, inputs, outputs, **reading)
    x, lines = replay.input_words(accelerator, str(inputs), given)
    emulator.require_room(accelerator, np.ones((max(map(len, x)), 1), bool))
    streams, own = streams_of(accelerator), migrate.signature_of_its_own(folder)
    return _Job(
        streams._replace(signature=own or streams.signature),
        x,
        lines,
        lambda: read_load(folder) if own else [int(b, 16) for b in load_stream.beats(accelerator)],
        functools.partial(_cycles, accelerator),
        lambda name, n: simulators.choose(name, simulators.favours_verilator(accelerator, n)),
        lambda: replay.emulated(accelerator, x)[0],
        functools.partial(signal_files.write_outputs, accelerator, given),
    )


def _of_a_network(folder: Path, inputs: str | None, outputs: str | None, **reading: str) -> _Job:
    if outputs and not inputs:
        raise BrdsError("--outputs are the model's own; give its inputs too, as --inputs")
    given = whole.read(folder, inputs, **reading)
    design = given.chip.bundle.design
    return _Job(
        streams_of_network(design),
        given.words,
        given.lines,
        functools.partial(read_load, folder),
        lambda steps: (steps + len(design.chain.cuts)) * design.chain.cycles_per_step,
        simulators.choose_for_a_network,
        lambda: network_emulator.run(design.network, given.words),
        given.write,
    )


def _stream(port: Any, job: _Job, beats: list[int], wait: float) -> tuple[list[np.ndarray], int]:
    """Returns each sequence's outputs, and how many frames had to be sent again."""
    streams, x, outputs = job.streams, job.x, []
    silent = job.cycles(max(map(len, x)) if streams.max_steps else 8)
    link = Link(port, streams, silent, wait)
    driver = Driver(streams._asdict(), link)
    link.hello()
    if not (beats or link.weights_whole):
        raise BrdsError("the board holds part of a load that was cut short; give --load")
    packed = (len(driver.pack(s[:1].tolist())) * len(s) + driver.output_bytes(len(s)) for s in x)
    with progress.bar("Streaming bytes", 4 * len(beats) + sum(packed)) as bar:
        link.advanced = lambda count: bar.update(min(count, bar.total - bar.n))
        if beats:
            driver.load(beats)
        for sequence in x:
            y = np.array(driver.run(sequence.tolist()), np.int32)
            outputs.append(y if streams.outputs_each_step else y[0])
    return outputs, link.repeats


def run(
    folder: Path,
    port: str | None = None,
    simulate: bool = False,
    simulator: str | None = None,
    baud: int = boards.USUAL_BAUD,
    inputs: str | None = None,
    outputs: str | None = None,
    load: bool = False,
    **reading: str,
) -> str:
    """Runs inputs on a real or simulated board, checks its words, and returns what to print."""
    if simulate == bool(port) or (simulator and port):
        raise BrdsError("give either the board's --port, such as /dev/ttyUSB0, or --simulate")
    if baud < 1:
        raise BrdsError(f"--baud is {baud}; give that of brds synth, such as {boards.USUAL_BAUD}")
    read = _of_a_network if holds_a_network(folder) else _of_a_stack
    job = read(folder, inputs, outputs, **reading)
    x, lines, beats = job.x, job.lines, job.beats() if load else []
    require("serial", "synth")
    with contextlib.ExitStack() as stack:
        if simulate:
            moved = 4 * (len(beats) + sum(s.size + len(s) * job.streams.outputs for s in x))
            cycles = job.cycles(sum(map(len, x))) + _SIMULATED_CYCLES_A_BYTE * moved
            simulator = job.simulator(simulator, cycles)
            progress.note(f"Building the board's top level under {simulator}.")
            port = stack.enter_context(simulated_board.running(folder, simulator))
        opened = stack.enter_context(_opened(str(port), baud))
        wait = _SIMULATED_WAIT_SECONDS if simulate else _WAIT_SECONDS
        found, repeats = _stream(opened, job, beats, wait)
    if outputs:  # Words that differ are worth a look too.
        lines.append(job.write(found, outputs))
    words = _compare(found, job.emulated(), load)
    where = f"the board simulated under {simulator}" if simulate else f"the board on {port}"
    lines.append(
        f"No word differs between the emulator and {where}: {words:,} outputs of "
        f"{sum(map(len, x)):,} steps" + f". {repeats:,} frames had to be sent again" * bool(repeats)
    )
    return "\n".join(lines)
