"""The specification in plain Python integers. It shares no code with brds, not even for files."""

import json
import math
import random
from pathlib import Path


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
        """{(unit, gate): (bias, {side: [(column, weight), ...]})}"""
        passes = max(math.ceil(layer[f"keep_{s}"] / layer[f"lanes_{s}"]) for s in "xh")
        engines, rows = layer["engines"], {}
        for engine in range(engines):
            biases = self.memory(layer, f"b_q{engine}")
            assert len(biases) == 4 * math.ceil(layer["hidden_size"] / engines)
            for side in "xh":
                lanes = layer[f"lanes_{side}"]
                weights = self.memory(layer, f"w{side}_q{engine}", lanes)
                gaps = self.memory(layer, f"ad{side}_q{engine}", lanes, layer[f"gap_bits_{side}"])
                assert len(weights) == len(gaps) == len(biases) * passes
                for local, unit in enumerate(range(engine, layer["hidden_size"], engines)):
                    for gate in range(4):
                        column, stored = -1, []
                        for n in range(layer[f"keep_{side}"]):
                            address = (local * passes + n // lanes) * 4 + gate
                            column += gaps[address][n % lanes] + 1
                            stored.append((column, weights[address][n % lanes]))
                        row = rows.setdefault((unit, gate), (biases[local * 4 + gate][0], {}))
                        row[1][side] = stored
        return passes, rows

    def preactivation(self, layer, passes, row, vectors):
        (bias, stored), frac, total = row, layer["frac"], 0
        for p in range(passes):
            level = []
            for side in "xh":
                lanes, shift = layer[f"lanes_{side}"], frac[side] + frac[f"w{side}"] - frac["z"]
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

    def run_layer(self, layer, inputs):
        """One sequence. Returns h, c and z after each step."""
        frac, size = layer["frac"], layer["hidden_size"]
        passes, rows = self.rows(layer)
        sigmoid, tanh_z = (self.table(layer, name, frac["z"]) for name in ("sigmoid", "tanh_z"))
        tanh_c = self.table(layer, "tanh_c", frac["c"])
        h, c, history = [0] * size, [0] * size, []
        for x in inputs:
            vectors, h, c = {"x": x, "h": h}, [0] * size, list(c)
            z = [
                [self.preactivation(layer, passes, rows[u, gate], vectors) for u in range(size)]
                for gate in range(4)
            ]
            for u in range(size):
                f, i, g, o = sigmoid(z[0][u]), sigmoid(z[1][u]), tanh_z(z[2][u]), sigmoid(z[3][u])
                kept = self.mul(f, c[u], frac["gate"])
                c[u] = self.fit(kept + self.mul(i, g, 2 * frac["gate"] - frac["c"]))
                h[u] = self.mul(o, tanh_c(c[u]), 2 * frac["gate"] - frac["h"])
            history.append((h, c, [word for gate in z for word in gate]))
        return [list(part) for part in zip(*history, strict=True)]

    def run(self, inputs):
        for layer in self.manifest["layers"]:
            inputs, c, _ = self.run_layer(layer, inputs)
        return inputs, c


def write_random_bundle(
    folder, seed, bits, rounding="floor", overflow="saturate", loud=True, most_engines=4
):
    """Any shape and lanes. A loud bundle is full of extreme words; a quiet one never overflows."""
    rng, half = random.Random(seed), 2 ** (bits - 1)

    def word():
        if not loud:
            return rng.randint(-half // 4, half // 4)
        return rng.choice([-half, half - 1, 0, *(rng.randrange(-half, half) for _ in range(9))])

    def write(path, rows, width):
        path.parent.mkdir(parents=True, exist_ok=True)
        digits = math.ceil(len(rows[0]) * width / 4)
        packed = [sum(v % 2**width << (n * width) for n, v in enumerate(row)) for row in rows]
        path.write_text("".join(f"{value:0{digits}x}\n" for value in packed))

    layers, width, frac_x = [], rng.randint(1, 11), rng.randint(-2, bits + 2) if loud else bits - 1
    for index in range(rng.randint(1, 2)):
        size, engines = rng.randint(2, 9), rng.randint(1, most_engines)
        frac = {"x": frac_x, "gate": bits - 1, "z": bits - 4, "c": bits - 1, "h": bits - 1}
        if loud:
            frac |= {name: rng.randint(max(0, bits - 6), bits + 1) for name in ("z", "c", "h")}
        layer = {"name": f"layer{index}", "input_size": width, "hidden_size": size, "frac": frac}
        layer |= {"engines": engines, "tables": {}}
        for side, columns in (("x", width), ("h", size)):
            shift = (
                rng.choice([0, bits - 2, bits - 1, bits, bits, 2 * bits + 1]) if loud else bits + 2
            )
            frac[f"w{side}"] = shift + frac["z"] - frac[side]
            layer[f"keep_{side}"] = rng.randint(1, columns)
            layer[f"lanes_{side}"] = rng.randint(1, layer[f"keep_{side}"] + 1)
        passes = max(math.ceil(layer[f"keep_{s}"] / layer[f"lanes_{s}"]) for s in "xh")
        place, units = Path(folder, layer["name"]), math.ceil(size / engines)
        for side, columns in (("x", width), ("h", size)):
            lanes, layer[f"gap_bits_{side}"] = layer[f"lanes_{side}"], columns.bit_length()
            for engine in range(engines):
                weights, gaps = ([[0] * lanes for _ in range(units * passes * 4)] for _ in "wg")
                for row in range(4 * len(range(engine, size, engines))):
                    kept = sorted(rng.sample(range(columns), layer[f"keep_{side}"]))
                    for n, (before, column) in enumerate(zip([-1, *kept], kept, strict=False)):
                        address = (row // 4 * passes + n // lanes) * 4 + row % 4
                        weights[address][n % lanes] = word()
                        gaps[address][n % lanes] = column - before - 1
                write(place / f"w{side}_q{engine}.mem", weights, bits)
                write(place / f"ad{side}_q{engine}.mem", gaps, layer[f"gap_bits_{side}"])
        for engine in range(engines):
            real = 4 * len(range(engine, size, engines))
            write(
                place / f"b_q{engine}.mem", [[word() * (n < real)] for n in range(4 * units)], bits
            )
        for name in ("sigmoid", "tanh_z", "tanh_c"):
            segments = 2 ** rng.randint(1, 6)
            widest = bits if loud else max(0, bits - 3 - segments.bit_length())
            layer["tables"][name] = {"segments": segments, "shift": rng.randint(0, widest)}
            write(place / f"{name}.mem", [[word(), word()] for _ in range(segments)], bits)
        layers.append(layer)
        width, frac_x = size, frac["h"]
    manifest = {"format": 1, "bits": bits, "rounding": rounding, "overflow": overflow}
    Path(folder, "manifest.json").write_text(json.dumps(manifest | {"layers": layers}))
    return [[[word() for _ in range(layers[0]["input_size"])] for _ in range(3)] for _ in range(6)]
