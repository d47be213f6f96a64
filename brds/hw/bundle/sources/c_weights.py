"""The C model's constants, packed as tightly as the chip's memories hold them."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brds.hw.arithmetic.activations import Table
from brds.hw.bundle.sources import c_arrays, engines
from brds.hw.design import memories, rows
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.block import BlockDesign
from brds.hw.design.circuit import circuit_of
from brds.hw.design.geometry import ADDRESSES, GAPS, MASK
from brds.hw.design.layer import Layer
from brds.hw.design.sending import SIGNALS
from brds.hw.design.signal_graph import SLOTS, TABLES
from brds.hw.memory import to_bits

_TABLE_FIELDS = dict(zip(TABLES, ("gate", "candidate", "output"), strict=True))
_SPARE_BYTES = 4  # A field is read from the five bytes in which it may lie.
_LONGEST_SHIFT = 62  # Of a scaled sum, all of which is gone by then.


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f".{name} = {_literal(part)}" for name, part in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ", ".join(map(_literal, value)) + "}"
    return value if isinstance(value, str) else str(int(value))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ")


def _in_slots(layer: Layer, number: int, side: str) -> tuple[Any, Any, dict[str, Any]]:
    """Returns a side's weights and gaps unit by unit, and its counts, on the paper's datapath."""
    sweep, (weights, columns) = layer.geometry.sweeps[number], layer.slots(number, side)
    used, weights, gaps = (
        part.reshape(SLOTS, sweep.units, -1).swapaxes(0, 1)
        for part in (memories.used_lanes(sweep, side), weights, memories.to_gaps(columns))
    )
    return weights[used], gaps[used], {"counts": used[0].sum(1).tolist(), "total": used[0].sum()}


def _in_rows(layer: Layer, number: int, side: str) -> tuple[Any, Any, dict[str, Any]]:
    """Returns the same on the exact datapath, with masks or None where it has no gaps."""
    sweep, (weights, columns) = layer.geometry.sweeps[number], layer.rows(number, side)
    addresses = None
    if columns is not None and layer.geometry.addresses(side) == MASK:
        addresses = rows.to_mask(columns, sweep.widths[side]).swapaxes(0, 1)
    elif columns is not None:
        addresses = memories.to_gaps(columns).swapaxes(0, 1)
    counts = [
        sweep.keep[side] * (block is not None and piece == sweep.pieces - 1)
        for block in sweep.blocks(side)
        for piece in range(sweep.pieces)
    ]
    weights = weights.swapaxes(0, 1)
    if columns is None and (sweep.sums(side), layer.least["xh".index(side)].weight_bits) == (4, 4):
        weights = weights.reshape(sweep.units, 2, 2, -1).swapaxes(2, 3)  # Two rows share each byte.
    return weights, addresses, {"counts": counts, "total": sweep.sums(side)}


class _Constants:
    """Collects the C arrays of a model, and returns the initialisers that refer to them."""

    def __init__(self, accelerator: Accelerator) -> None:
        self._datapath, self._arithmetic = accelerator.datapath, accelerator.datapath.cell
        self.definitions: list[str] = []
        self.arrays: list[dict[str, Any]] = []

    def array(self, name: str, values: np.ndarray, lane_bits: Sequence[int] = ()) -> str:
        """Defines a constant array, records its checksum, and returns its name.

        The values have the cell's width, or take turns to have each of `lane_bits`.
        """
        lane_bits = lane_bits or [self._arithmetic.bits]
        stream = to_bits(np.reshape(values, (-1, len(lane_bits))), lane_bits)
        packed = np.pad(np.packbits(stream, bitorder="little"), (0, _SPARE_BYTES))
        self.definitions.append(
            c_arrays.definition("static const uint8_t", name, packed.tolist(), 20)
        )
        checksum = c_arrays.checksum(packed)
        self.arrays.append({"bytes": name, "count": len(packed), "checksum": checksum})
        return name

    def shift(self, shift: int) -> int:
        """Caps a shift where every bit of a product is gone, as C leaves a longer one undefined."""
        return min(shift, 2 * self._arithmetic.bits - (self._arithmetic.rounding == "floor"))

    def table(self, name: str, table: Table, frac: int) -> dict[str, Any]:
        """Returns the fields of a `brds_table`."""
        half, arithmetic = len(table.a) // 2, self._arithmetic
        return {
            "entries": self.array(name, table.words),
            "lowest": max(-half << table.shift, arithmetic.lowest),
            "highest": min((half << table.shift) - 1, arithmetic.highest),
            "half": half,
            "shift": min(table.shift, arithmetic.bits - 1),
            "frac": self.shift(frac),
        }

    def _side(self, name: str, layer: Layer, design: BlockDesign, number: int, side: str) -> Any:
        geometry, kind = layer.geometry, layer.geometry.addresses(side)
        stored = (_in_rows if geometry.is_exact else _in_slots)(layer, number, side)
        weights, addresses, fields = stored
        width, shift = geometry.sweeps[number].widths[side], layer.product_shift(number, side)
        bits = design.side(side).weight_bits
        gap_bits = min(design.side(side).gap_bits, width.bit_length())
        if addresses is not None:
            fields["addresses"] = self.array(f"{name}_ad{side}", addresses, [gap_bits or 1])
        return fields | {
            "weights": self.array(f"{name}_w{side}", weights, [bits]),
            "weight_bits": bits,
            "keep": geometry.sweeps[number].keep[side],
            "kind": ADDRESSES.index(kind),
            "address_bits": gap_bits if kind == GAPS else width,
            "lanes": geometry.lanes(side),
            "shift": min(shift, _LONGEST_SHIFT) if geometry.is_exact else self.shift(shift),
        }

    def _sweep(self, name: str, layer: Layer, design: BlockDesign, number: int) -> dict[str, Any]:
        sweep = layer.geometry.sweeps[number]
        if layer.geometry.is_exact:
            biases = layer.biases_and_scales(number).swapaxes(0, 1)
        else:
            biases = memories.unpack(layer.b, layer.geometry, True)[number].reshape(SLOTS, -1).T
        return {
            "units": sweep.units,
            "passes": sweep.passes,
            "sums": len(sweep.definition.sums),
            **{side: self._side(name, layer, design, number, side) for side in "xh"},
            "biases": self.array(f"{name}_biases", biases, design.images()["b"].lane_bits),
        }

    def layer(self, name: str, layer: Layer, circuit: Mapping[str, int]) -> dict[str, Any]:
        """Returns the fields of a `brds_layer`."""
        geometry, gate, limit = layer.geometry, layer.frac.gate, circuit["c_limit"]
        uses, start, design = geometry.graph.tables, layer.start, layer.design(self._datapath)
        tables = {
            _TABLE_FIELDS[key]: self.table(
                f"{name}_{key}", table, getattr(layer.frac, uses[key].source)
            )
            for key, table in layer.tables.items()
        }
        return {
            **{key: circuit[key] for key in ("kind", "direction", "paired")},
            "inputs": geometry.input_size,
            "units": geometry.hidden_size,
            "outputs": geometry.output_size,
            "frac_gate": self.shift(gate),
            "admitted_shift": self.shift(gate + circuit["frac_g"] - layer.frac.c),
            "output_shift": self.shift(gate + circuit["frac_a"] - circuit["frac_m"]),
            **{key: self.shift(circuit[key]) for key in ("narrowing_h", "narrowing_m")},
            "c_lowest": self._arithmetic.lowest if limit < 0 else -limit,
            "c_highest": self._arithmetic.highest if limit < 0 else limit,
            "start": self.array(f"{name}_start", memories.start_words(start)) if start else 0,
            "sweeps": [
                self._sweep(f"{name}_{n}", layer, design, n) for n in range(len(geometry.sweeps))
            ],
            **tables,
        }


def _sent_at(accelerator: Accelerator, number: int) -> dict[str, int]:
    """Returns where a layer's h and c start among a step's outputs, or -1 if not sent."""
    places, at = {f"{signal}_sent_at": -1 for signal in SIGNALS}, 0
    for n, signal in () if accelerator.head else accelerator.sends:
        if n == number:
            places[f"{signal}_sent_at"] = at
        geometry = accelerator.layers[n].geometry
        at += geometry.output_size if signal == "h" else geometry.hidden_size
    return places


def source(accelerator: Accelerator) -> tuple[str, int]:
    """Returns the definitions in brds_weights.c, and the number of arrays in it."""
    constants, circuit = _Constants(accelerator), circuit_of(accelerator)
    layers, h_at, c_at = [], 0, 0
    for number, (layer, own) in enumerate(zip(accelerator.layers, circuit.layers, strict=True)):
        places = {"h_at": h_at, "c_at": c_at} | _sent_at(accelerator, number)
        layers.append(constants.layer(f"layer{number}", layer, own) | places)
        h_at, c_at = h_at + layer.geometry.output_size, c_at + layer.geometry.hidden_size
    lists = {"layer": layers, "array": constants.arrays}
    definitions = [
        f"const brds_{kind} brds_{kind}s[] = {{\n"
        + "".join(f"{_wrapped(_literal(entry))},\n" for entry in entries)
        + "};"
        for kind, entries in lists.items()
    ]
    parts = ['#include "brds_weights.h"', *constants.definitions, *definitions]
    if head := accelerator.head:
        parts += ['#include "brds_engine.h"', *engines.c_definitions(head.design)]
    return "\n\n".join(parts) + "\n", len(constants.arrays)
