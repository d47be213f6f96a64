"""A network in a bundle: a whole model, or a head. Its engines' memories follow from its words."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from brds.hw.bundle import memory_files
from brds.hw.bundle.checking import MANIFEST, damaged
from brds.hw.network import building, storing
from brds.hw.network.building import Design
from brds.hw.network.engine import MEMORIES
from brds.results.records import joined, record
from brds.support import files
from brds.support.errors import first_line


@record
class EngineEntry:
    """One programmed engine. Only its lanes are read back; the rest follows from the network."""

    lanes: Annotated[int, range(1, 4097)]
    cycles_per_step: int
    parameters: dict[str, int]
    sha256: dict[str, str]  # Of each .mem file in its folder.


@record
class NetworkEntry:
    """A network, and the engines that run it."""

    cuts: tuple[str, ...]
    engines: tuple[EngineEntry, ...]
    sha256: dict[str, str]  # Of its other files, by their paths.

    def __post_init__(self) -> None:
        if len(self.engines) != len(self.cuts) + 1:
            raise ValueError("it needs a cut for each engine but the first")


def write(
    design: Design, folder: Path, prefix: str = "", others: Mapping[str, bytes] | None = None
) -> NetworkEntry:
    """Writes a network's files, whose paths start with `prefix`, with its memories and `others`."""
    contents = {prefix + name: one for name, one in storing.to_files(design.network).items()}
    contents |= others or {}
    for path, content in contents.items():
        files.write_bytes(folder / path, content)
    memories, entries = list(design.memories()), []
    for number, engine in enumerate(design.chain.engines):
        own = [stored for stored in memories if stored.owner == number]
        sums = memory_files.write_memories(folder / f"engine{number}", own, {}, engine.bits)
        sizes = {"cycles_per_step": engine.cycles_per_step, "parameters": engine.parameters}
        entries.append(joined(EngineEntry, engine, **sizes, sha256=sums))
    sums = {path: hashlib.sha256(content).hexdigest() for path, content in contents.items()}
    return NetworkEntry(cuts=design.chain.cuts, engines=tuple(entries), sha256=sums)


def _contents(folder: Path, name: str, checksum: str) -> bytes:
    if not ((path := folder / name).is_file() and path.resolve().is_relative_to(folder.resolve())):
        raise damaged(path, "it is missing")
    if hashlib.sha256(content := path.read_bytes()).hexdigest() != checksum:
        raise damaged(path, "it has changed")
    return content


def read(
    folder: Path, entry: NetworkEntry, prefix: str = "", checks_memories: bool = True
) -> tuple[Design, dict[str, bytes]]:
    """Returns a design and the contents of its files, or refuses one that is missing or changed."""
    contents = {name: _contents(folder, name, checksum) for name, checksum in entry.sha256.items()}
    try:
        own = {name.removeprefix(prefix): content for name, content in contents.items()}
        design = building.build(storing.from_files(own), cuts=entry.cuts)
        design = design.with_lanes([engine.lanes for engine in entry.engines])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        cause = f"its network is damaged ({first_line(repr(error), 60)})"
        raise damaged(folder / MANIFEST, cause) from error
    for number, (engine, stated) in enumerate(
        zip(design.chain.engines, entry.engines, strict=True)
    ):
        for name in MEMORIES:
            path = folder / f"engine{number}/{name}.mem"
            lines = memory_files.read_mem(path, *engine.memories[name])
            if checks_memories and memory_files.checksum(lines) != stated.sha256.get(path.name):
                raise damaged(path, "it has changed")
    return design, contents
