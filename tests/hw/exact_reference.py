"""The exact datapath of docs/datapath.md in plain Python integers. It shares no code with brds."""

import json
import math
from pathlib import Path

from tests.hw.reference import Reference, kind_of

SCALE_BITS = 12


def sums_of(layer):
    """For each sweep: its units, and for each sum {side: (the vector's width, weights kept)}."""
    size = layer["hidden_size"]
    outputs = layer.get("projection_size") or size
    x, h = {"x": (layer["input_size"], layer["keep_x"])}, {"h": (outputs, layer["keep_h"])}
    projection = {"h": (size, layer["keep_h"] * size // outputs)}
    return {
        "lstm": [(size, [x | h] * 4)],
        "projected_lstm": [(size, [x | h] * 4), (outputs, [projection])],
        "gru": [(size, [x | h, x | h, x, h])],
        "gru_reset_before": [(size, [x | h] * 2), (size, [x | h])],
    }[kind_of(layer)]


def nearest(value, shift):
    assert shift >= 0
    return (value + 2**shift // 2) >> shift


def clamp(value, bits):
    return max(-(2 ** (bits - 1)), min(2 ** (bits - 1) - 1, value))


def signed(value, bits):
    return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)


class ExactReference(Reference):
    def _side(self, layer, engine, side):
        """Returns a function that reads the engine's next row as [(column, weight), ...]."""
        lanes, bits, kind = (layer[f"{k}_{side}"] for k in ("lanes", "weight_bits", "addresses"))
        weights = iter(self.memory(layer, f"w{side}_q{engine}", lanes, bits))
        if kind == "gaps":
            gaps = iter(self.memory(layer, f"ad{side}_q{engine}", lanes, layer[f"gap_bits_{side}"]))
        if kind == "mask":
            widest = layer["input_size" if side == "x" else "hidden_size"]
            masks = iter(self.memory(layer, f"ad{side}_q{engine}", widest, 1))

        def row(keep):
            words, columns = range(math.ceil(keep / lanes)), range(keep)
            kept = [signed(weight, bits) for _ in words for weight in next(weights)]
            if kind == "gaps":
                own = [gap for _ in words for gap in next(gaps)]
                columns = [sum(own[: n + 1]) + n for n in range(keep)]
            if kind == "mask":
                columns = [column for column, bit in enumerate(next(masks)) if bit]
            return list(zip(columns, kept, strict=False))

        return row

    def rows(self, layer):
        """For each sweep, {(unit, sum): (bias, {side: (scale, [(column, weight), ...])})}"""
        found, engines = [{} for _ in sums_of(layer)], layer["engines"]
        for engine in range(engines):
            sides = {side: self._side(layer, engine, side) for side in "xh"}
            entries = iter(self.memory(layer, f"b_q{engine}", 1, self.bits + 2 * SCALE_BITS))
            for rows, (units, sums) in zip(found, sums_of(layer), strict=True):
                for unit in range(engine, math.ceil(units / engines) * engines, engines):
                    for number, parts in enumerate(sums):
                        (entry,) = next(entries)
                        scales = {"x": entry >> self.bits, "h": entry >> (self.bits + SCALE_BITS)}
                        stored = {
                            side: (signed(scales[side], SCALE_BITS), sides[side](keep))
                            for side, (_, keep) in parts.items()
                        }
                        rows[unit, number] = signed(entry, self.bits), stored
            assert next(entries, None) is None
        return found

    def z(self, row, vectors, shifts):
        total, stored = row
        for side, (scale, kept) in stored.items():
            exact = sum(weight * vectors[side][column] for column, weight in kept)
            total += nearest(exact * scale, shifts[side])
        self.overflows += total != clamp(total, self.bits)
        return clamp(total, self.bits)

    def narrow(self, words, frac, name):
        bits = self.manifest["activation_bits"]
        return [clamp(nearest(word, frac[f"wide_{name}"] - frac[name]), bits) for word in words]

    def lstm_step(self, layer, sums, tables, h, c):
        frac = {"g": layer["frac"]["gate"], "a": layer["frac"]["gate"]} | layer["frac"]
        limit, projects = layer["cell"].get("cell_clip"), kind_of(layer) == "projected_lstm"
        limit = math.inf if limit is None else clamp(round(limit * 2 ** frac["c"]), self.bits)
        wide, new_c, own = [], [], frac["wide_m" if projects else "wide_h"]
        for (z_f, z_i, z_g, z_o), before in zip(sums(0, h), c, strict=True):
            f, i, o = map(tables["sigmoid"], (z_f, z_i, z_o))
            kept = self.mul(f, max(-limit, min(limit, before)), frac["gate"])
            admitted = self.mul(i, tables["tanh_z"](z_g), frac["gate"] + frac["g"] - frac["c"])
            new_c.append(self.fit(kept + admitted))
            wide.append(self.mul(o, tables["tanh_c"](new_c[-1]), frac["gate"] + frac["a"] - own))
        if projects:
            shift = frac["m"] + frac["wp"] - frac["wide_h"]
            wide = [z for (z,) in sums(1, self.narrow(wide, frac, "m"), shift)]
        return self.narrow(wide, frac, "h"), new_c

    def gru_step(self, layer, sums, tables, h, c):
        frac, first, sigmoid = layer["frac"], sums(0, h), tables["sigmoid"]
        u, r = ([sigmoid(z[n]) for z in first] for n in range(2))
        if kind_of(layer) == "gru":
            pairs = zip(first, r, strict=True)
            z_n = [self.fit(z[2] + self.mul(gate, z[3], frac["gate"])) for z, gate in pairs]
        else:
            wide = [self.mul(*pair, frac["gate"]) for pair in zip(r, c, strict=True)]
            z_n = [z for (z,) in sums(1, self.narrow(wide, frac, "h"))]
        shift, new = frac["gate"] + frac.get("g", frac["gate"]) - frac["wide_h"], []
        for gate, z, before in zip(u, z_n, c, strict=True):
            admitted = self.mul(self.fit(2 ** frac["gate"] - gate), tables["tanh_z"](z), shift)
            new.append(self.fit(self.mul(gate, before, frac["gate"]) + admitted))
        return self.narrow(new, frac, "h"), new

    def sweep(self, layer, number, rows, vectors, shift_h):
        frac, (units, sums) = layer["frac"], sums_of(layer)[number]
        shifts = {side: frac[side] + frac[f"w{side}"] - frac["z"] for side in "xh"}
        shifts |= {} if shift_h is None else {"h": shift_h}
        return [
            [self.z(rows[unit, n], vectors, shifts) for n in range(len(sums))]
            for unit in range(units)
        ]


def reference_of(folder):
    manifest = json.loads(Path(folder, "manifest.json").read_text())
    return (ExactReference if manifest.get("datapath") == "exact" else Reference)(folder)
