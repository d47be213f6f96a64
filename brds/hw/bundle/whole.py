"""A whole model's exported folder: writing it, and reading it back."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from brds.hw.bundle import memory_files, migrate, naming, network_files
from brds.hw.bundle.checking import MANIFEST, structured
from brds.hw.bundle.manifest import NETWORK
from brds.hw.bundle.memory_reader import MemoryReader
from brds.hw.bundle.network_files import NetworkEntry
from brds.hw.bundle.sources import whole as sources
from brds.hw.bundle.target import PAPERS_TARGET, Target
from brds.hw.network import emulator
from brds.hw.network.building import Design
from brds.results.records import record, to_plain
from brds.support import files


@record
class Manifest:
    """What is in a whole model's bundle."""

    format: int
    datapath: str
    cycles_per_step: int
    golden_steps: int
    network: NetworkEntry
    sha256: dict[str, str]  # Of the golden vectors.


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
    golden, bits = {"x": x, "y": emulator.run(design.network, [x])[0]}, design.network.bits
    with files.replacing_folder(folder) as partial:
        described = Manifest(
            format=migrate.FORMAT,
            datapath=NETWORK,
            cycles_per_step=design.chain.cycles_per_step,
            golden_steps=len(x),
            network=network_files.write(design, partial, others=contents),
            sha256=memory_files.write_memories(partial / sources.GOLDEN, (), golden, bits),
        )
        sources.write(design, len(x), partial, name, target)
        files.write_json(partial / MANIFEST, to_plain(described))


def load(folder: Path, checks_memories: bool = True) -> Bundle:
    """Reads a bundle, or refuses the first of its files that is missing or has changed."""
    path = folder / MANIFEST
    described = structured(files.read_versioned(path, migrate.FORMAT), Manifest, path)
    design, contents = network_files.read(folder, described.network, "", checks_memories)
    golden = MemoryReader(folder / sources.GOLDEN, described.sha256, design.network.bits)
    x = golden.read("x", described.golden_steps * design.network.graph.inputs, 1)
    return Bundle(design, x.reshape(described.golden_steps, -1), contents)
