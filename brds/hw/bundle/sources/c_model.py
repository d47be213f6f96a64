"""The C model in a bundle. Its sources are copied; only sizes and constants are made."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.bundle import memory_files, naming
from brds.hw.bundle.sources import c_weights, engines
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.circuit import circuit_of
from brds.hw.design.head import GIVES
from brds.hw.design.streams import Streams, streams_of
from brds.hw.memory import slot_bits
from brds.nn import wiring

FOLDER = "c"
WRITTEN = "/* Written by brds export. */"


def header(guard: str, macros: Mapping[str, Any], *lines: str) -> str:
    """Returns the text of a C header that defines `macros`, and then has `lines`."""
    defined = (f"#define BRDS_{name.upper()} {value}" for name, value in macros.items())
    opening = WRITTEN, f"#ifndef BRDS_{guard}_H", f"#define BRDS_{guard}_H", ""
    return memory_files.mem_text([*opening, *defined, "", *lines, "", "#endif"])


def for_each_output(streams: Streams, value: Callable[[dict[str, int], int, int], object]) -> str:
    """Returns a C expression in n, the number of a word among a step's outputs.

    Args:
      value: gives the expression for one part, from that part, the number of its first word, and
        its first slot in a beat.
    """
    choices, first, place = [], 0, 0
    for part in streams.output_parts:
        own = value(part, first, place)
        first, place = first + part["words"], place + part["words_a_beat"]
        choices.append(f"(n) < {first} ? {own} : " if first < streams.outputs else str(own))
    return f"({''.join(choices)})"


def format_macros(streams: Streams) -> tuple[dict[str, str], str]:
    """Returns the macros of the streams' fraction bits, and the line that gives each output's."""
    macros = {"input_frac": f"({streams.input_frac})"}
    if streams.output_frac is not None:
        macros["output_frac"] = f"({streams.output_frac})"
    each = for_each_output(streams, lambda part, *_: part["frac"])
    return macros, f"#define BRDS_OUTPUT_FRAC_OF(n) {each}"


def _sizes(accelerator: Accelerator, arrays: int) -> str:
    circuit, streams, bits = circuit_of(accelerator), streams_of(accelerator), accelerator.bits
    geometries, streaming = accelerator.geometries, wiring.streams(accelerator.layers)
    head = accelerator.head
    widest_h = max(g.output_size * (1 + g.cell.paired) for g in geometries)
    widths = widest_h, *(g.hidden_size for g in geometries)
    columns = max(max(g.input_size, g.hidden_size) for g in geometries)
    # Both a product and the plain sum of a row's fitted products must fit.
    exact = 32 if max(2 * bits, bits + columns.bit_length() + 1) <= 32 else 64
    of_a_sum = max(side.sum_bits for design in accelerator.designs for side in design.sides)
    formats, of_each_output = format_macros(streams)
    macros = {
        **{name: circuit.shared[name] for name in ("exact", "bits", "activation_bits")},
        **{name: circuit.shared[name] for name in ("nearest", "wrap", "layers")},
        "scale_bits": SCALE_BITS,
        **{name: getattr(streams, name) for name in ("inputs", "outputs")},
        **formats,
        **{f"gives_{name}": number for number, name in enumerate(GIVES)},
        "gives": f"BRDS_GIVES_{GIVES[circuit.shared['head_gives']].upper()}",
        "streams": int(streaming),
        "has_head": int(head is not None),
        "kinds": sum({1 << layer["kind"] for layer in circuit.layers}),
        "arrays": arrays,
        "h_total": sum(g.output_size for g in geometries),
        "c_total": sum(g.hidden_size for g in geometries),
        "widest": max(widths),
        "widest_h": widest_h,
        "most_lanes": max(1 if g.is_exact else g.lanes_x + g.lanes_h for g in geometries),
        # From this shift on, the sum of a row's products fits even if they are not fitted.
        "roomy_shift": max(0, 2 * bits + columns.bit_length() + 1 - exact),
    }
    of_engine, types = engines.c_macros(head.design.chain.engines) if head else ({}, [])
    macros |= of_engine | ({"h_size": accelerator.h_size, "skipped": head.skipped} if head else {})
    rows = "(steps)" if streams.outputs_each_step else "1"
    return header(
        "SIZES",
        macros,
        of_each_output,
        f"#define BRDS_OUTPUT_WORDS(steps) ({rows} * BRDS_OUTPUTS)",
        f"#define BRDS_WORK_WORDS(steps) ({0 if streaming else '2 * (steps) * BRDS_WIDEST_H'})",
        "",
        "#include <stddef.h>",
        "#include <stdint.h>",
        "",
        f"typedef int{slot_bits(bits)}_t brds_word;",
        f"typedef int{exact}_t brds_exact;",
        f"typedef int{32 if of_a_sum <= 32 else 64}_t brds_sum;",
        "typedef uint32_t brds_count;",
        *types,
    )


def _digits_checksum(lines: list[str]) -> int:
    """Returns check.c's checksum of hexadecimal text: sum = 31 * sum + digit + 1."""
    letters = np.frombuffer("".join(lines).encode(), np.uint8).astype(np.uint32)
    digits = np.where(letters > ord("9"), letters - ord("a") + 10, letters - ord("0")) + 1
    powers = np.cumprod(np.r_[1, np.full(len(digits) - 1, 31)], dtype=np.uint32)
    return int((digits[::-1] * powers).sum(dtype=np.uint32))


def _golden(accelerator: Accelerator, steps: int) -> str:
    sums = (
        f'    {{"{stored.path}.mem", {_digits_checksum(memory_files.to_hex(*stored[2:]))}u}},'
        for stored in accelerator.memories()
    )
    opening = (
        "static const struct { const char *name; unsigned long checksum; } brds_memories[] = {"
    )
    return header("GOLDEN", {"golden_steps": steps}, opening, *sums, "};")


def write(accelerator: Accelerator, golden_steps: int, bundle_folder: Path, name: str) -> None:
    """Writes a bundle's C model, with `name` at the start of its files and functions."""
    weights, arrays = c_weights.source(accelerator)
    made = {
        "brds_weights.c": f"{WRITTEN}\n{weights}",
        "brds_sizes.h": _sizes(accelerator, arrays),
        "brds_golden.h": _golden(accelerator, golden_steps),
    }
    naming.write_renamed(made | naming.shipped(FOLDER), bundle_folder / FOLDER, name)
