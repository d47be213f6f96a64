"""The RTL project in a bundle. Its sources are copied; only parameters and memories are made."""

import re
from importlib import resources
from pathlib import Path

from brds.hw.bundle import load_stream, memory_files
from brds.hw.design import timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.circuit import circuit_of
from brds.hw.design.geometry import ceil_div
from brds.support import files
from brds.support.errors import BrdsError

FOLDER = "rtl"
USUAL_NAME = "brds"
_PACKAGE = "accelerator_pkg.sv"  # It sorts first, as tools that are given *.sv need.

Values = dict[str, int]


def check_name(name: str) -> None:
    if not re.fullmatch("[a-z][a-z0-9_]{0,31}", name):
        raise BrdsError(
            f"{name!r} cannot start a module's name; give up to 32 small letters, digits and _, "
            "a letter first"
        )


def _parameters(
    accelerator: Accelerator, golden_steps: int, load_beats: int
) -> tuple[Values, list[Values]]:
    circuit, bits = circuit_of(accelerator), accelerator.bits
    geometries = [layer.geometry for layer in accelerator.layers]
    cycles = list(map(timing.cycles_per_step, geometries))
    slot = max(8, 1 << (bits - 1).bit_length())
    shapes = [
        (len(words), words.shape[1] * lane_bits)
        for layer in accelerator.layers
        for _, words, lane_bits in layer.memories(bits)
    ]
    deepest, widest = map(max, zip(*shapes, strict=True))
    shared = circuit.shared | {
        "slot_bits": slot,
        "in_bits": slot * circuit.layers[0]["x_words"],
        "out_bits": slot * circuit.layers[-1]["h_words"],
        "load_bits": 32 * ceil_div(widest, 32),
        "load_beats": load_beats,
        "deepest": deepest,
        "golden_steps": golden_steps,
        "slowest_cycles": max(cycles),
        "sustained_cycles": timing.sustained_cycles(geometries),
        "sequence_cycles": timing.sequence_cycles(geometries),
        "signature": circuit.signature,
    }
    pairs = zip(circuit.layers, cycles, strict=True)
    return shared, [values | {"cycles_per_step": count} for values, count in pairs]


def _literal(name: str, value: int) -> tuple[str, str]:
    """A shared parameter's type and value."""
    if name == "signature":
        return "logic [31:0]", f"32'h{value:08x}"
    return ("bit", f"1'b{value}") if name in ("nearest", "wrap") else ("int", str(value))


def _by_layer(layers: list[Values], name: str) -> str:
    earlier = (f"(n) == {n} ? {layer[name]} : " for n, layer in enumerate(layers[:-1]))
    return f"{''.join(earlier)}{layers[-1][name]}"


def _package(shared: Values, layers: list[Values]) -> list[str]:
    lines = ["// Written by brds export. The functions are for layer n."]
    lines += ["/* verilator lint_off UNUSED */", "package brds_accelerator_pkg;"]
    for name, value in shared.items():
        kind, literal = _literal(name, value)
        lines.append(f"  localparam {kind} {name.upper()} = {literal};")
    for name in layers[0]:
        lines += ["", f"  function automatic int {name}(input int n);"]
        lines += [f"    {name} = {_by_layer(layers, name)};", "  endfunction"]
    return [*lines, "endpackage", "/* verilator lint_on UNUSED */"]


def _macros(shared: Values, layers: list[Values]) -> list[str]:
    return [
        "// Written by brds export: the package's values as macros, which the RTL does not use.",
        "`ifndef BRDS_PARAMETERS",
        "`define BRDS_PARAMETERS",
        *(f"`define BRDS_{name.upper()} {_literal(name, shared[name])[1]}" for name in shared),
        *(f"`define BRDS_{name.upper()}(n) ({_by_layer(layers, name)})" for name in layers[0]),
        "`endif",
    ]


def _renamed(text: str, name: str) -> str:
    return re.sub(r"\bBRDS_", f"{name.upper()}_", re.sub(r"\bbrds_", f"{name}_", text))


def write(
    accelerator: Accelerator, golden_steps: int, bundle_folder: Path, name: str = USUAL_NAME
) -> None:
    """`name` starts that of every module, package and macro."""
    stream = load_stream.beats(accelerator)
    parameters = _parameters(accelerator, golden_steps, len(stream))
    made = {
        f"brds_{_PACKAGE}": _package(*parameters),
        "brds_parameters.svh": _macros(*parameters),
        "load.mem": stream,
        "memories.txt": [
            f"layer{index}/{memory}.mem"
            for index, layer in enumerate(accelerator.layers)
            for memory, *_ in layer.memories(accelerator.bits)
        ],
    }
    texts = {file: memory_files.mem_text(lines) for file, lines in made.items()}
    for source in (resources.files("brds.hw") / FOLDER).iterdir():
        if source.name.endswith((".sv", ".tcl")):
            texts[source.name] = source.read_text(encoding="utf-8")
    for file, text in texts.items():
        path = bundle_folder / FOLDER / _renamed(file, name)
        files.write_bytes(path, _renamed(text, name).encode())


def name_of(bundle_folder: Path) -> str:
    """What the modules of a bundle's RTL start with."""
    tops = sorted((bundle_folder / FOLDER).glob("*_top.sv"))
    ours = [top for top in tops if top.with_stem(top.stem[:-3] + "controller").exists()]
    name = ours[0].name.removesuffix("_top.sv") if ours else USUAL_NAME
    check_name(name)
    return name


def is_current(bundle_folder: Path) -> bool:
    """Bundles of commit 756c1bf have RTL with no core, and some have none at all."""
    return (bundle_folder / FOLDER / f"{name_of(bundle_folder)}_{_PACKAGE}").exists()
