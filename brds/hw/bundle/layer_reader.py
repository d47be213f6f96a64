"""Reading the layer that one entry of a manifest describes, with every memory checked."""

from pathlib import Path
from typing import Any

import numpy as np

from brds.hw.arithmetic.datapath import MOST_KEPT, Datapath
from brds.hw.bundle.checking import MANIFEST, damaged, structured
from brds.hw.bundle.manifest import LayerEntry, Manifest
from brds.hw.bundle.memory_reader import MemoryReader
from brds.hw.design import memories, rows
from brds.hw.design.block import BlockDesign, Side
from brds.hw.design.geometry import DENSE, GAPS, MASK, Geometry
from brds.hw.design.layer import Formats, Layer
from brds.nn.weights import LayerState
from brds.support.errors import BrdsError


def datapath_of(described: Manifest, path: Path) -> Datapath:
    """Returns a manifest's datapath, or raises an error that names its file."""
    try:
        cell = described.bits, described.rounding, described.overflow
        narrow = described.activation_bits
        return Datapath.paper(*cell) if narrow is None else Datapath.exact(narrow, *cell)
    except BrdsError as error:
        raise damaged(path, str(error).partition(";")[0]) from error


def design_of(datapath: Datapath, entry: LayerEntry, path: Path, place: str) -> BlockDesign:
    """Returns the sizes and widths that an entry states, if they suit each other."""
    stated: dict[str, Any] = vars(entry)
    masked = [side for side in "xh" if datapath.is_exact and stated[f"addresses_{side}"] == MASK]
    kind = {"is_exact": datapath.is_exact, "masked": masked}
    geometry = structured(stated | kind, Geometry, path, place)

    def side(name: str) -> Side:
        addresses, gap_bits = geometry.addresses(name), stated[f"gap_bits_{name}"]
        if (addresses == GAPS) != (gap_bits > 0):
            raise damaged(path, f"gap_bits_{name} is {gap_bits}, for {addresses} addresses", place)
        if not datapath.is_exact:
            return Side(datapath.cell.bits, gap_bits)
        for key in (f"{key}_{name}" for key in ("weight_bits", "sum_bits", "addresses")):
            if stated[key] is None:
                raise damaged(path, f"{key} is missing", place)
        kept = max(sweep.keep[name] for sweep in geometry.sweeps)
        if stated[f"addresses_{name}"] != addresses or kept > MOST_KEPT:
            raise damaged(path, f"keep_{name} does not suit addresses_{name}", place)
        return Side(stated[f"weight_bits_{name}"], gap_bits, stated[f"sum_bits_{name}"])

    return BlockDesign(datapath, geometry, (side("x"), side("h")), segments=0)


class LayerReader:
    """Reads one layer's memories and golden vectors."""

    def __init__(self, folder: Path, described: Manifest, index: int, checksums: bool) -> None:
        self._entry = entry = described.layers[index]
        self._path, self._place = folder / MANIFEST, f"layers[{index}]"
        self._datapath = datapath_of(described, self._path)
        self._design = design_of(self._datapath, entry, self._path, self._place)
        sums = entry.sha256 if checksums else None
        self._files = MemoryReader(folder / entry.name, sums, described.bits)
        self.geometry = self._design.geometry

    def _engines(self, name: str) -> Any:
        if (image := self._design.images().get(name)) is None:
            return None
        engines = range(self.geometry.engines)
        return np.stack([self._files.image(f"{name}_q{q}", *image) for q in engines])

    def _damaged_file(self, name: str, cause: str) -> BrdsError:
        return BrdsError(f"{self._files.folder / name}.mem {cause}; export the bundle again")

    def _refuse(self, name: str, faults: np.ndarray, units: int, cause: str) -> None:
        if (faulty := faults.any(-1).ravel()).any():
            engine = int(faulty.argmax()) % units % self.geometry.engines
            raise self._damaged_file(f"{name}_q{engine}", cause)

    def _check_slots(self, side: str, weights: np.ndarray, gaps: np.ndarray) -> None:
        unpacked = (memories.unpack(memory, self.geometry) for memory in (weights, gaps))
        for sweep, slot_weights, slot_gaps in zip(self.geometry.sweeps, *unpacked, strict=True):
            used = memories.used_lanes(sweep, side)
            too_far = memories.to_columns(slot_gaps.astype(np.int64)) >= sweep.widths[side]
            stray = ~used & (slot_weights != 0)
            self._refuse(f"ad{side}", used & too_far, sweep.units, "points past the end of a row")
            self._refuse(f"w{side}", stray, sweep.units, "fills an unused lane")

    def _check_rows(self, side: str, weights: np.ndarray, addresses: np.ndarray) -> None:
        g, kind = self.geometry, self.geometry.addresses(side)
        whole = [(s.sums(side), s.words(side) * s.lanes[side]) for s in g.sweeps]
        for sweep, own in zip(g.sweeps, rows.unpack(g, weights, whole), strict=True):
            self._refuse(
                f"w{side}", own[..., sweep.keep[side] :], sweep.units, "fills an unused lane"
            )
        if kind == DENSE:
            return
        shapes = [
            (s.sums(side), g.widest(side) if kind == MASK else s.keep[side]) for s in g.sweeps
        ]
        for sweep, own in zip(g.sweeps, rows.unpack(g, addresses, shapes), strict=True):
            if kind == MASK:
                miscounted = own.sum(-1, keepdims=True) != sweep.keep[side]
                self._refuse(f"ad{side}", miscounted, sweep.units, "keeps too many or too few")
                too_far = own[..., sweep.widths[side] :]
            else:
                too_far = memories.to_columns(own.astype(np.int64)) >= sweep.widths[side]
            self._refuse(f"ad{side}", too_far, sweep.units, "points past the end of a row")

    def _start(self) -> LayerState | None:
        g, narrow = self.geometry, self._datapath.activations
        if not g.has_start:
            return None
        h, c = self._files.read("start", g.hidden_size, 2).T
        if h.min() < narrow.lowest or h.max() > narrow.highest:
            raise self._damaged_file("start", f"has an h of over {narrow.bits} bits")
        return LayerState(h[: g.output_size], c if g.cell.definition.has_c or g.is_exact else h)

    def _formats(self) -> Formats:
        names, given, place = self.geometry.graph.formats, self._entry.frac, f"{self._place}.frac"
        if missing := [name for name in names if name not in given]:
            raise damaged(self._path, f"{missing[0]} is missing", place)
        frac = Formats(**{name: given[name] for name in names})
        if fault := frac.fault(self.geometry.cell, self._datapath):
            raise damaged(self._path, fault, place)
        return frac

    def layer(self) -> Layer:
        """Returns the layer, with all its memories."""
        entry, frac, stored = self._entry, self._formats(), dict[str, Any]()
        check = self._check_rows if self._datapath.is_exact else self._check_slots
        for side in "xh":
            stored |= {name: self._engines(name) for name in (f"w{side}", f"ad{side}")}
            check(side, stored[f"w{side}"], stored[f"ad{side}"])
        stored["b"] = self._engines("b")
        tables = {
            name: self._files.table(
                name, entry.tables.get(name, {}), f"{self._place}.tables.{name}"
            )
            for name in self.geometry.cell.tables
        }
        sides, start = self._design.sides, self._start()
        return Layer(self.geometry, frac, **stored, tables=tables, least=sides, start=start)

    def golden(self, name: str, steps: int | None) -> np.ndarray:
        """Returns the golden x, h or c as (steps, width), of any length if `steps` is None."""
        width = self.geometry.hidden_size if name == "c" else self.geometry.width(name)
        words = self._files.read(name, steps and steps * width, 1)
        if len(words) % width or not len(words):
            raise self._damaged_file(name, "is cut off")
        return words.reshape(-1, width)
