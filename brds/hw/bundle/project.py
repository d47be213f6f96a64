"""The RTL project in a bundle. Its sources are copied; only parameters and memories are made."""

from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import numpy as np

from brds.hw.arithmetic.activations import FUNCTIONS
from brds.hw.bundle import memory_files
from brds.hw.design import timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.memories import ceil_div
from brds.support import files

FOLDER = "rtl"
_LOADER_NUMBERS = ("wx", "wh", "adx", "adh", "b", *FUNCTIONS)


def _load_stream(accelerator: Accelerator) -> Iterator[str]:
    """Every memory as 32-bit beats, in the form that brds_loader.sv describes."""
    for index, layer in enumerate(accelerator.layers):
        for name, words, bits in layer.memories(accelerator.bits):
            kind, _, engine = name.partition("_q")
            beats = ceil_div(words.shape[1] * bits, 32)
            target = index << 24 | _LOADER_NUMBERS.index(kind) << 16 | int(engine or 0)
            yield from (f"{value:08x}" for value in (target, len(words), beats))
            for line in memory_files.to_hex(words, bits):
                line = line.zfill(8 * beats)
                yield from (line[start : start + 8] for start in range(8 * beats - 8, -1, -8))


def _per_layer(accelerator: Accelerator) -> list[dict[str, int]]:
    links, found = timing.words_a_beat([layer.geometry for layer in accelerator.layers]), []
    for index, layer in enumerate(accelerator.layers):
        frac, sizes = (
            layer.frac,
            ("input_size", "hidden_size", "lanes_x", "lanes_h", "engines", "passes"),
        )
        values = {name: getattr(layer.geometry, name) for name in sizes}
        values |= {f"gap_bits_{side}": layer.gap_bits(side) for side in "xh"}
        values |= {"x_words": links[index], "h_words": links[index + 1]}
        values |= {"shift_x": frac.x + frac.wx - frac.z, "shift_h": frac.h + frac.wh - frac.z}
        values |= {f"frac_{name}": getattr(frac, name) for name in ("z", "gate", "c", "h")}
        for name in FUNCTIONS:
            values |= {
                f"{name}_segments": len(layer.tables[name].a),
                f"{name}_shift": layer.tables[name].shift,
            }
        found.append(values | {"cycles_per_step": timing.cycles_per_step(layer.geometry)})
    return found


def _parameters(accelerator: Accelerator, golden_steps: int, load_beats: int) -> str:
    arithmetic, layers = accelerator.arithmetic, _per_layer(accelerator)
    slot = max(8, 1 << (arithmetic.bits - 1).bit_length())
    widest = max(
        np.shape(words)[1] * bits
        for layer in accelerator.layers
        for _, words, bits in layer.memories(arithmetic.bits)
    )
    shared = {
        "layers": len(layers),
        "bits": arithmetic.bits,
        "nearest": f"1'b{arithmetic.rounding == 'nearest':d}",
        "wrap": f"1'b{arithmetic.overflow == 'wrap':d}",
        "slot_bits": slot,
        "in_bits": slot * layers[0]["x_words"],
        "out_bits": slot * layers[-1]["h_words"],
        "load_bits": 32 * ceil_div(widest, 32),
        "load_beats": load_beats,
        "golden_steps": golden_steps,
        "slowest_cycles": max(layer["cycles_per_step"] for layer in layers),
    }
    lines = [f"`define BRDS_{name.upper()} {value}" for name, value in shared.items()]
    for name, last in layers[-1].items():
        earlier = "".join(f"(n) == {n} ? {layer[name]} : " for n, layer in enumerate(layers[:-1]))
        lines.append(f"`define BRDS_{name.upper()}(n) ({earlier}{last})")
    guard = "`ifndef BRDS_PARAMETERS\n`define BRDS_PARAMETERS\n"
    return (
        f"// Written by brds export. Macros that take n are for layer n.\n{guard}"
        + "\n".join(lines)
        + "\n`endif\n"
    )


def write(accelerator: Accelerator, golden_steps: int, bundle_folder: Path) -> None:
    folder, stream = bundle_folder / FOLDER, list(_load_stream(accelerator))
    for source in (resources.files("brds.hw") / FOLDER).iterdir():
        if source.name.endswith((".sv", ".tcl")):
            files.write_bytes(folder / source.name, source.read_bytes())
    files.write_bytes(folder / "load.mem", memory_files.mem_text(stream).encode())
    files.write_bytes(
        folder / "brds_parameters.svh", _parameters(accelerator, golden_steps, len(stream)).encode()
    )
