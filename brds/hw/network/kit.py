"""The RTL's package and the C model's constants for an engine. Their other sources are copied."""

import itertools
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from brds.hw.bundle import memory_files, naming
from brds.hw.bundle.sources import c_model, kit, load_stream, project
from brds.hw.bundle.target import Target
from brds.hw.memory import ceil_div, slot_bits
from brds.hw.network import instructions
from brds.hw.network.building import FOLDER, Design
from brds.hw.network.engine import Engine

# The modules that an engine has in common with a stack.
_SHARED = "top", "loader", "framer", "queue", "serialiser", "stream_check"
_SHARED += "ram", "parameter_memory", "delay"  # type: ignore[assignment]
_ENUMS = {
    kind.__name__.lower(): [member.name.lower() for member in kind]
    for kind in (instructions.Operation, instructions.Target)
}


def _package(engine: Engine, golden_steps: int, load_beats: int) -> list[str]:
    depths = {name: depth for name, (_, depth) in engine.memories.items()}
    values, slot = dict(engine.parameters), slot_bits(engine.bits)
    for name, depth in (depths | {name: values[name] for name in ("values", "operands")}).items():
        values[f"{name}_address_bits"] = max(1, (depth - 1).bit_length())
    values |= {
        "address_bits": max(
            values[f"{name}_address_bits"] for name in ("values", "operands", "scales", "constants")
        ),
        "instruction_bits": engine.memories["program"][0],
        **dict.fromkeys(("slot_bits", "in_bits", "out_bits"), slot),
        "load_bits": 32 * ceil_div(max(width for width, _ in engine.memories.values()), 32),
        "load_beats": load_beats,
        "deepest": max(depths.values()),
        "golden_steps": golden_steps,
        "cycles_per_step": engine.cycles_per_step,
        "signature": engine.signature,
    }
    firsts = itertools.accumulate(engine.field_bits.values(), initial=0)
    values |= {f"{name}_at": first for name, first in zip(engine.field_bits, firsts, strict=False)}
    return project.package(_ENUMS, values, [])


def _write_rtl(design: Design, golden_steps: int, folder: Path, name: str) -> list[str]:
    """Returns the beats of the load stream."""
    memories, stacks = design.memories(), naming.shipped(project.FOLDER)
    beats = load_stream.of_memories(
        design.engine.signature, ((n << 16, one) for n, one in enumerate(memories))
    )
    made = {
        f"brds_{project.PACKAGE}": _package(design.engine, golden_steps, len(beats)),
        "load.mem": beats,
        "memories.txt": [f"{stored.path}.mem" for stored in memories],
    }
    texts = {file: memory_files.mem_text(lines) for file, lines in made.items()}
    texts |= {file: stacks[file] for file in (f"brds_{module}.sv" for module in _SHARED)}
    naming.write_renamed(texts | naming.shipped(f"{FOLDER}/rtl"), folder / project.FOLDER, name)
    return beats


def _array(kind: str, name: str, items: Iterable[object], a_line: int) -> str:
    texts = list(map(str, items))
    lines = (", ".join(texts[first : first + a_line]) for first in range(0, len(texts), a_line))
    return (
        f"const {kind} brds_{name}[] = {{\n" + "".join(f"    {line},\n" for line in lines) + "};\n"
    )


def _write_c(design: Design, golden_steps: int, folder: Path, name: str) -> None:
    engine, streams = design.engine, design.streams
    macros = {
        key: value for key, value in engine.parameters.items() if not key.endswith("_field_bits")
    }
    macros |= {
        f"{kind}_{member}": n
        for kind, members in _ENUMS.items()
        for n, member in enumerate(members)
    }
    formats, of_each_output = c_model.format_macros(streams)
    fields = (
        f"    int{min(slot_bits(bits + 1), 32)}_t {field};"
        for field, bits in engine.field_bits.items()
    )
    types = (
        *("#include <stddef.h>", "#include <stdint.h>", ""),
        f"typedef int{slot_bits(engine.bits)}_t brds_word;",
        f"typedef uint{engine.word_bits}_t brds_lane_word;",
        f"typedef int{max(32, slot_bits(engine.sum_bits))}_t brds_sum;",
        *("typedef struct {", *fields, "} brds_instruction;"),
    )
    program, *others = design.memories()
    rows = ("{" + ", ".join(map(str, row)) + "}" for row in program.words.tolist())
    arrays = [_array("brds_instruction", "program", rows, 1)]
    for kind, stored in zip(
        ("brds_lane_word", "int16_t", "brds_word", "brds_word"), others, strict=True
    ):
        arrays.append(_array(kind, Path(stored.path).name, np.ravel(stored.words).tolist(), 12))
    made = {
        "brds_sizes.h": c_model.header(
            "SIZES", macros | formats | {"golden_steps": golden_steps}, of_each_output, *types
        ),
        "brds_weights.c": "\n".join([c_model.WRITTEN, '#include "brds_model.h"\n', *arrays]),
        "Makefile": naming.shipped(c_model.FOLDER)["Makefile"],
    }
    naming.write_renamed(made | naming.shipped(f"{FOLDER}/c"), folder / c_model.FOLDER, name)


def write(design: Design, golden_steps: int, folder: Path, name: str, target: Target) -> None:
    """Writes the RTL, C model, drivers, board files, FuseSoC core and README of a bundle."""
    beats = _write_rtl(design, golden_steps, folder, name)
    _write_c(design, golden_steps, folder, name)
    values = {
        "target": target,
        "engine": design.engine,
        "has_state": design.network.graph.streams,
        "streams": design.streams,
        "memories": [f"{FOLDER}/{memory}" for memory in design.engine.memories],
        "golden": [f"{FOLDER}/{signal}" for signal in "xy"],
    }
    kit.write_around_the_rtl(folder, name, beats, "network.md.j2", values)
