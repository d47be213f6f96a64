"""The RTL project in a bundle. Its sources are copied; only parameters and memories are made."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.bundle import memory_files, naming
from brds.hw.bundle.sources import engines, load_stream
from brds.hw.design import head_timing, timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.circuit import circuit_of
from brds.hw.design.geometry import ADDRESSES
from brds.hw.design.head import GIVES
from brds.hw.design.sending import SIGNALS
from brds.hw.design.streams import streams_of
from brds.hw.memory import Stored, ceil_div
from brds.nn.cells import DIRECTIONS
from brds.nn.kinds import KINDS

FOLDER = "rtl"
PACKAGE = "accelerator_pkg.sv"  # It sorts first, as tools that are given *.sv need.

Values = dict[str, int]
# The package's enums. A circuit's parameters number the members in this order.
_ENUMS: dict[str, Collection[str]]
_ENUMS = {"cell": KINDS, "direction": DIRECTIONS, "gives": GIVES, "addresses": ADDRESSES}
_FLAGS = "exact", "nearest", "wrap", "has_head"
_VECTORS = {"signature": 32, engines.FIELD_BITS: 168}
_AROUND_THE_HEAD = "head_skipped", "head_skip_depth", "head_from_last"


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


def of_the_loader(memories: Sequence[Stored], load_beats: int, signature: int) -> Values:
    """Returns the parameters that follow from a design's memories."""
    return {
        "scale_bits": SCALE_BITS,
        "load_bits": 32 * ceil_div(max(stored.width for stored in memories), 32),
        "load_beats": load_beats,
        "deepest": max(len(stored.words) for stored in memories),
        "signature": signature,
    }


def _parameters(
    accelerator: Accelerator, golden_steps: int, load_beats: int
) -> tuple[Values, dict[str, list[int]]]:
    """Returns the parameters of the whole design, and those of each layer or engine."""
    circuit, streams = circuit_of(accelerator), streams_of(accelerator)
    geometries = accelerator.geometries
    cycles = list(map(timing.cycles_per_step, geometries))
    slot, head = 8 * streams.slot_bytes, accelerator.head_shape
    of_main_part, of_other_parts = _of_the_parts(accelerator)
    of_head = circuit.engines[0] if head else {}
    shared = circuit.shared | {
        "has_head": int(head is not None),
        **{name: of_head.get(name, 0) for name in _AROUND_THE_HEAD},
        "slot_bits": slot,
        "in_bits": slot * streams.input_words_a_beat,
        "out_bits": slot * streams.output_words_a_beat,
        "out_size": streams.outputs,
        "out_beats": streams.output_beats,
        **of_main_part,
        **of_the_loader(list(accelerator.memories()), load_beats, circuit.signature),
        "golden_steps": golden_steps,
        "slowest_cycles": max(cycles),
        "sustained_cycles": head_timing.sustained_cycles(geometries, head),
        "sequence_cycles": head_timing.sequence_cycles(geometries, head),
    }
    each = {name: [layer[name] for layer in circuit.layers] for name in circuit.layers[0]}
    each |= engines.rtl_values([head.engine] if head else [])
    return shared, each | of_other_parts | {"cycles_per_step": cycles}


def _literal(name: str, value: int) -> tuple[str, str]:
    """Returns a parameter's SystemVerilog type and value."""
    if bits := _VECTORS.get(name):
        return f"logic [{bits - 1}:0]", f"{bits}'h{value:0{bits // 4}x}"
    return ("bit", f"1'b{value}") if name in _FLAGS else ("int", str(value))


def _chosen(name: str, values: list[int]) -> str:
    *earlier, last = (_literal(name, value)[1] for value in values)
    return "".join(f"(n) == {n} ? {value} : " for n, value in enumerate(earlier)) + last


def package(
    enums: Mapping[str, Collection[str]], shared: Values, each: Mapping[str, list[int]]
) -> list[str]:
    """Returns the lines of the RTL's package. The values of `each` become functions."""
    lines = ["// Written by brds export.", "/* verilator lint_off UNUSED */"]
    lines.append("package brds_accelerator_pkg;")
    for name, members in {**enums, **engines.ENUMS}.items():
        labels = (f"{name}_{member}".title().replace("_", "") for member in members)
        lines.append(f"  typedef enum int {{{', '.join(labels)}}} {name}_e;")
    for name, value in shared.items():
        kind, literal = _literal(name, value)
        lines.append(f"  localparam {kind} {name.upper()} = {literal};")
    lines += ["", "  // These are for layer n, or for programmed engine n."]
    for name, values in each.items():
        lines += ["", f"  function automatic {_literal(name, 0)[0]} {name}(input int n);"]
        lines += [f"    {name} = {_chosen(name, values)};", "  endfunction"]
    return [*lines, "endpackage", "/* verilator lint_on UNUSED */"]


def _macros(shared: Values, each: dict[str, list[int]]) -> list[str]:
    return [
        "// Written by brds export: the package's values as macros, which the RTL does not use.",
        "`ifndef BRDS_PARAMETERS",
        "`define BRDS_PARAMETERS",
        *(f"`define BRDS_{name.upper()} {_literal(name, shared[name])[1]}" for name in shared),
        *(f"`define BRDS_{name.upper()}(n) ({_chosen(name, own)})" for name, own in each.items()),
        "`endif",
    ]


def write(accelerator: Accelerator, golden_steps: int, bundle_folder: Path, name: str) -> list[str]:
    """Writes a bundle's RTL project, and returns the load stream's beats.

    `name` starts the name of every module, package and macro.
    """
    stream = load_stream.beats(accelerator)
    parameters = _parameters(accelerator, golden_steps, len(stream))
    made = {
        f"brds_{PACKAGE}": package(_ENUMS, *parameters),
        "brds_parameters.svh": _macros(*parameters),
        "load.mem": stream,
        "memories.txt": [f"{stored.path}.mem" for stored in accelerator.memories()],
    }
    texts = {file: memory_files.mem_text(lines) for file, lines in made.items()}
    naming.write_renamed(texts | naming.shipped(FOLDER), bundle_folder / FOLDER, name)
    return stream
