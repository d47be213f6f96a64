"""The specification in plain Python integers. It shares no code with brds, not even for files."""

import itertools
import json
import math
from pathlib import Path

KINDS = ["lstm", "projected_lstm", "gru", "gru_reset_before"]


def kind_of(layer):
    return layer.get("cell", {}).get("kind", "lstm")


def sweeps(layer):
    """For each: its units, the width that its h lanes read, each slot's weights, and its passes."""
    size, keep_x, keep_h = layer["hidden_size"], layer["keep_x"], layer["keep_h"]
    outputs, whole = layer.get("projection_size") or size, {"x": keep_x, "h": keep_h}

    def pieces(count, x, h):
        cut = [
            range(keep)[n * math.ceil(keep / count) :][: math.ceil(keep / count)]
            for n in range(count)
            for keep in (x, h)
        ]
        return [{"x": len(x), "h": len(h)} for x, h in zip(cut[::2], cut[1::2], strict=True)]

    plans = {
        "lstm": [(size, size, [whole] * 4)],
        "projected_lstm": [
            (size, outputs, [whole] * 4),
            (outputs, size, pieces(4, 0, keep_h * size // outputs)),
        ],
        "gru": [(size, size, [whole, whole, whole | {"h": 0}, whole | {"x": 0}])],
        "gru_reset_before": [
            (size, size, pieces(2, keep_x, keep_h) * 2),
            (size, size, pieces(4, keep_x, keep_h)),
        ],
    }
    return [
        (*plan, max(math.ceil(plan[2][0][side] / layer[f"lanes_{side}"]) for side in "xh"))
        for plan in plans[kind_of(layer)]
    ]


class Reference:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.manifest = json.loads((self.folder / "manifest.json").read_text())
        self.bits = self.manifest["bits"]
        self.overflows = 0

    def fit(self, value):
        half = 2 ** (self.bits - 1)
        self.overflows += not -half <= value < half
        if self.manifest["overflow"] == "wrap":
            return (value + half) % (2 * half) - half
        return max(-half, min(half - 1, value))

    def drop(self, value, shift):
        assert shift >= 0
        if self.manifest["rounding"] == "nearest" and shift:
            value += 2 ** (shift - 1)
        return value >> shift

    def mul(self, a, b, shift):
        return self.fit(self.drop(a * b, shift))

    def memory(self, layer, name, lanes=1, bits=None):
        """Words if `bits` is None; otherwise unsigned gaps of that width."""
        width = bits or self.bits
        rows = []
        for line in (self.folder / layer["name"] / f"{name}.mem").read_text().splitlines():
            assert len(line) == math.ceil(lanes * width / 4)
            row = [int(line, 16) >> (lane * width) & (2**width - 1) for lane in range(lanes)]
            rows.append(row if bits else [v - 2**width * (v >> (width - 1)) for v in row])
        return rows

    def rows(self, layer):
        """For each sweep, its passes and {(unit, slot): (bias, {side: [(column, weight), ...]})}"""
        engines, found, first, first_bias = layer["engines"], [], 0, 0
        for units, _, slots, passes in sweeps(layer):
            rows = {}
            for engine in range(engines):
                biases = self.memory(layer, f"b_q{engine}")[first_bias:]
                for side in "xh":
                    lanes, gap_bits = layer[f"lanes_{side}"], layer[f"gap_bits_{side}"]
                    weights = self.memory(layer, f"w{side}_q{engine}", lanes)[first:]
                    gaps = self.memory(layer, f"ad{side}_q{engine}", lanes, gap_bits)[first:]
                    for local, unit in enumerate(range(engine, units, engines)):
                        for slot in range(4):
                            column, stored = -1, []
                            for n in range(slots[slot][side]):
                                address = (local * passes + n // lanes) * 4 + slot
                                column += gaps[address][n % lanes] + 1
                                stored.append((column, weights[address][n % lanes]))
                            row = rows.setdefault((unit, slot), (biases[local * 4 + slot][0], {}))
                            row[1][side] = stored
            found.append((passes, rows))
            first_bias += 4 * math.ceil(units / engines)
            first += 4 * math.ceil(units / engines) * passes
        assert len(self.memory(layer, "b_q0")) == first_bias
        assert len(self.memory(layer, "wh_q0", layer["lanes_h"])) == first
        return found

    def preactivation(self, layer, passes, row, vectors, shift_h=None):
        (bias, stored), frac, total = row, layer["frac"], 0
        for p in range(passes):
            level = []
            for side in "xh":
                lanes, shift = layer[f"lanes_{side}"], frac[side] + frac[f"w{side}"] - frac["z"]
                shift = shift_h if side == "h" and shift_h is not None else shift
                part = stored[side][p * lanes : (p + 1) * lanes]
                level += [self.mul(weight, vectors[side][column], shift) for column, weight in part]
                level += [0] * (lanes - len(part))
            while len(level) > 1:
                level = [self.fit(sum(level[n : n + 3])) for n in range(0, len(level), 3)]
            total = self.fit(total + level[0])
        return self.fit(total + bias)

    def table(self, layer, name, frac):
        half, shift = layer["tables"][name]["segments"] // 2, layer["tables"][name]["shift"]
        entries = self.memory(layer, name, lanes=2)

        def activate(word):
            v = max(-half * 2**shift, min(half * 2**shift - 1, word))
            b, a = entries[(v >> shift) + half]
            return self.fit(self.drop(a * v, frac) + b)

        return activate

    def lstm_step(self, layer, sums, tables, h, c):
        frac = {"g": layer["frac"]["gate"], "a": layer["frac"]["gate"]} | layer["frac"]
        limit = layer.get("cell", {}).get("cell_clip")
        limit = (
            math.inf
            if limit is None
            else min(round(limit * 2 ** frac["c"]), 2 ** (self.bits - 1) - 1)
        )
        m, new_c, frac_m = [], [], frac.get("m", frac["h"])
        for (z_f, z_i, z_g, z_o), before in zip(sums(0, h), c, strict=True):
            f, i, o = map(tables["sigmoid"], (z_f, z_i, z_o))
            kept = self.mul(f, max(-limit, min(limit, before)), frac["gate"])
            admitted = self.mul(i, tables["tanh_z"](z_g), frac["gate"] + frac["g"] - frac["c"])
            new_c.append(self.fit(kept + admitted))
            m.append(self.mul(o, tables["tanh_c"](new_c[-1]), frac["gate"] + frac["a"] - frac_m))
        if kind_of(layer) == "projected_lstm":
            m = list(map(self.total, sums(1, m, frac_m + frac["wp"] - frac["h"])))
        return m, new_c

    def total(self, z):
        return self.fit(self.fit(z[0] + z[1]) + self.fit(z[2] + z[3]))

    def gru_step(self, layer, sums, tables, h, _):
        frac, first, sigmoid = layer["frac"], sums(0, h), tables["sigmoid"]
        if kind_of(layer) == "gru":
            u = [sigmoid(z[0]) for z in first]
            z_n = [self.fit(z[2] + self.mul(sigmoid(z[1]), z[3], frac["gate"])) for z in first]
        else:
            u = [sigmoid(self.fit(z[0] + z[1])) for z in first]
            r = [sigmoid(self.fit(z[2] + z[3])) for z in first]
            m = [self.mul(*pair, frac["gate"]) for pair in zip(r, h, strict=True)]
            z_n = list(map(self.total, sums(1, m)))
        shift, new = frac["gate"] + frac.get("g", frac["gate"]) - frac["h"], []
        for gate, z, before in zip(u, z_n, h, strict=True):
            admitted = self.mul(self.fit(2 ** frac["gate"] - gate), tables["tanh_z"](z), shift)
            new.append(self.fit(self.mul(gate, before, frac["gate"]) + admitted))
        return new, new

    def sweep(self, layer, _, rows, vectors, shift_h):
        passes, own = rows
        return [
            [self.preactivation(layer, passes, own[unit, n], vectors, shift_h) for n in range(4)]
            for unit in range(len(own) // 4)
        ]

    def run_layer(self, layer, inputs):
        """One sequence, in the order given. Returns each step's h, c and first sweep's z."""
        frac, size, rows = layer["frac"], layer["hidden_size"], self.rows(layer)
        tables = {
            name: self.table(layer, name, frac["c" if name == "tanh_c" else "z"])
            for name in layer["tables"]
        }
        start = self.memory(layer, "start", 2) if layer.get("has_start") else [[0, 0]] * size
        h, c = map(list, zip(*start, strict=True))
        step, history = self.gru_step if "gru" in kind_of(layer) else self.lstm_step, []
        for x in inputs:
            found = []

            def sums(sweep, operand, shift=None, x=x, found=found):
                found.append(self.sweep(layer, sweep, rows[sweep], {"x": x, "h": operand}, shift))
                return found[-1]

            h, c = step(layer, sums, tables, h, c)
            history.append((h, c, list(itertools.chain(*zip(*found[0], strict=True)))))
        return [list(part) for part in zip(*history, strict=True)]

    def run_stage(self, number, stage, v, frac, x):
        if stage["kind"] == "relu":
            return [max(0, word) for word in v]
        if stage["kind"] == "table":
            name = f"stage{number}"
            return list(map(self.table({"name": "head", "tables": {name: stage}}, name, frac), v))
        if stage["kind"] == "skip":
            shifts = frac - stage["frac"], self.manifest["layers"][0]["frac"]["x"] - stage["frac"]
            return [self.fit(sum(map(self.drop, pair, shifts))) for pair in zip(v, x, strict=False)]
        lanes, results = stage["lanes"], []
        memory = self.memory({"name": "head"}, f"stage{number}", lanes)
        for output in range(stage["outputs"]):
            first, total = output // lanes * (len(v) + 1), 0
            *weights, bias = (word[output % lanes] for word in memory[first : first + len(v) + 1])
            for weight, word in zip(weights, v, strict=True):
                total = self.fit(
                    total + self.mul(weight, word, frac + stage["frac_w"] - stage["frac"])
                )
            results.append(self.fit(total + bias))
        return results

    def outputs(self, inputs):
        """What the output stream carries for one sequence, row by row."""
        h, head, top = self.run(inputs)[0], self.manifest.get("head"), self.manifest["layers"][-1]
        if head is None:
            return h
        if head["gives"] == "last":
            is_backward = top.get("cell", {}).get("direction") == "backward"
            edge = len(h[0]) - is_backward * (top.get("projection_size") or top["hidden_size"])
            h = [h[-1][:edge] + h[0][edge:]]
        rows = []
        for v, x in zip(h, inputs, strict=False):
            frac = top["frac"]["h"]
            for number, stage in enumerate(head["stages"]):
                v, frac = self.run_stage(number, stage, v, frac, x), stage["frac"]
            rows.append(v)
        if head["gives"] == "mean":
            return [[sum(column) // len(rows) for column in zip(*rows, strict=True)]]
        return rows

    def run(self, inputs):
        halves = []
        for layer in self.manifest["layers"]:
            cell = {"direction": "forward", "paired": False} | layer.get("cell", {})
            read = 1 if cell["direction"] == "forward" else -1
            given = -1 if cell["direction"] == "backward" else 1
            halves.append([part[::given] for part in self.run_layer(layer, inputs[::read])[:2]])
            if len(halves) > cell["paired"]:
                inputs, c = (
                    [list(itertools.chain(*step)) for step in zip(*part, strict=True)]
                    for part in zip(*halves, strict=True)
                )
                halves = []
        return inputs, c
