"""All that synthesis fixes of an accelerator. Models with one circuit can share an FPGA."""

import json
import zlib
from typing import NamedTuple

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.hw.design import head, head_timing, timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import ADDRESSES
from brds.hw.design.layer import Layer
from brds.hw.design.sending import SIGNALS
from brds.hw.design.signal_graph import TABLES
from brds.nn.cells import DIRECTIONS
from brds.nn.kinds import KINDS

_SIZES = ("input_size", "hidden_size", "output_size", "lanes_x", "lanes_h", "engines", "passes")
# The parameters that say nothing more of the paper's datapath, and are no part of its signature.
_OF_THE_EXACT_DATAPATH = (
    *("exact", "activation_bits", "narrowing_"),
    *("weight_bits_", "sum_bits_", "addresses_", "keep_", "second_keep"),
)


class Circuit(NamedTuple):
    """The RTL's parameters, by their names in lower case."""

    shared: dict[str, int]
    layers: list[dict[str, int]]
    engines: list[dict[str, int]]  # That of any head, with the parameters of what surrounds it.

    @property
    def signature(self) -> int:
        """A checksum of all the parameters, in which a `sends_` flag counts only if set."""
        shared, *layers = (
            {
                name: v
                for name, v in self._fixing(part).items()
                if v or not name.startswith("sends_")
            }
            for part in (self.shared, *self.layers)
        )
        return zlib.crc32(json.dumps((shared, layers, self.engines), sort_keys=True).encode())

    def _fixing(self, values: dict[str, int]) -> dict[str, int]:
        unused = () if self.shared["exact"] else _OF_THE_EXACT_DATAPATH
        return {name: value for name, value in values.items() if not name.startswith(unused)}

    def differences(self, other: "Circuit") -> list[str]:
        """Returns a phrase for each parameter that has another value in `other`."""
        ours, theirs = self._flat(), other._flat()
        return [
            f"{name} is {value}, not {theirs[name]}"
            for name, value in ours.items()
            if theirs.get(name, value) != value
        ]

    def _flat(self) -> dict[str, int]:
        return self.shared | {
            f"{label} {index}'s {name}": value
            for label, parts in {"layer": self.layers, "head engine": self.engines}.items()
            for index, part in enumerate(parts)
            for name, value in self._fixing(part).items()
        }


def _of_cell(arithmetic: Arithmetic, layer: Layer) -> dict[str, int]:
    geometry, cell, frac = layer.geometry, layer.cell, layer.frac
    last = len(geometry.sweeps) - 1
    return {
        "kind": list(KINDS).index(cell.kind),
        "direction": DIRECTIONS.index(cell.direction),
        "paired": cell.paired,
        "max_steps": geometry.max_steps or 0,
        "has_start": geometry.has_start,
        **{f"sends_{signal}": signal in geometry.also_sends for signal in SIGNALS},
        "c_limit": -1 if cell.cell_clip is None else arithmetic.to_words(cell.cell_clip, frac.c),
        "second_passes": geometry.sweeps[1].passes if last else 0,
        "second_shift": layer.product_shift(last, "h"),
    }


def _of_sides(design: BlockDesign) -> dict[str, int]:
    geometry, values = design.geometry, dict[str, int]()
    for name, side in zip("xh", design.sides, strict=True):
        values |= {f"{width}_{name}": bits for width, bits in vars(side).items()}
        values[f"addresses_{name}"] = ADDRESSES.index(geometry.addresses(name))
        values[f"keep_{name}"] = geometry.keep(name)
    return values | {"second_keep": geometry.sweeps[-1].keep["h"]}


def _of_layer(datapath: Datapath, layer: Layer, x_words: int) -> dict[str, int]:
    frac, graph = layer.frac, layer.geometry.graph
    values = {name: getattr(layer.geometry, name) for name in _SIZES}
    values |= _of_cell(datapath.cell, layer) | _of_sides(layer.design(datapath))
    values |= {"x_words": x_words, "h_words": timing.h_words(layer.geometry)}
    values |= {f"shift_{side}": layer.product_shift(0, side) for side in "xh"}
    formats = {"g": frac.gate, "a": frac.gate} | frac.named()
    values |= {f"frac_{name}": formats[name] for name in ("z", "gate", "c", "g", "a")}
    # The Function module makes h and m in their wide formats. A cell with no m has h's for it.
    for signal, format in {"h": "h", "m": "m" if "m" in formats else "h"}.items():
        values[f"frac_{signal}"] = formats[graph.widened(format)]
        values[f"narrowing_{signal}"] = formats[graph.widened(format)] - formats[format]
    for name in TABLES:
        table = layer.tables.get(name)
        values[f"{name}_segments"] = len(table.a) if table else 0
        values[f"{name}_shift"] = table.shift if table else 0
    return {name: int(value) for name, value in values.items()}


def _of_head(accelerator: Accelerator, built: head.Head) -> dict[str, int]:
    return built.shape.engine.parameters | {
        "head_skipped": built.skipped,
        "head_skip_depth": head_timing.skip_depth(accelerator.geometries, built.shape),
        "head_from_last": accelerator.from_last,
        "output_frac": built.design.output_frac,  # The host relies on it.
    }


def circuit_of(accelerator: Accelerator) -> Circuit:
    """Returns the parameters that the RTL is synthesised with for this accelerator."""
    (datapath, layers), built = accelerator, accelerator.head
    links, arithmetic = timing.words_a_beat(accelerator.geometries), datapath.cell
    shared = {
        "layers": len(layers),
        "exact": int(datapath.is_exact),
        "bits": int(arithmetic.bits),
        "activation_bits": int(datapath.activations.bits),
        "nearest": int(arithmetic.rounding == "nearest"),
        "wrap": int(arithmetic.overflow == "wrap"),
        "head_stages": int(built is not None),  # Its name is part of every stored signature.
        "head_gives": head.GIVES.index(built.gives) if built else 0,
    }
    return Circuit(
        shared,
        [_of_layer(datapath, *pair) for pair in zip(layers, links, strict=True)],
        [_of_head(accelerator, built)] if built else [],
    )
