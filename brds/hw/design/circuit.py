"""All that synthesis fixes of an accelerator. Models with one circuit can share an FPGA."""

import json
import zlib
from typing import NamedTuple

from brds.hw.arithmetic.activations import FUNCTIONS
from brds.hw.design import timing
from brds.hw.design.accelerator import Accelerator, Layer

_SIZES = ("input_size", "hidden_size", "lanes_x", "lanes_h", "engines", "passes")


class Circuit(NamedTuple):
    """The RTL's parameters, by their names in lower case."""

    shared: dict[str, int]
    layers: list[dict[str, int]]

    @property
    def signature(self) -> int:
        return zlib.crc32(json.dumps(self, sort_keys=True).encode())

    def differences(self, other: "Circuit") -> list[str]:
        ours, theirs = self._flat(), other._flat()
        return [
            f"{name} is {value}, not {theirs[name]}"
            for name, value in ours.items()
            if theirs.get(name, value) != value
        ]

    def _flat(self) -> dict[str, int]:
        return self.shared | {
            f"layer {index}'s {name}": value
            for index, layer in enumerate(self.layers)
            for name, value in layer.items()
        }


def _of_layer(layer: Layer, x_words: int, h_words: int) -> dict[str, int]:
    frac = layer.frac
    values = {name: getattr(layer.geometry, name) for name in _SIZES}
    values |= {f"gap_bits_{side}": layer.gap_bits(side) for side in "xh"}
    values |= {"x_words": x_words, "h_words": h_words}
    values |= {"shift_x": frac.x + frac.wx - frac.z, "shift_h": frac.h + frac.wh - frac.z}
    values |= {f"frac_{name}": getattr(frac, name) for name in ("z", "gate", "c", "h")}
    for name in FUNCTIONS:
        table = layer.tables[name]
        values |= {f"{name}_segments": len(table.a), f"{name}_shift": table.shift}
    return {name: int(value) for name, value in values.items()}


def circuit_of(accelerator: Accelerator) -> Circuit:
    arithmetic, layers = accelerator
    links = timing.words_a_beat([layer.geometry for layer in layers])
    shared = {
        "layers": len(layers),
        "bits": int(arithmetic.bits),
        "nearest": int(arithmetic.rounding == "nearest"),
        "wrap": int(arithmetic.overflow == "wrap"),
    }
    return Circuit(shared, list(map(_of_layer, layers, links, links[1:])))
