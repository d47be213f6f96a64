"""A whole model's exported folder: writing it, reading it back, and simulating its RTL."""

import hashlib
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np

from brds.hw.bundle import folder as stack_folder
from brds.hw.bundle import memory_files, migrate, naming
from brds.hw.bundle.checking import MANIFEST, damaged, structured
from brds.hw.bundle.manifest import NETWORK
from brds.hw.bundle.sources import project
from brds.hw.bundle.target import PAPERS_TARGET, Target
from brds.hw.network import building, emulator, kit, storing
from brds.hw.network.building import FOLDER, Design
from brds.hw.tools import simulators, verification
from brds.results.records import record, to_plain
from brds.support import files
from brds.support.errors import first_line

_ICARUS_CYCLES = 40_000  # It runs about so many while Verilator builds.


@record
class Manifest:
    """What is in a whole model's bundle."""

    format: int
    datapath: str
    lanes: Annotated[int, range(1, 4097)]
    cycles_per_step: int
    golden_steps: int
    parameters: dict[str, int]
    sha256: dict[str, str]  # Of the files that `Bundle.contents` holds.
    memories: dict[str, str]  # Of each .mem file.


class Bundle(NamedTuple):
    """A design, its golden input words, and the files that the host needs, by their paths."""

    design: Design
    golden_x: np.ndarray
    contents: Mapping[str, bytes]


def holds_a_network(folder: Path) -> bool:
    """Returns whether a bundle is a whole model's."""
    path = folder / MANIFEST
    return path.is_file() and files.read_json(path).get("datapath") == NETWORK


def save(
    bundle: Bundle, folder: Path, name: str = naming.USUAL_NAME, target: Target = PAPERS_TARGET
) -> None:
    """Writes a bundle, whole or not at all."""
    design, x, contents = bundle
    golden = {"x": x, "y": emulator.run(design.network, [x])[0]}
    contents = {**contents, **storing.to_files(design.network)}
    with files.replacing_folder(folder) as partial:
        for path, content in contents.items():
            files.write_bytes(partial / path, content)
        described = Manifest(
            format=migrate.FORMAT,
            datapath=NETWORK,
            lanes=design.engine.lanes,
            cycles_per_step=design.engine.cycles_per_step,
            golden_steps=len(x),
            parameters=design.engine.parameters,
            sha256={
                path: hashlib.sha256(content).hexdigest() for path, content in contents.items()
            },
            memories=stack_folder.write_memories(
                partial / FOLDER, design.memories(), golden, design.engine.bits
            ),
        )
        kit.write(design, len(x), partial, name, target)
        files.write_json(partial / MANIFEST, to_plain(described))


def load(folder: Path, checks_memories: bool = True) -> Bundle:
    """Reads a bundle, or refuses the first of its files that is missing or has changed."""
    path, contents = folder / MANIFEST, dict[str, bytes]()
    described = structured(files.read_versioned(path, migrate.FORMAT), Manifest, path)
    for name, checksum in described.sha256.items():
        if not (
            (own := folder / name).is_file() and own.resolve().is_relative_to(folder.resolve())
        ):
            raise damaged(own, "it is missing")
        contents[name] = own.read_bytes()
        if hashlib.sha256(contents[name]).hexdigest() != checksum:
            raise damaged(own, "it has changed")
    try:
        design = building.build(storing.from_files(contents), described.lanes)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise damaged(
            folder / storing.DESCRIPTION, f"it is damaged ({first_line(repr(error), 60)})"
        ) from error
    engine = design.engine
    for name, (width, depth) in engine.memories.items():
        lines = memory_files.read_mem(own := folder / FOLDER / f"{name}.mem", width, depth)
        if checks_memories and memory_files.checksum(lines) != described.memories.get(own.name):
            raise damaged(own, "it has changed")
    lines = memory_files.read_mem(
        folder / FOLDER / "x.mem", engine.bits, described.golden_steps * engine.inputs
    )
    return Bundle(
        design,
        memory_files.from_hex(lines, [engine.bits], True).reshape(-1, engine.inputs),
        contents,
    )


def choose_simulator(name: str | None, cycles: float) -> str:
    """Returns the named simulator, or else the one that is quicker for so many cycles."""
    return simulators.choose(name, cycles > _ICARUS_CYCLES)


def verify(
    folder: Path, simulator: str | None = None, x: np.ndarray | None = None
) -> tuple[str, int]:
    """Simulates a bundle's RTL, and returns the simulator's name and the words that it compared.

    Args:
      x: input words (time, inputs) to run in place of the golden vectors.

    Raises:
      BrdsError: at the first word or count of cycles that differs.
    """
    # A flipped bit should be shown by where it acts, so checksums come last.
    bundle = load(folder, checks_memories=x is not None)
    steps = len(bundle.golden_x if x is None else x)
    name = choose_simulator(simulator, 4 * steps * bundle.design.engine.cycles_per_step)
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "bundle")
        if x is None:
            for part in (FOLDER, project.FOLDER):
                shutil.copytree(folder / part, copy / part)
        else:
            save(bundle._replace(golden_x=x), copy)
        words, _ = verification.simulate_twice(name, copy, steps, ["the outputs"])
    load(folder)
    return name, words
