"""Simulating a bundle's RTL against the emulator's words and the manifest's cycles."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from brds.hw import bundle
from brds.hw.bundle import manifest, naming, whole
from brds.hw.bundle.checking import MANIFEST
from brds.hw.bundle.sources import project
from brds.hw.design import head, head_timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.streams import streams_of
from brds.hw.memory import ceil_div
from brds.hw.tools import simulators
from brds.support import progress
from brds.support.errors import BrdsError

_STALL_PERCENT = 40
_DIFFERS = re.compile(r"DIFFERS layer (\d+) step (\d+) unit (\d+) (.*)")
_PASSED = re.compile(r"^PASS (\d+)", re.MULTILINE)


class Verified(NamedTuple):
    """What a simulation in which no word differed has shown."""

    simulator: str
    steps: int
    words: int  # Compared in each of the two simulations.
    cycles_per_step: list[int]
    sequence_cycles: int | None  # From the end of one sequence to that of the next, with no stalls.
    latency_cycles: int | None  # From a sequence's first input to its last output.
    modelled_latency_cycles: int
    decides_once: bool

    def latency_line(self, mhz: float | None) -> str:
        """Returns the latency of one decision, or of one sequence, in words."""
        subject = "one decision on" if self.decides_once else "a sequence of"
        cycles = self.latency_cycles or self.modelled_latency_cycles
        time = f" ({cycles / mhz:,.2f} us at {mhz:g} MHz)" if mhz else ""
        both = f"simulated, and up to {self.modelled_latency_cycles:,} "
        basis = both if self.latency_cycles else ""
        return f"Latency of {subject} {self.steps:,} steps: {cycles:,} cycles{time} {basis}modelled"


def _simulate(command: list[str], folder: Path, steps: int, when: str, parts: Sequence[str]) -> str:
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    if differences := _DIFFERS.findall(printed):
        layer, step, unit, what = min(differences, key=lambda d: (int(d[1]), int(d[0]), int(d[2])))
        second, place = " of the second sequence" * (int(step) >= steps), parts[int(layer)]
        raise BrdsError(
            f"the RTL first differs from the emulator at {place}, step {int(step) % steps}"
            f"{second}, unit {unit}{when} ({what}); if a file has changed, export the bundle again"
        )
    if not _PASSED.search(printed):
        causes = re.findall("ERROR (.*)", printed) or ["it stopped without a verdict"]
        raise BrdsError(f"the simulation failed{when}: {causes[0]}; export the bundle again")
    return printed


def simulate_twice(
    simulator: str, folder: Path, steps: int, parts: Sequence[str]
) -> tuple[int, str]:
    """Simulates a scratch copy as it is, and then reloaded from blank with random stalls.

    Args:
      parts: what a message calls each that the testbench numbers.

    Returns:
      The words that were compared in the first run, and all that it printed.
    """
    command = simulators.build(simulator, folder)
    printed = _simulate(command, folder, steps, "", parts)
    for path in folder.glob("*/*.mem"):
        if path.stem not in ("x", "h", "c", "y", "load"):
            path.write_text(re.sub(r"\w", "0", path.read_text()))
    stalled = [*command, "+reload", f"+stall={_STALL_PERCENT}"]
    _simulate(stalled, folder, steps, ", after reloading and with stalls", parts)
    return int(_PASSED.findall(printed)[0]), printed


def _busy_cycles(accelerator: Accelerator, steps: int) -> float:
    """Estimates the work of both simulations, in cycles: four sequences and a load."""
    geometries, shape = accelerator.geometries, accelerator.head_shape
    load_beats = sum(len(m.words) * ceil_div(m.width, 32) for m in accelerator.memories())
    return 4.5 * head_timing.decision_cycles(geometries, shape, steps) + load_beats / 2


def verify(folder: Path, simulator: str | None = None, x: np.ndarray | None = None) -> Verified:
    """Simulates a stack's bundle, by `simulate_twice`.

    Args:
      x: input words (time, X) to run in place of the golden vectors.

    Raises:
      BrdsError: at the first word or cycle count that differs.
    """
    # A flipped bit should be shown by where it acts, so checksums come last.
    accelerator = bundle.load(folder, checksums=x is not None)
    steps = len(bundle.golden_inputs(folder, checksums=False) if x is None else x)
    entries = manifest.read(folder).layers
    large = simulators.favours_verilator(accelerator, _busy_cycles(accelerator, steps))
    name = simulators.choose(simulator, large)
    if large:
        hint = "; Verilator is faster at this size" * (name == "icarus")
        progress.note(f"Simulating {steps} steps under {name}, which may take minutes{hint}.")
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "bundle")
        if x is not None:
            bundle.save(accelerator, x, copy)
        else:
            for index, entry in enumerate(entries):
                shutil.copytree(folder / entry.name, copy / f"layer{index}")
            for part in (*folder.glob(head.FOLDER), *folder.glob("engine0")):
                shutil.copytree(part, copy / part.name)
            if (folder / project.FOLDER).is_dir():
                shutil.copytree(folder / project.FOLDER, copy / project.FOLDER)
            else:
                project.write(accelerator, steps, copy, naming.USUAL_NAME)
        parts = [*(f"layer {index}" for index in range(len(entries))), "the head"]
        words, printed = simulate_twice(name, copy, steps, parts)
    counts = re.findall(r"CYCLES layer (\d+): (\d+)", printed)
    cycles = [int(count) for _, count in sorted(counts, key=lambda pair: int(pair[0]))]
    stated = [entry.cycles_per_step for entry in entries]
    if cycles != stated:
        raise BrdsError(
            f"the RTL takes {cycles} cycles a step, but {folder / MANIFEST} says "
            f"{stated}; export the bundle again"
        )
    bundle.load(folder)
    # The bundle's own testbench is the one that ran, and it need not print these.
    apart, latency = (re.search(rf"{label} (\d+)", printed) for label in ("SEQUENCE", "LATENCY"))
    modelled = head_timing.decision_cycles(accelerator.geometries, accelerator.head_shape, steps)
    return Verified(
        name,
        steps,
        words,
        cycles,
        sequence_cycles=int(apart[1]) if apart else None,
        latency_cycles=int(latency[1]) if latency else None,
        modelled_latency_cycles=modelled,
        decides_once=not streams_of(accelerator).outputs_each_step,
    )


def verify_network(
    folder: Path, loaded: whole.Bundle, simulator: str | None = None, x: np.ndarray | None = None
) -> tuple[str, int]:
    """Simulates a whole model's RTL, and returns the simulator's name and the words it compared.

    Args:
      loaded: what `folder` holds.
      x: input words (time, inputs) to run in place of the golden vectors.

    Raises:
      BrdsError: at the first word or count of cycles that differs.
    """
    steps, engines = len(loaded.golden_x if x is None else x), loaded.design.chain.engines
    cycles = 4 * steps * sum(engine.cycles_per_step for engine in engines)
    name = simulators.choose_for_a_network(simulator, cycles)
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "bundle")
        if x is None:
            bundle.copy_for_tools(folder, copy)
        else:
            whole.save(loaded._replace(golden_x=x), copy)
        return name, simulate_twice(name, copy, steps, ["the outputs"])[0]
