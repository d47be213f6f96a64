"""Reading a bundle back, with every file checked."""

import itertools
from pathlib import Path

import numpy as np
from jaxtyping import Int

from brds.hw.bundle import manifest
from brds.hw.bundle.checking import MANIFEST, damaged
from brds.hw.bundle.layer_reader import LayerReader, datapath_of
from brds.hw.bundle.manifest import HeadEntry, StageEntry
from brds.hw.bundle.memory_reader import MemoryReader
from brds.hw.design import head, timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.head import Head, Stage, StageShape
from brds.hw.design.layer import Layer
from brds.nn import wiring
from brds.nn.cells import FORWARD
from brds.nn.head import EACH
from brds.results.records import joined


def _wiring_fault(layers: tuple[Layer, ...]) -> str | None:
    def streams(layer: Layer) -> tuple[int, ...]:
        g, frac = layer.geometry, layer.frac
        return g.input_size, frac.x, g.output_size, frac.h, timing.h_words(g), g.max_steps or 0

    if not wiring.is_well_paired(wiring.cells_of(layers)):
        return "half of a bidirectional layer is missing"
    for below, above in itertools.pairwise(layers):
        given = below.geometry.output_size * (1 + below.cell.paired), below.frac.h
        if above.cell.is_second_half and streams(above) != streams(below):
            return "the halves of a bidirectional layer differ in their sizes or formats"
        if not above.cell.is_second_half and streams(above)[:2] != given:
            return "a layer's input size or x format is not the h of the one below"
    return None


def _stage(files: MemoryReader, number: int, entry: StageEntry) -> Stage:
    name, shape = f"stage{number}", joined(StageShape, entry)
    if entry.kind == head.LINEAR:
        memory = files.read(name, shape.groups * (shape.inputs + 1), shape.lanes)
        return Stage(shape, entry.frac, entry.frac_w, head.rows_of(memory, shape))
    if entry.kind == head.TABLE:
        table = files.table(name, vars(entry), f"head.stages[{number}]")
        return Stage(shape, entry.frac, table=table)
    return Stage(shape, entry.frac)


def _head_fault(accelerator: Accelerator, built: Head) -> str | None:
    for stage, shifts in zip(built.stages, accelerator.head_shifts(), strict=True):
        if min(shifts) < 0 or (stage.shape.kind == head.RELU and any(shifts)):
            return "its formats do not follow from each other"
    layers = accelerator.layers
    return built.shape.fault(layers[0].geometry.input_size, wiring.streams(layers))


def _with_head(
    accelerator: Accelerator, entry: HeadEntry, files: MemoryReader, golden_steps: int | None
) -> Accelerator:
    path, width, stages = files.folder.with_name(MANIFEST), accelerator.h_size, []
    for number, stage in enumerate(entry.stages):
        if stage.inputs != width:
            raise damaged(path, f"inputs is {stage.inputs}, not {width}", f"head.stages[{number}]")
        stages.append(_stage(files, number, stage))
        width = stage.outputs
    built = Head(tuple(stages), entry.gives, entry.left_to_host)
    accelerator = accelerator.with_head(built)
    if fault := _head_fault(accelerator, built):
        raise damaged(path, f"the head cannot be built, since {fault}")
    if golden_steps:
        files.read("y", width * (golden_steps if entry.gives == EACH else 1), 1)
    return accelerator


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
    folder, path = Path(bundle_dir), Path(bundle_dir, MANIFEST)
    described = manifest.read(folder)
    readers = [LayerReader(folder, described, n, checksums) for n in range(len(described.layers))]
    layers = tuple(reader.layer() for reader in readers)
    accelerator = Accelerator(datapath_of(described, path), layers)
    if fault := _wiring_fault(accelerator.layers):
        raise damaged(path, fault)
    # The emulator needs no golden vectors, but a bundle that promises them must have them whole.
    if steps := described.golden_steps:
        for reader, name in itertools.product(readers, "xhc"):
            reader.golden(name, steps)
    if described.sends is not None:
        wanted = [(sent.layer, sent.signal) for sent in described.sends]
        accelerator = accelerator.sending(wanted)
        if accelerator.sends != wanted or described.head:
            raise damaged(path, "sends is not what these layers can send, in their order")
    if not (entry := described.head):
        return accelerator
    files = MemoryReader(folder / head.FOLDER, entry.sha256 if checksums else None, described.bits)
    return _with_head(accelerator, entry, files, steps)


def golden_inputs(bundle_dir: Path, checksums: bool = True) -> Int[np.ndarray, "time X"]:
    """Returns the words of a bundle's golden input sequence, from its first step to its last."""
    first = LayerReader(bundle_dir, manifest.read(bundle_dir), 0, checksums)
    x = first.golden("x", None)
    return x if first.geometry.cell.direction == FORWARD else x[::-1]
