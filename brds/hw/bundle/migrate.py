"""Opening what an earlier release wrote. No other module knows of an earlier format of bundle.

Format 1 has only the paper's cell, 2 adds the other cells, and 3 a head that is a chain of stages.
The layers' memory files are the same in all of them.
"""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from brds.hw.arithmetic.fixed_point import MAX_FRAC
from brds.hw.bundle.checking import MANIFEST, damaged, structured
from brds.hw.bundle.memory_reader import MemoryReader
from brds.hw.design import head
from brds.hw.design.accelerator import Accelerator
from brds.hw.memory import ceil_div
from brds.hw.network import building
from brds.hw.network.fixed import MOST_SHIFT
from brds.hw.network.quantised import INPUT, Lookup, Modes, NarrowMatrix, QuantisedNetwork
from brds.nn import wiring
from brds.nn.cells import PLAIN
from brds.nn.head import EACH, LAST, SKIP
from brds.results.records import record
from brds.support import files

FORMAT = 4

_Frac = Annotated[int, range(-MAX_FRAC, MAX_FRAC + 1)]
_Count = Annotated[int, range(1, 2**22 + 1)]


@record
class _Stage:
    kind: Annotated[str, ("linear", "relu", "table", SKIP)]
    inputs: _Count
    outputs: _Count
    frac: _Frac
    lanes: _Count = 1  # These two are a Linear layer's.
    frac_w: _Frac = 0
    function: str = "tanh"  # These three are a table's.
    segments: int = 0
    shift: int = 0


@record
class _Stages:
    gives: Annotated[str, head.GIVES]
    left_to_host: tuple[Annotated[str, head.FOR_THE_HOST], ...]
    stages: tuple[_Stage, ...]
    sha256: dict[str, str] | None = None


def _stages_in(saved: dict[str, Any]) -> dict[str, Any] | None:
    entry = saved.get("head")
    return entry if isinstance(entry, dict) and "network" not in entry else None


def todays_manifest(saved: dict[str, Any]) -> dict[str, Any]:
    """Returns a manifest's contents in today's format, but for what `with_any_head` reads."""
    layers, plain = saved.get("layers"), {"cell": dataclasses.asdict(PLAIN)}
    if saved["format"] < FORMAT and isinstance(layers, list):
        layers = [plain | layer if isinstance(layer, dict) else layer for layer in layers]
    return (
        saved | {"format": FORMAT, "layers": layers} | ({"head": None} if _stages_in(saved) else {})
    )


def _matrix(memories: MemoryReader, number: int, stage: _Stage, frac_in: int) -> NarrowMatrix:
    """Returns a Linear layer. Lane j of group g has output g lanes + j, and then its bias."""
    groups, width = ceil_div(stage.outputs, stage.lanes), stage.inputs
    words = memories.read(f"stage{number}", groups * (width + 1), stage.lanes)
    rows = words.reshape(groups, width + 1, -1).swapaxes(1, 2).reshape(-1, width + 1)
    weights, bias = rows[: stage.outputs, :-1], rows[: stage.outputs, -1]
    columns, scales = (
        np.tile(np.arange(width, dtype=np.int32), (stage.outputs, 1)),
        np.ones_like(bias),
    )
    return NarrowMatrix(weights, columns, width, memories.bits, scales, stage.frac_w, frac_in, bias)


def _network(
    stages: tuple[_Stage, ...], memories: MemoryReader, stack: Accelerator
) -> QuantisedNetwork:
    """Returns the network that gives the stages' words."""
    path, cell, bits = memories.folder.with_name(MANIFEST), stack.datapath.cell, stack.bits
    frac_x, frac, width = int(stack.layers[0].frac.x), int(stack.layers[-1].frac.h), stack.h_size
    steps, formats, matrices, tables = list[head.Step](), {INPUT: frac}, {}, {}
    for number, stage in enumerate(stages):
        name, place = head.signal_of(number), f"head.stages[{number}]"
        most = {"linear": frac + stage.frac_w, "table": MAX_FRAC, SKIP: min(frac, frac_x)}
        if stage.inputs != width or (stage.kind != "linear" and stage.outputs != width):
            raise damaged(path, f"its inputs and outputs do not suit {width} values", place)
        if stage.frac > most.get(stage.kind, frac) or (stage.kind == "relu" and stage.frac < frac):
            raise damaged(path, "the formats do not follow from each other", place)
        if stage.kind == "linear":
            matrices[name] = _matrix(memories, number, stage, frac)
        elif stage.kind == "table":
            a, b, shift = memories.table(f"stage{number}", vars(stage), place)
            tables[name] = Lookup(a, b, min(shift, bits - 1), min(frac, MOST_SHIFT), frac)
        named = stage.function if stage.kind == "table" else stage.kind
        steps.append(stage.outputs if stage.kind == "linear" else named)
        formats |= dict.fromkeys((name, f"{name}.x"), stage.frac)
        width, frac = stage.outputs, stage.frac
    if not matrices or len({len(table.a) for table in tables.values()}) > 1:
        raise damaged(path, "the head has no Linear layer, or tables of unlike sizes")
    graph = head.graph_of(steps, stack.h_size, 2.0 ** (formats[INPUT] - frac_x))
    modes = Modes(
        fits_products=True, floors=cell.rounding == "floor", wraps=cell.overflow == "wrap"
    )
    return QuantisedNetwork(graph, bits, bits, formats, matrices, tables, modes)


def with_any_head(folder: Path, stack: Accelerator, checksums: bool) -> Accelerator:
    """Returns a stack with the head of format 3 that its bundle has, as a network of its words."""
    if not (plain := _stages_in(saved := files.read_json(path := folder / MANIFEST))):
        return stack
    entry = structured(plain, _Stages, path, "head")
    memories = MemoryReader(folder / head.FOLDER, entry.sha256 if checksums else None, stack.bits)
    network = _network(entry.stages, memories, stack)
    skipped = network.graph.inputs - stack.h_size
    inputs, streams = stack.layers[0].geometry.input_size, wiring.streams(stack.layers)
    is_repeated = sum(stage.kind == SKIP for stage in entry.stages) > 1
    if skipped and (is_repeated or skipped > inputs or entry.gives == LAST or not streams):
        raise damaged(path, "its skip connection does not suit it", "head")
    if steps := saved.get("golden_steps"):
        memories.read("y", network.graph.outputs.size * (steps if entry.gives == EACH else 1), 1)
    built = head.Head(building.build(network), entry.gives, skipped, entry.left_to_host)
    return stack.with_sized_head(built)


def has_todays_kit(folder: Path) -> bool:
    """Returns whether today's tools can use a bundle's own RTL. The first ones had no board."""
    return all((folder / part).is_dir() for part in ("rtl", "board"))


def signature_of_its_own(folder: Path) -> int | None:
    """Returns the signature of a bundle's own circuit, if today's would differ from that.

    A head of format 3 has RTL of its own, and a board that was built from it needs its own load.
    """
    if not (_stages_in(files.read_json(folder / MANIFEST)) and has_todays_kit(folder)):
        return None
    return int(files.read_json(folder / "driver/streams.json")["signature"])
