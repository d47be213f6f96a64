"""`brds emulate`, `verify` and `board` for a whole model, on that model's own inputs."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from brds.datasets.series import arrays
from brds.hw.bundle import whole
from brds.hw.network import emulator
from brds.hw.network.quantised import INPUT
from brds.hw.tools import verification
from brds.interop.runtimes.base import Sample, joined
from brds.stages.bundles import signal_files
from brds.stages.whole.axes import in_order
from brds.stages.whole.exporting import Chip
from brds.support.errors import BrdsError


class Given(NamedTuple):
    """A file's samples, and the words that each gives the chip."""

    chip: Chip
    contents: arrays.Contents
    samples: list[Sample]
    words: list[np.ndarray]
    lines: list[str]  # To print.

    def write(self, words: list[np.ndarray], path: str) -> str:
        """Writes the outputs for the chip's words, grouped as the inputs are, and says so."""
        ports, outputs = self.chip.ports, iter(self.chip.outputs(self.samples, words))
        others = {*ports.settings, *(port.name for port in ports.inputs[1:])}
        main = {name: array for name, array in self.contents.arrays.items() if name not in others}
        by_name = Path(path).suffix.lower() == ".npz" and len(main) == 1 and ports.outputs[1:]
        grouped = dict[str, np.ndarray]()
        for name, array in main.items():
            is_stack = array.ndim > len(ports.sample_shape)
            own = list(itertools.islice(outputs, len(array) if is_stack else 1))
            columns = (
                dict(zip(ports.outputs, zip(*own, strict=True), strict=True))
                if by_name
                else {name or "y": list(map(joined, own))}
            )
            grouped |= {
                key: np.stack(parts) if is_stack else parts[0] for key, parts in columns.items()
            }
        return signal_files.write_arrays(
            grouped, path, self.contents.sample_rate, "the model's outputs"
        )


def read(
    folder: Path, inputs: str | None, columns: str | None = None, assume: str | None = None
) -> Given:
    """Returns the samples in `inputs`, or else only the golden words."""
    chip, data = Chip(folder), signal_files.reading(inputs, columns, assume)
    if not inputs:
        return Given(chip, arrays.Contents({}), [], [chip.bundle.golden_x], [])
    contents = arrays.read_named(Path(inputs), data)
    signal_files.require_the_rate(folder, contents.sample_rate, inputs, data)
    contents = contents._replace(arrays=in_order(chip.ports, contents.arrays, data.assume, inputs))
    frames = chip.harness.frames(samples := chip.ports.samples(contents.arrays))
    limit = 2.0 ** (chip.network.bits - 1 - chip.network.formats[INPUT])
    clamped = sum(int((np.abs(one) > limit).sum()) for one in frames)
    lines = [
        f"{clamped:,} inputs lie outside the chip's format (+/-{limit:g}) and were clamped"
    ] * bool(clamped)
    return Given(chip, contents, samples, list(map(chip.network.to_words, frames)), lines)


def replay(
    folder: Path, inputs: str | None = None, outputs: str | None = None, **reading: str
) -> str:
    """Emulates the model on a file of inputs, and returns what to print."""
    if not (inputs and outputs):
        raise BrdsError("give --inputs=X.npy with --outputs=Y.npy")
    given = read(folder, inputs, **reading)
    return "\n".join(
        [*given.lines, given.write(emulator.run(given.chip.network, given.words), outputs)]
    )


def verify(
    folder: Path, inputs: str | None, simulator: str | None, mhz: float | None, **reading: str
) -> str:
    """Returns what simulating the RTL found. `reading` has `columns` and `assume`."""
    given = read(folder, inputs, **reading) if inputs or reading else None
    loaded, x = (
        (given.chip.bundle, np.concatenate(given.words)) if given else (whole.load(folder), None)
    )
    name, words = verification.verify_network(folder, loaded, simulator, x)
    cycles = loaded.design.chain.cycles_per_step
    rate = f", or {mhz * 1e6 / cycles:,.0f} steps a second at {mhz:g} MHz" if mhz else ""
    return "\n".join(
        [
            *(given.lines if given else ()),
            f"No word differs under {name}: {words:,} outputs over two runs, and again "
            "after reloading and with stalls.",
            f"Cycles per step, as in the manifest: {cycles:,}{rate}",
        ]
    )
