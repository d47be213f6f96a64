"""Checked access to a manifest, and to the memories that one of its entries describes."""

from pathlib import Path
from typing import Any

import numpy as np

from brds.hw.bundle import memory_files
from brds.nn.cells import Cell
from brds.results.records import from_plain
from brds.support.errors import BrdsError, first_line


class Manifest:
    """Typed access to the manifest, with errors that name the file and the key."""

    def __init__(self, path: Path, entries: Any, place: str = "") -> None:
        self.path, self.entries, self.place = path, entries, place

    def damaged(self, cause: str) -> BrdsError:
        return BrdsError(f"{self.path}: {cause}; export the bundle again")

    def get(self, key: str, kind: type) -> Any:
        value = self.entries.get(key) if isinstance(self.entries, dict) else None
        if type(value) is not kind:
            raise self.damaged(f"{self.place}{key} is missing or is not a {kind.__name__}")
        return value

    def whole(self, key: str, low: int, high: int) -> int:
        if not low <= (value := self.get(key, int)) <= high:
            raise self.damaged(f"{self.place}{key} is {value}, outside {low} to {high}")
        return value

    def optional(self, key: str, kind: type) -> Any:
        return None if self.entries.get(key) is None else self.get(key, kind)

    def cell(self) -> Cell:
        described = self.optional("cell", dict) or {}
        try:
            return from_plain(described, Cell)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise self.damaged(
                f"{self.place}cell is not a cell ({first_line(error, 60)})"
            ) from error

    def section(self, key: str) -> "Manifest":
        return Manifest(self.path, self.get(key, dict), f"{self.place}{key}.")

    def segments(self) -> int:
        count = self.whole("segments", 2, 2**24)
        if count & (count - 1):
            raise self.damaged(f"{self.place}segments is {count}, not a power of two")
        return count

    def checked(self, make: Any, *arguments: Any) -> Any:
        try:
            return make(*arguments)
        except BrdsError as error:
            raise self.damaged(self.place + str(error).split(";")[0]) from error


class MemoryReader:
    def __init__(self, entry: Manifest, folder: str, checksums: bool) -> None:
        self.entry, self.folder = entry, entry.path.parent / folder
        self.sums = entry.get("sha256", dict) if checksums and "sha256" in entry.entries else {}

    def read(self, name: str, depth: int | None, lanes: int, bits: int) -> np.ndarray:
        path = self.folder / f"{name}.mem"
        lines = memory_files.read_mem(path, lanes * bits, depth)
        if self.sums and self.sums.get(path.name) != memory_files.checksum(lines):
            raise BrdsError(
                f"{path} differs from its checksum; export the bundle again or, if the edit is "
                f'yours, remove "sha256" from {self.entry.path.name}'
            )
        return memory_files.from_hex(lines, lanes, bits, signed=not name.startswith("ad"))
