"""The exported folder: `manifest.json`, the memories and golden vectors, and the kit."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.bundle import manifest, network_files
from brds.hw.bundle.manifest import HeadEntry, LayerEntry, Manifest, SentEntry
from brds.hw.bundle.memory_files import write_memories
from brds.hw.bundle.naming import USUAL_NAME
from brds.hw.bundle.sources import kit
from brds.hw.design import timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.geometry import SIZES
from brds.hw.design.head import FOLDER as HEAD_FOLDER
from brds.hw.design.layer import Layer
from brds.hw.emulator.head import outputs_of_one
from brds.hw.emulator.stack import run_one
from brds.nn.cells import PLAIN
from brds.results.hardware import LayerDesign
from brds.results.records import joined
from brds.support import files


def describe(datapath: Datapath, layer: Layer, index: int) -> LayerDesign:
    """Returns a layer's sizes, formats and cycles, for the manifest and for results.json."""
    geometry, sides = layer.geometry, dict[str, Any]()
    for name, side in zip("xh", layer.design(datapath).sides, strict=True):
        whole = vars(side) | {"addresses": geometry.addresses(name)}
        stated = whole if datapath.is_exact else {"gap_bits": side.gap_bits}
        sides |= {f"{key}_{name}": value for key, value in stated.items()}
    return LayerDesign(
        name=f"layer{index}",
        **{name: getattr(geometry, name) for name in SIZES},
        passes=geometry.passes,
        **sides,
        frac=layer.frac.named(),
        tables={
            name: {"segments": len(layer.tables[name].a), "shift": layer.tables[name].shift}
            for name in layer.cell.tables
        },
        cycles_per_step=timing.cycles_per_step(geometry),
        cell=None if layer.cell == PLAIN else dataclasses.asdict(layer.cell),
        projection_size=geometry.projection_size,
        max_steps=geometry.max_steps,
        has_start=geometry.has_start,
    )


def write_head(accelerator: Accelerator, golden_x: np.ndarray, folder: Path) -> HeadEntry | None:
    """Writes any head's network, memories and golden outputs into a bundle."""
    if not (head := accelerator.head):
        return None
    golden = {"y": outputs_of_one(accelerator, golden_x)}
    sums = write_memories(folder / HEAD_FOLDER, (), golden, accelerator.bits)
    network = network_files.write(head.design, folder, f"{HEAD_FOLDER}/")
    return joined(HeadEntry, head, network=network, sha256=sums)


def save(
    accelerator: Accelerator,
    golden_x: Int[np.ndarray, "time X"],
    folder: Path,
    rtl_name: str = USUAL_NAME,
) -> None:
    """Writes the bundle, whole or not at all. `golden_x` is a real input sequence, as words."""
    (datapath, layers), entries = accelerator, []
    traces, memories = run_one(accelerator, golden_x), list(accelerator.memories())
    with files.replacing_folder(folder) as partial:
        for index, (layer, trace) in enumerate(zip(layers, traces, strict=True)):
            design = describe(datapath, layer, index)
            own = [stored for stored in memories if stored.owner == index]
            golden: dict[str, Any] = dict(zip("xhc", trace[:3], strict=True))
            sums = write_memories(partial / design.name, own, golden, accelerator.bits)
            cell = dataclasses.asdict(layer.cell)
            entries.append(joined(LayerEntry, design, cell=cell, sha256=sums))
        kit.write(accelerator, len(golden_x), partial, rtl_name)
        sends = tuple(SentEntry(layer=n, signal=signal) for n, signal in accelerator.sends)
        described = joined(
            Manifest,
            datapath.cell,
            datapath=datapath.name,
            activation_bits=datapath.activations.bits if datapath.is_exact else None,
            golden_steps=len(golden_x),
            layers=tuple(entries),
            sends=sends if accelerator.parts[1:] else None,
            head=write_head(accelerator, golden_x, partial),
        )
        manifest.write(partial, described)
