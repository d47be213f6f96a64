"""Reading a bundle back, with every file checked."""

import itertools
from pathlib import Path

import numpy as np
from jaxtyping import Int

from brds.hw.bundle import manifest, migrate, network_files
from brds.hw.bundle.checking import MANIFEST, damaged
from brds.hw.bundle.layer_reader import LayerReader, datapath_of
from brds.hw.bundle.manifest import HeadEntry
from brds.hw.bundle.memory_reader import MemoryReader
from brds.hw.design import head, timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.head import Head
from brds.hw.design.layer import Layer
from brds.nn import wiring
from brds.nn.cells import FORWARD
from brds.nn.head import EACH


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


def _head(folder: Path, entry: HeadEntry, accelerator: Accelerator) -> Head:
    # Its emulator does not read its memories, so none that were edited can be admitted.
    design, _ = network_files.read(folder, entry.network, f"{head.FOLDER}/")
    wanted = accelerator.h_size + entry.skipped, accelerator.bits, ()
    if (design.network.graph.inputs, design.network.bits, design.chain.cuts) != wanted:
        raise damaged(folder / MANIFEST, "the head does not suit the layers")
    return Head(design, entry.gives, entry.skipped, entry.left_to_host)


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
        return migrate.with_any_head(folder, accelerator, checksums)
    built = _head(folder, entry, accelerator)
    if steps:
        golden = MemoryReader(
            folder / head.FOLDER, entry.sha256 if checksums else None, described.bits
        )
        golden.read("y", built.shape.engine.outputs * (steps if entry.gives == EACH else 1), 1)
    return accelerator.with_head(built)


def golden_inputs(bundle_dir: Path, checksums: bool = True) -> Int[np.ndarray, "time X"]:
    """Returns the words of a bundle's golden input sequence, from its first step to its last."""
    first = LayerReader(bundle_dir, manifest.read(bundle_dir), 0, checksums)
    x = first.golden("x", None)
    return x if first.geometry.cell.direction == FORWARD else x[::-1]
