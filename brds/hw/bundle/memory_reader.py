"""Reading the memories that one entry of a manifest describes."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

from brds.hw.arithmetic.activations import Table
from brds.hw.bundle import memory_files
from brds.hw.bundle.checking import MANIFEST, structured
from brds.results.records import record
from brds.support.errors import BrdsError


@record
class TableEntry:
    """The size of an activation table."""

    segments: Annotated[int, range(2, 2**24 + 1)]
    shift: Annotated[int, range(65)]

    def __post_init__(self) -> None:
        if self.segments & (self.segments - 1):
            raise ValueError(f"segments is {self.segments}, not a power of two")


class MemoryReader(NamedTuple):
    """The folder of one layer's memories, or of the head's."""

    folder: Path
    checksums: dict[str, str] | None  # None admits memories that were edited.
    bits: int  # Of the cell's words.

    def read(self, name: str, depth: int | None, lanes: int) -> np.ndarray:
        """Returns a memory of the cell's words as (depth, lanes), of any depth if that is None."""
        return self.image(name, depth, (self.bits,) * lanes)

    def image(
        self, name: str, depth: int | None, lane_bits: tuple[int, ...], signed: bool = True
    ) -> np.ndarray:
        """Returns a memory whose lanes have these widths."""
        path = self.folder / f"{name}.mem"
        lines = memory_files.read_mem(path, sum(lane_bits), depth)
        if self.checksums and self.checksums.get(path.name) != memory_files.checksum(lines):
            raise BrdsError(
                f"{path} differs from its checksum; export the bundle again or, if the edit is "
                f'yours, remove "sha256" from {MANIFEST}'
            )
        return memory_files.from_hex(lines, lane_bits, signed)

    def table(self, name: str, described: dict[str, Any], place: str) -> Table:
        """Returns an activation table, whose size is `described` at `place` in the manifest."""
        entry = structured(described, TableEntry, self.folder.with_name(MANIFEST), place)
        b, a = self.read(name, entry.segments, 2).T
        return Table(a, b, entry.shift)
