"""The exported folder: `manifest.json`, each layer's memories and golden vectors, and the RTL."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from brds.hw import emulator
from brds.hw.arithmetic.activations import FUNCTIONS, Table
from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.hw.bundle import memory_files, project
from brds.hw.design import memories, timing
from brds.hw.design.accelerator import Accelerator, Formats, Layer
from brds.hw.design.memories import Geometry
from brds.results.hardware import LayerDesign
from brds.results.records import to_plain
from brds.support import files
from brds.support.errors import BrdsError

FORMAT = 1
MANIFEST = "manifest.json"


def describe(layer: Layer, index: int) -> LayerDesign:
    """A layer's entry in the manifest."""
    return LayerDesign(
        name=f"layer{index}",
        **dataclasses.asdict(layer.geometry),
        passes=layer.geometry.passes,
        gap_bits_x=layer.gap_bits("x"),
        gap_bits_h=layer.gap_bits("h"),
        frac=layer.frac._asdict(),
        tables={
            name: {"segments": len(layer.tables[name].a), "shift": layer.tables[name].shift}
            for name in FUNCTIONS
        },
        cycles_per_step=timing.cycles_per_step(layer.geometry),
    )


def save(
    accelerator: Accelerator,
    golden_x: Int[np.ndarray, "time X"],
    folder: Path,
    rtl_name: str = project.USUAL_NAME,
) -> None:
    """Writes the bundle, whole or not at all. `golden_x` is a real input sequence, as words."""
    arithmetic, entries = accelerator.arithmetic, []
    x = golden_x[:, None]
    with files.replacing_folder(folder) as partial:
        for index, layer in enumerate(accelerator.layers):
            entry: dict[str, Any] = to_plain(describe(layer, index)) | {"sha256": {}}
            texts = {}
            result = emulator.run(accelerator._replace(layers=(layer,)), x)
            golden = {"x": x, "h": np.asarray(result.h), "c": np.asarray(result.c)}
            vectors = [
                (name, words.reshape(-1, 1), arithmetic.bits) for name, words in golden.items()
            ]
            for name, words, bits in [*layer.memories(arithmetic.bits), *vectors]:
                lines = memory_files.to_hex(words, bits)
                entry["sha256"][f"{name}.mem"] = memory_files.checksum(lines)
                texts[f"{name}.mem"] = memory_files.mem_text(lines)
                if name not in golden:
                    texts[f"{name}.coe"] = memory_files.coe_text(lines)
                    texts[f"{name}.mif"] = memory_files.mif_text(lines, words.shape[1] * bits)
            for name, text in texts.items():
                files.write_bytes(partial / entry["name"] / name, text.encode())
            entries.append(entry)
            x = golden["h"]
        manifest = {
            "format": FORMAT,
            "bits": arithmetic.bits,
            "rounding": arithmetic.rounding,
            "overflow": arithmetic.overflow,
            "golden_steps": len(golden_x),
            "layers": entries,
        }
        project.write(accelerator, len(golden_x), partial, rtl_name)
        files.write_json(partial / MANIFEST, manifest)


class _Manifest:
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

    def section(self, key: str) -> "_Manifest":
        return _Manifest(self.path, self.get(key, dict), f"{self.place}{key}.")

    def checked(self, make: Any, *arguments: Any) -> Any:
        try:
            return make(*arguments)
        except BrdsError as error:
            raise self.damaged(self.place + str(error).split(";")[0]) from error


class _LayerReader:
    def __init__(self, entry: _Manifest, bits: int, checksums: bool) -> None:
        self.entry, self.bits = entry, bits
        name = entry.get("name", str)
        if Path(name).name != name or name == "..":
            raise entry.damaged(f"the layer name {name!r} is not a plain folder name")
        self.folder = entry.path.parent / name
        self.sums = entry.get("sha256", dict) if checksums and "sha256" in entry.entries else {}
        sizes = [entry.get(field.name, int) for field in dataclasses.fields(Geometry)]
        self.geometry: Geometry = entry.checked(Geometry, *sizes)

    def read(self, name: str, depth: int | None, lanes: int, bits: int) -> np.ndarray:
        path = self.folder / f"{name}.mem"
        lines = memory_files.read_mem(path, lanes * bits, depth)
        if self.sums and self.sums.get(path.name) != memory_files.checksum(lines):
            raise BrdsError(
                f"{path} differs from its checksum; export the bundle again or, if the edit is "
                f'yours, remove "sha256" from {MANIFEST}'
            )
        return memory_files.from_hex(lines, lanes, bits, signed=not name.startswith("ad"))

    def engines(self, name: str, depth: int, lanes: int, bits: int) -> np.ndarray:
        engines = range(self.geometry.engines)
        return np.stack([self.read(f"{name}_q{q}", depth, lanes, bits) for q in engines])

    def matrix(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        geometry, keep = self.geometry, self.geometry.keep(side)
        shape = geometry.depth, geometry.lanes(side)
        weights = self.engines(f"w{side}", *shape, self.bits)
        gaps = self.engines(f"ad{side}", *shape, self.entry.whole(f"gap_bits_{side}", 1, 31))
        last = memories.to_columns(memories.unpack(gaps, geometry).astype(np.int64))[:, keep - 1]
        faults = {
            f"ad{side}": (last >= geometry.width(side), "points past the end of a row"),
            f"w{side}": (
                memories.unpack(weights, geometry)[:, keep:].any(1),
                "fills an unused lane",
            ),
        }
        for name, (rows, cause) in faults.items():
            if rows.any():
                engine = int(rows.argmax()) % geometry.hidden_size % geometry.engines
                path = self.folder / f"{name}_q{engine}.mem"
                raise BrdsError(f"{path} {cause}; export the bundle again")
        return weights, gaps

    def table(self, name: str) -> Table:
        entry = self.entry.section("tables").section(name)
        segments = entry.whole("segments", 2, 2**24)
        if segments & (segments - 1):
            raise entry.damaged(f"{entry.place}segments is {segments}, not a power of two")
        b, a = self.read(name, segments, 2, self.bits).T
        return Table(a, b, entry.whole("shift", 0, 64))

    def layer(self) -> Layer:
        frac = Formats(*(self.entry.section("frac").get(name, int) for name in Formats._fields))
        if fault := frac.fault():
            raise self.entry.damaged(f"in {self.entry.place}frac, {fault}")
        (wx, adx), (wh, adh) = self.matrix("x"), self.matrix("h")
        bias = self.engines("b", 4 * self.geometry.local_units, 1, self.bits)
        tables = {name: self.table(name) for name in FUNCTIONS}
        gap_bits = self.entry.get("gap_bits_x", int), self.entry.get("gap_bits_h", int)
        return Layer(self.geometry, frac, wx, wh, adx, adh, bias, tables, gap_bits)

    def golden(self, name: str, steps: int | None) -> np.ndarray:
        width = self.geometry.width(name)
        words = self.read(name, steps and steps * width, 1, self.bits)
        if len(words) % width or not len(words):
            raise BrdsError(f"{self.folder / name}.mem is cut off; export the bundle again")
        return words.reshape(-1, width)


def _open(folder: Path, checksums: bool) -> tuple[_Manifest, Arithmetic, list[_LayerReader]]:
    path = folder / MANIFEST
    if not path.is_file():
        raise BrdsError(f"{path} is missing; give a bundle, such as the hw folder of a workdir")
    manifest = _Manifest(path, files.read_versioned(path, FORMAT))
    modes = manifest.get("rounding", str), manifest.get("overflow", str)
    arithmetic = manifest.checked(Arithmetic.of, manifest.get("bits", int), *modes)
    readers = [
        _LayerReader(_Manifest(path, entry, f"layers[{index}]."), arithmetic.bits, checksums)
        for index, entry in enumerate(manifest.get("layers", list))
    ]
    if not readers:
        raise manifest.damaged("it has no layers")
    return manifest, arithmetic, readers


def load(bundle_dir: str | Path, *, checksums: bool = True) -> Accelerator:
    """Reads a bundle.

    Args:
      bundle_dir: the folder that holds `manifest.json`.
      checksums: False admits memories that were edited on purpose.

    Returns:
      The accelerator, for `brds.hw.run`.

    Raises:
      BrdsError: naming the file that is missing, cut off, damaged or of a newer format.
    """
    manifest, arithmetic, readers = _open(Path(bundle_dir), checksums)
    layers = tuple(reader.layer() for reader in readers)
    for below, above in itertools.pairwise(layers):
        if (above.geometry.input_size, above.frac.x) != (below.geometry.hidden_size, below.frac.h):
            raise manifest.damaged("a layer's input size or x format is not the h of the one below")
    # The emulator needs no golden vectors, but a bundle that promises them must have them whole.
    if "golden_steps" in manifest.entries:
        for reader in readers:
            for name in "xhc":
                reader.golden(name, manifest.whole("golden_steps", 1, 2**24))
    return Accelerator(arithmetic, layers)


def golden_inputs(bundle_dir: Path, checksums: bool = True) -> Int[np.ndarray, "time X"]:
    return _open(bundle_dir, checksums)[2][0].golden("x", None)
