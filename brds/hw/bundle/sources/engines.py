"""What the RTL and the C model are told of programmed engines: a whole model's, or a head's."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brds.hw.bundle.sources import c_arrays
from brds.hw.memory import slot_bits
from brds.hw.network import instructions
from brds.hw.network.building import Design
from brds.hw.network.engine import MEMORIES, Engine

ENUMS = {
    kind.__name__.lower(): [member.name.lower() for member in kind]
    for kind in (instructions.Operation, instructions.Target)
}
FIELD_BITS = "engine_field_bits"  # A byte for each field of an instruction, with the first lowest.
_FOR_THE_RTL = (
    *("lanes", "activation_bits", "segments", "inputs", "outputs", "input_at", "values"),
    *("word_bits", "fits_products", "floors", "wraps", "feeds_another", "operands", "most_kept"),
    *("most_weight_bits", "most_gap_bits", "opening", "sum_bits", "address_bits"),
    *("spare_depth", "length_field_bits", "repeats_field_bits"),
    *(f"{name}_depth" for name in MEMORIES),
)
_C_TYPES = "brds_instruction", "brds_lane_word", "int16_t", "brds_word", "brds_word"
_FOR_C = "lanes", "word_bits", "segments", "opening", "input_at"


def rtl_values(engines: Sequence[Engine]) -> dict[str, list[int]]:
    """Returns each engine's values in the package. A design with none has ones that go unused."""
    values = {f"engine_{name}": [one.parameters[name] for one in engines] for name in _FOR_THE_RTL}
    values[FIELD_BITS] = [int.from_bytes(one.field_bits.values(), "little") for one in engines]
    return {name: own or [1] for name, own in values.items()}


def c_macros(engines: Sequence[Engine]) -> tuple[dict[str, Any], list[str]]:
    """Returns the macros that `brds_engine.h` needs, and the lines that define its types."""

    def most(name: str) -> int:
        return max(engine.parameters[name] for engine in engines)

    macros = {name: most(name) for name in ("operands", "fits_products", "floors", "wraps")}
    macros |= {"engines": len(engines), "operand_bits": most("activation_bits")}
    macros["values"] = sum(engine.values for engine in engines)
    for kind, members in ENUMS.items():
        macros |= {f"{kind}_{member}": number for number, member in enumerate(members)}
    fields = (
        f"X(int{min(slot_bits(most(f'{name}_field_bits') + 1), 32)}_t, {name})"
        for name in instructions.Instruction._fields
    )
    sum_bits = max(32, most("sum_bits"), most("most_weight_bits") + most("activation_bits"))
    return macros, [
        f"typedef uint{most('word_bits')}_t brds_lane_word;",
        f"typedef int{slot_bits(sum_bits)}_t brds_lane_sum;",
        " \\\n    ".join(["#define BRDS_FIELDS(X)", *fields]),
    ]


def _braced(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"


def c_definitions(design: Design) -> Iterator[str]:
    """Yields the arrays of each engine's memories, and then `brds_engines`."""
    entries, values_at = [], 0
    by_engine = itertools.groupby(design.memories(), lambda stored: stored.owner)
    for engine, (number, own) in zip(design.chain.engines, by_engine, strict=True):
        fields, words = dict[str, object](), list[np.ndarray]()
        for kind, stored in zip(_C_TYPES, own, strict=True):
            name, rows = Path(stored.path).name, stored.words.tolist()
            items = map(_braced, rows) if name == "program" else itertools.chain(*rows)
            fields |= {name: f"{name}{number}", f"{name}_depth": len(rows)}
            yield c_arrays.definition(
                f"static const {kind}", f"{name}{number}", items, 12 if words else 1
            )
            words.append(np.ravel(stored.words))
        fields |= {name: engine.parameters[name] for name in _FOR_C}
        fields |= {"values_at": values_at, "checksum": c_arrays.checksum(np.concatenate(words))}
        entries.append(_braced(f".{name} = {value}" for name, value in fields.items()))
        values_at += engine.values
    yield c_arrays.definition("const brds_engine", "brds_engines", entries, 1)
