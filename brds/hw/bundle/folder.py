"""The exported folder: `manifest.json`, each layer's memories and golden vectors, and the RTL."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from brds.hw import emulator
from brds.hw.bundle import memory_files, project
from brds.hw.design import timing
from brds.hw.design.accelerator import Accelerator, Layer
from brds.hw.design.geometry import SIZES
from brds.nn.cells import PLAIN
from brds.results.hardware import LayerDesign
from brds.results.records import to_plain
from brds.support import files

FORMAT = 2  # A bundle of the paper's cell alone is still written as 1.
MANIFEST = "manifest.json"


def describe(layer: Layer, index: int) -> LayerDesign:
    """A layer's entry in the manifest."""
    geometry = layer.geometry
    return LayerDesign(
        name=f"layer{index}",
        **{name: getattr(geometry, name) for name in SIZES},
        passes=layer.geometry.passes,
        gap_bits_x=layer.gap_bits("x"),
        gap_bits_h=layer.gap_bits("h"),
        frac=layer.frac.named(),
        tables={
            name: {"segments": len(layer.tables[name].a), "shift": layer.tables[name].shift}
            for name in layer.cell.tables
        },
        cycles_per_step=timing.cycles_per_step(layer.geometry),
        cell=None if layer.cell == PLAIN else dataclasses.asdict(layer.cell),
        projection_size=geometry.projection_size,
        max_steps=geometry.max_steps,
        has_start=geometry.has_start,
    )


def save(
    accelerator: Accelerator,
    golden_x: Int[np.ndarray, "time X"],
    folder: Path,
    rtl_name: str = project.USUAL_NAME,
) -> None:
    """Writes the bundle, whole or not at all. `golden_x` is a real input sequence, as words."""
    arithmetic, entries = accelerator.arithmetic, []
    courses = emulator.run_one(accelerator, golden_x)
    is_plain = all(layer.cell == PLAIN and not layer.start for layer in accelerator.layers)
    with files.replacing_folder(folder) as partial:
        for index, layer in enumerate(accelerator.layers):
            entry: dict[str, Any] = to_plain(describe(layer, index)) | {"sha256": {}}
            texts = {}
            golden = dict(zip("xhc", map(np.asarray, courses[index][:3]), strict=True))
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
        manifest = {
            "format": 1 if is_plain else FORMAT,
            "bits": arithmetic.bits,
            "rounding": arithmetic.rounding,
            "overflow": arithmetic.overflow,
            "golden_steps": len(golden_x),
            "layers": entries,
        }
        project.write(accelerator, len(golden_x), partial, rtl_name)
        files.write_json(partial / MANIFEST, manifest)
