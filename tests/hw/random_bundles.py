"""Random bundles, written from the specification with no code of brds."""

import json
import math
import random
from pathlib import Path

from tests.hw.exact_reference import SCALE_BITS, sums_of
from tests.hw.reference import kind_of, sweeps


def _random_cells(rng, kind):
    """One layer's entries, as the manifest's keys for each."""
    cell = {"kind": kind}
    if rng.random() < 0.5:
        cell["candidate"] = {"name": "relu"}  # The tables' outputs then have their own formats.
    if "lstm" in kind and rng.random() < 0.4:
        cell["cell_clip"] = rng.choice([0.01, 0.3, 1e9])
    way = rng.choice(["forward", "forward", "backward", "reversed", "both", "both"])
    ways = ["forward", "backward"] if way == "both" else [way]
    more = {"has_start": rng.random() < 0.4} | (
        {} if way == "forward" else {"max_steps": rng.choice([8, 9, 70])}
    )
    return [{"cell": cell | {"direction": each, "paired": way == "both"}} | more for each in ways]


class _RandomBundle:
    def __init__(self, folder, seed, bits, loud):
        self.folder, self.rng, self.bits, self.loud = folder, random.Random(seed), bits, loud
        self.narrow = bits  # Of x and h.

    def word(self, bits=None):
        rng, half = self.rng, 2 ** ((bits or self.bits) - 1)
        if not self.loud:
            return rng.randint(-half // 4, half // 4)
        return rng.choice([-half, half - 1, 0, *(rng.randrange(-half, half) for _ in range(9))])

    def write(self, layer, name, rows, width):
        path = Path(self.folder, layer["name"], f"{name}.mem")
        path.parent.mkdir(parents=True, exist_ok=True)
        digits = math.ceil(len(rows[0]) * width / 4)
        packed = [sum(v % 2**width << (n * width) for n, v in enumerate(row)) for row in rows]
        path.write_text("".join(f"{value:0{digits}x}\n" for value in packed))

    def shift(self):
        bits = self.bits
        return (
            self.rng.choice([0, bits - 2, bits - 1, bits, bits, 2 * bits + 1])
            if self.loud
            else bits + 2
        )

    def formats(self, frac_x, cell):
        rng, bits = self.rng, self.bits
        frac = {"x": frac_x, "gate": bits - 1, "z": bits - 4, "c": bits - 1, "h": bits - 1}
        if self.loud:
            frac |= {name: rng.randint(max(0, bits - 6), bits + 1) for name in ("z", "c", "h")}
        if "gru" in cell.get("kind", ""):
            frac |= {"gate": bits - 2, "c": frac["h"]}
        if "candidate" in cell:
            frac |= {name: rng.randint(bits - 3, bits) for name in "ga"}
        if cell.get("kind") == "projected_lstm":
            frac["m"] = rng.randint(bits - 3, bits)
            frac["wp"] = self.shift() + frac["h"] - frac["m"]
        return frac

    def matrices(self, layer, side):
        lanes, engines, plans = layer[f"lanes_{side}"], layer["engines"], sweeps(layer)
        widths = [layer["input_size"] if side == "x" else width for _, width, *_ in plans]
        layer[f"gap_bits_{side}"] = max(widths).bit_length()
        for engine in range(engines):
            weights, gaps = [], []
            for (units, _, slots, passes), columns in zip(plans, widths, strict=True):
                first = len(weights)
                for memory in (weights, gaps):
                    memory += [[0] * lanes for _ in range(math.ceil(units / engines) * passes * 4)]
                for row in range(4 * len(range(engine, units, engines))):
                    kept = sorted(self.rng.sample(range(columns), slots[row % 4][side]))
                    for n, (before, column) in enumerate(zip([-1, *kept], kept, strict=False)):
                        address = first + (row // 4 * passes + n // lanes) * 4 + row % 4
                        weights[address][n % lanes] = self.word()
                        gaps[address][n % lanes] = column - before - 1
            self.write(layer, f"w{side}_q{engine}", weights, self.bits)
            self.write(layer, f"ad{side}_q{engine}", gaps, layer[f"gap_bits_{side}"])

    def fill_rows(self, layer):
        rng, bits, frac, engines = self.rng, self.bits, layer["frac"], layer["engines"]
        outputs = layer.get("projection_size") or layer["hidden_size"]
        for side, columns in (("x", layer["input_size"]), ("h", outputs)):
            frac[f"w{side}"] = self.shift() + frac["z"] - frac[side]
            layer[f"keep_{side}"] = rng.randint(1, columns)
            layer[f"lanes_{side}"] = rng.randint(1, layer[f"keep_{side}"] + 1)
        for side in "xh":
            self.matrices(layer, side)
        for engine in range(engines):
            biases = [
                [self.word() * (n < 4 * len(range(engine, units, engines)))]
                for units, *_ in sweeps(layer)
                for n in range(4 * math.ceil(units / engines))
            ]
            self.write(layer, f"b_q{engine}", biases, bits)

    def fill(self, layer):
        rng, bits, outputs = (
            self.rng,
            self.bits,
            layer.get("projection_size") or layer["hidden_size"],
        )
        self.fill_rows(layer)
        for name in ("sigmoid", "tanh_z", "tanh_c")[: 2 if "gru" in kind_of(layer) else 3]:
            segments = 2 ** rng.randint(1, 6)
            widest = bits if self.loud else max(0, bits - 3 - segments.bit_length())
            layer["tables"][name] = {"segments": segments, "shift": rng.randint(0, widest)}
            self.write(layer, name, [[self.word(), self.word()] for _ in range(segments)], bits)
        if layer.get("has_start"):
            start = [
                [self.word(self.narrow) * (n < outputs), self.word()]
                for n in range(layer["hidden_size"])
            ]
            self.write(layer, "start", start, bits)
        return layer

    def head(self, kinds, gives, first, width, frac):
        rng, stages, folder = self.rng, [], {"name": "head"}
        for number, kind in enumerate(kinds):
            stage = {"kind": kind, "inputs": width, "outputs": width, "frac": frac}
            if kind == "linear":
                outputs = rng.randint(1, first["input_size"] if "skip" in kinds else 7)
                lanes, own = rng.randint(1, outputs), rng.randint(max(0, self.bits - 6), self.bits)
                stage |= {"outputs": outputs, "lanes": lanes, "frac": own}
                stage["frac_w"] = self.shift() + own - frac
                words = [
                    [self.word() * (group + lane < outputs) for lane in range(lanes)]
                    for group in range(0, outputs, lanes)
                    for _ in range(width + 1)
                ]
                self.write(folder, f"stage{number}", words, self.bits)
            elif kind == "table":
                stage |= {"function": "tanh", "segments": 2 ** rng.randint(1, 5)}
                stage["shift"] = rng.randint(0, self.bits)
                words = [[self.word(), self.word()] for _ in range(stage["segments"])]
                self.write(folder, f"stage{number}", words, self.bits)
            elif kind == "skip":
                stage["frac"] = min(frac, first["frac"]["x"]) - rng.choice([0, 0, 1, 40])
            stages.append(stage)
            width, frac = stage["outputs"], stage["frac"]
        return {"gives": gives, "left_to_host": [], "stages": stages}


class _RandomExactBundle(_RandomBundle):
    def __init__(self, folder, seed, bits, loud, narrow):
        super().__init__(folder, seed, bits, loud)
        self.narrow = narrow

    def formats(self, frac_x, cell):
        frac = super().formats(frac_x, cell)
        for name in {"h", "m"} & frac.keys():
            dropped = self.bits - self.narrow + self.rng.choice([0, 0, 1, -2] if self.loud else [0])
            frac |= {f"wide_{name}": frac[name], name: frac[name] - max(0, dropped)}
        return dict(sorted(frac.items()))

    def shift_for(self, weight_bits):
        """Mostly one with which z sometimes saturates."""
        usual = max(0, weight_bits + self.narrow + SCALE_BITS - self.bits)
        return self.rng.choice([usual, usual, max(0, usual - 2), 0, 70]) if self.loud else usual

    def side(self, layer, side, engine):
        lanes, bits, kind = (layer[f"{k}_{side}"] for k in ("lanes", "weight_bits", "addresses"))
        engines, weights, addresses = layer["engines"], [], []
        widest = layer["input_size" if side == "x" else "hidden_size"]

        def in_words(values, keep):
            padded = [*values, *[0] * (keep + lanes)]
            return [padded[n : n + lanes] for n in range(0, keep, lanes)]

        for units, sums in sums_of(layer):
            for unit in range(engine, math.ceil(units / engines) * engines, engines):
                for width, keep in (parts[side] for parts in sums if side in parts):
                    kept = sorted(self.rng.sample(range(width), keep * (unit < units)))
                    is_extreme = self.loud and self.rng.random() < 0.2
                    row = [-(2 ** (bits - 1)) if is_extreme else self.word(bits) for _ in kept]
                    weights += in_words(row, keep)
                    gaps = [b - a - 1 for a, b in zip([-1, *kept], kept, strict=False)]
                    mask = [[int(column in kept) for column in range(widest)]]
                    addresses += mask if kind == "mask" else in_words(gaps, keep)
        self.write(layer, f"w{side}_q{engine}", weights, bits)
        if kind != "none":
            self.write(layer, f"ad{side}_q{engine}", addresses, layer[f"gap_bits_{side}"] or 1)

    def fill_rows(self, layer):
        rng, frac, engines = self.rng, layer["frac"], layer["engines"]
        outputs = layer.get("projection_size") or layer["hidden_size"]
        for side, columns in (("x", layer["input_size"]), ("h", outputs)):
            bits, kind = (
                rng.choice([2, 3, 4, 4, 8, 8, 13, 16]),
                rng.choice(["none", "gaps", "mask"]),
            )
            kind = "none" if columns == 1 else kind
            keep = columns if kind == "none" else rng.randint(1, columns - 1)
            own = {"weight_bits": bits, "addresses": kind, "keep": keep, "sum_bits": 1}
            widest = max(columns, layer["hidden_size"])
            own |= {"gap_bits": widest.bit_length() * (kind == "gaps")}
            own |= {"lanes": rng.randint(1, min(keep + 1, 12 if kind == "none" else 4))}
            layer |= {f"{key}_{side}": value for key, value in own.items()}
            frac[f"w{side}"] = self.shift_for(bits) + frac["z"] - frac[side]
        if "wp" in frac:
            frac["wp"] = self.shift_for(bits) + frac["wide_h"] - frac["m"]
        for engine in range(engines):
            entries = [
                self.word() % 2**self.bits
                + (self.word(SCALE_BITS) % 2**SCALE_BITS << self.bits)
                + (self.word(SCALE_BITS) << (self.bits + SCALE_BITS))
                for units, sums in sums_of(layer)
                for _ in range(math.ceil(units / engines) * len(sums))
            ]
            self.write(layer, f"b_q{engine}", [[v] for v in entries], self.bits + 2 * SCALE_BITS)
            for side in "xh":
                self.side(layer, side, engine)
        layer.setdefault("cell", {"kind": "lstm"})


def write_random_bundle(
    folder,
    seed,
    bits,
    rounding="floor",
    overflow="saturate",
    loud=True,
    most_engines=4,
    kinds=(),
    head=(),
    gives="each",
    narrow=None,
    widest=11,
):
    """Any shape and lanes. A loud bundle is full of extreme words; a quiet one never overflows.

    With `kinds`, a layer of each, in any direction; otherwise one or two of the paper's. `head`
    has the kinds of its stages. With `narrow`, the bits of x and h, the datapath is the exact one.
    """
    made, layers = _RandomBundle(folder, seed, bits, loud), []
    made = _RandomExactBundle(folder, seed, bits, loud, narrow) if narrow else made
    rng = made.rng
    width, frac_x = rng.randint(1, widest), rng.randint(-2, bits + 2) if loud else made.narrow - 1
    for kind in kinds or [None] * rng.randint(1, 2):
        size, engines = rng.randint(2, widest - 2), rng.randint(1, most_engines)
        entries, outputs = _random_cells(rng, kind) if kind else [{}], size
        shared = {"input_size": width, "hidden_size": size}
        if kind == "projected_lstm":
            shared["projection_size"] = outputs = rng.randint(1, size)
        words = min(w for w in range(1, engines + 1) if engines % w == 0 and engines <= 4 * w)
        shared["engines"] = 4 if entries[1:] and outputs % words else engines
        frac = made.formats(frac_x, entries[0].get("cell", {}))
        for entry in entries:
            own = {"name": f"layer{len(layers)}", "frac": dict(frac), "tables": {}}
            layers.append(made.fill(entry | shared | own))
        width, frac_x = outputs * len(entries), frac["h"]
    manifest = {"format": 1 + bool(kinds), "bits": bits, "rounding": rounding, "overflow": overflow}
    if head:
        manifest |= {"format": 3, "head": made.head(head, gives, layers[0], width, frac_x)}
    if narrow:
        manifest |= {"format": 4, "datapath": "exact", "activation_bits": narrow}
    Path(folder, "manifest.json").write_text(json.dumps(manifest | {"layers": layers}))
    inputs = range(layers[0]["input_size"])
    x = [[[made.word(made.narrow) for _ in inputs] for _ in range(3)] for _ in range(6)]
    if narrow and loud:  # With a row of the most negative weights, this gives the largest sum.
        x[1] = [[-(2 ** (narrow - 1)) for _ in inputs]] * 3
    return x
