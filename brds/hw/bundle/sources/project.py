"""The RTL project in a bundle. Its sources are copied; only parameters and memories are made."""

from collections.abc import Collection, Mapping
from pathlib import Path

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.bundle import memory_files, naming
from brds.hw.bundle.sources import load_stream
from brds.hw.design import head_timing, timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.circuit import STAGE_VALUES, circuit_of
from brds.hw.design.geometry import ADDRESSES
from brds.hw.design.head import GIVES, STAGE_KINDS
from brds.hw.design.sending import SIGNALS
from brds.hw.design.streams import streams_of
from brds.hw.memory import ceil_div
from brds.nn.cells import DIRECTIONS
from brds.nn.kinds import KINDS

FOLDER = "rtl"
PACKAGE = "accelerator_pkg.sv"  # It sorts first, as tools that are given *.sv need.

Values = dict[str, int]
# The package's enums. A circuit's parameters number the members in this order.
_ENUMS: dict[str, Collection[str]]
_ENUMS = {"cell": KINDS, "direction": DIRECTIONS, "stage": STAGE_KINDS, "gives": GIVES}
_ENUMS |= {"addresses": ADDRESSES}


def _of_the_parts(accelerator: Accelerator) -> tuple[Values, dict[str, list[int]]]:
    """Returns the parameters that place each part in an output beat, and size its queue."""
    count, place, shared = len(accelerator.layers), 0, {}
    each = {f"{signal}_{name}": [0] * count for signal in SIGNALS for name in ("place", "depth")}
    for part, sizes in zip(accelerator.parts, streams_of(accelerator).output_parts, strict=True):
        if part.queue_depth:
            each[f"{part.signal}_place"][part.entries[0]] = place
            each[f"{part.signal}_depth"][part.entries[0]] = part.queue_depth
        else:  # The last layer's h, or what a head makes of it.
            shared = {"main_place": place, "main_size": sizes["words"]}
            shared["main_words"] = sizes["words_a_beat"]
        place += sizes["words_a_beat"]
    return shared, each


def _parameters(
    accelerator: Accelerator, golden_steps: int, load_beats: int
) -> tuple[Values, dict[str, list[int]]]:
    """Returns the parameters of the whole design, and those of each layer or head stage."""
    circuit, streams = circuit_of(accelerator), streams_of(accelerator)
    geometries = accelerator.geometries
    cycles = list(map(timing.cycles_per_step, geometries))
    slot, head = 8 * streams.slot_bytes, accelerator.head_shape
    of_main_part, of_other_parts = _of_the_parts(accelerator)
    shared = circuit.shared | {
        "scale_bits": SCALE_BITS,
        "slot_bits": slot,
        "in_bits": slot * streams.input_words_a_beat,
        "out_bits": slot * streams.output_words_a_beat,
        "out_size": streams.outputs,
        "out_beats": streams.output_beats,
        **of_main_part,
        "load_bits": 32 * ceil_div(max(stored.width for stored in accelerator.memories()), 32),
        "load_beats": load_beats,
        "deepest": max(len(stored.words) for stored in accelerator.memories()),
        "golden_steps": golden_steps,
        "slowest_cycles": max(cycles),
        "sustained_cycles": head_timing.sustained_cycles(geometries, head),
        "sequence_cycles": head_timing.sequence_cycles(geometries, head),
        "signature": circuit.signature,
    }
    each = {name: [layer[name] for layer in circuit.layers] for name in circuit.layers[0]}
    each |= {f"stage_{name}": [s[name] for s in circuit.stages] or [1] for name in STAGE_VALUES}
    return shared, each | of_other_parts | {"cycles_per_step": cycles}


def _literal(name: str, value: int) -> tuple[str, str]:
    """Returns a shared parameter's SystemVerilog type and value."""
    if name == "signature":
        return "logic [31:0]", f"32'h{value:08x}"
    return ("bit", f"1'b{value}") if name in ("exact", "nearest", "wrap") else ("int", str(value))


def _chosen(values: list[int]) -> str:
    earlier = (f"(n) == {n} ? {value} : " for n, value in enumerate(values[:-1]))
    return f"{''.join(earlier)}{values[-1]}"


def package(enums: Mapping[str, Collection[str]], shared: Values, more: list[str]) -> list[str]:
    """Returns the lines of the RTL's package, which has `more` after its enums and values."""
    lines = ["// Written by brds export.", "/* verilator lint_off UNUSED */"]
    lines.append("package brds_accelerator_pkg;")
    for name, members in enums.items():
        labels = (f"{name}_{member}".title().replace("_", "") for member in members)
        lines.append(f"  typedef enum int {{{', '.join(labels)}}} {name}_e;")
    for name, value in shared.items():
        kind, literal = _literal(name, value)
        lines.append(f"  localparam {kind} {name.upper()} = {literal};")
    return [*lines, *more, "endpackage", "/* verilator lint_on UNUSED */"]


def _package(shared: Values, each: dict[str, list[int]]) -> list[str]:
    functions = ["", "  // These are for layer n, or the head's stage n."]
    for name, values in each.items():
        functions += ["", f"  function automatic int {name}(input int n);"]
        functions += [f"    {name} = {_chosen(values)};", "  endfunction"]
    return package(_ENUMS, shared, functions)


def _macros(shared: Values, each: dict[str, list[int]]) -> list[str]:
    return [
        "// Written by brds export: the package's values as macros, which the RTL does not use.",
        "`ifndef BRDS_PARAMETERS",
        "`define BRDS_PARAMETERS",
        *(f"`define BRDS_{name.upper()} {_literal(name, shared[name])[1]}" for name in shared),
        *(f"`define BRDS_{name.upper()}(n) ({_chosen(values)})" for name, values in each.items()),
        "`endif",
    ]


def write(accelerator: Accelerator, golden_steps: int, bundle_folder: Path, name: str) -> list[str]:
    """Writes a bundle's RTL project, and returns the load stream's beats.

    `name` starts the name of every module, package and macro.
    """
    stream = load_stream.beats(accelerator)
    parameters = _parameters(accelerator, golden_steps, len(stream))
    made = {
        f"brds_{PACKAGE}": _package(*parameters),
        "brds_parameters.svh": _macros(*parameters),
        "load.mem": stream,
        "memories.txt": [f"{stored.path}.mem" for stored in accelerator.memories()],
    }
    texts = {file: memory_files.mem_text(lines) for file, lines in made.items()}
    naming.write_renamed(texts | naming.shipped(FOLDER), bundle_folder / FOLDER, name)
    return stream
