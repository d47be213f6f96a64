"""A whole model's RTL package and C constants. Its other sources are copied."""

from pathlib import Path

from brds.hw.bundle import memory_files, naming
from brds.hw.bundle.sources import c_model, engines, kit, load_stream, project
from brds.hw.bundle.target import Target
from brds.hw.design.streams import streams_of_network
from brds.hw.memory import slot_bits
from brds.hw.network.building import Design

GOLDEN = "golden"
_OWN = "network"  # The folder of the sources that only a whole model has.
# The modules that it has in common with a stack.
_SHARED = (
    *("top", "loader", "framer", "queue", "stream_check", "ram", "parameter_memory", "delay"),
    *("serialiser", "recovery", "multiply_add", "engine"),
    *("engine_controller", "engine_datapath", "engine_lanes", "engine_tables"),
)


def _write_rtl(design: Design, golden_steps: int, folder: Path, name: str) -> list[str]:
    """Returns the beats of the load stream."""
    chain, memories, streams = design.chain, list(design.memories()), streams_of_network(design)
    beats = load_stream.of_memories(chain.signature, memories)
    values = {key: getattr(streams, key) for key in ("bits", "inputs", "outputs")}
    values |= dict.fromkeys(("slot_bits", "in_bits", "out_bits"), slot_bits(streams.bits))
    values |= {"engines": len(chain.engines), "cycles_per_step": chain.cycles_per_step}
    values |= {"golden_steps": golden_steps}
    values |= project.of_the_loader(memories, len(beats), chain.signature)
    made = {
        f"brds_{project.PACKAGE}": project.package({}, values, engines.rtl_values(chain.engines)),
        "load.mem": beats,
        "memories.txt": [f"{stored.path}.mem" for stored in memories],
    }
    texts = {file: memory_files.mem_text(lines) for file, lines in made.items()}
    stacks = naming.shipped(project.FOLDER)
    texts |= {file: stacks[file] for file in (f"brds_{module}.sv" for module in _SHARED)}
    naming.write_renamed(texts | naming.shipped(f"{_OWN}/rtl"), folder / project.FOLDER, name)
    return beats


def _write_c(design: Design, golden_steps: int, folder: Path, name: str) -> None:
    streams, (macros, types) = streams_of_network(design), engines.c_macros(design.chain.engines)
    formats, of_each_output = c_model.format_macros(streams)
    macros |= {key: getattr(streams, key) for key in ("bits", "inputs", "outputs")}
    macros |= formats | {"golden_steps": golden_steps}
    word = f"typedef int{slot_bits(streams.bits)}_t brds_word;"
    lines = of_each_output, "#include <stddef.h>", "#include <stdint.h>", "", word, *types
    weights = c_model.WRITTEN, '#include "brds_engine.h"', *engines.c_definitions(design)
    texts = {
        "brds_sizes.h": c_model.header("SIZES", macros, *lines),
        "brds_weights.c": "\n\n".join(weights) + "\n",
        "Makefile": naming.shipped(c_model.FOLDER)["Makefile"],
    }
    texts |= naming.shipped(f"{c_model.FOLDER}/engine") | naming.shipped(f"{_OWN}/c")
    naming.write_renamed(texts, folder / c_model.FOLDER, name)


def write(design: Design, golden_steps: int, folder: Path, name: str, target: Target) -> None:
    """Writes the RTL, C model, drivers, board files, FuseSoC core and README of a bundle."""
    beats = _write_rtl(design, golden_steps, folder, name)
    _write_c(design, golden_steps, folder, name)
    values = {
        "target": target,
        "network": design.network,
        "chain": design.chain,
        "streams": streams_of_network(design),
        "memories": [stored.path for stored in design.memories()],
        "golden": [f"{GOLDEN}/{signal}" for signal in "xy"],
    }
    kit.write_around_the_rtl(folder, name, beats, "network.md.j2", values)
