"""The engine in plain Python, from docs/engine.md and a bundle's manifest and .mem files alone."""

import json

FIELDS = """operation target rectified b_is_constant shift constant segment_shift keep gap_bits
weight_bits length repeats a a_stride a_step b b_stride b_step y y_stride y_step""".split()  # noqa: SIM905
AFFINE, PRODUCT, MAXIMUM, TABLE, MATRIX = range(5)
VALUES, OPERANDS, OUTPUT = range(3)


def piece(number, first, bits):
    return number >> first & (1 << bits) - 1


def signed(number, bits):
    return number - (number >> bits - 1 << bits)


def rounded(number, shift):
    return (number + 2 ** (shift - 1)) >> shift if shift else number


def clamped(number, limit):
    return max(-limit, min(number, limit - 1))


def run_chain(folder, sequence):
    """The outputs of a whole model's bundle, for a sequence of input words."""
    entries = json.loads((folder / "manifest.json").read_text())["network"]["engines"]
    for number, entry in enumerate(entries):
        sequence = Engine(folder / f"engine{number}", entry["parameters"]).run(sequence)
    return sequence


class Engine:
    def __init__(self, folder, p):
        self.p = p
        self.memory = {
            path.stem: [int(line, 16) for line in path.read_text().split()]
            for path in folder.glob("*.mem")
        }
        self.program = list(map(self.decoded, self.memory["program"]))
        self.lanes = [
            sum(
                piece(line, lane * p["word_bits"], p["word_bits"]) << n * p["word_bits"]
                for n, line in enumerate(self.memory["weights"])
            )
            for lane in range(p["lanes"])
        ]
        self.values, self.operands = {}, {}  # Reading what was never written is an error.

    def decoded(self, line):
        fields = {}
        for name in FIELDS:
            bits = self.p[f"{name}_field_bits"]
            fields[name], line = piece(line, 0, bits), line >> bits
            if name == "constant" or name.endswith(("stride", "step")):
                fields[name] = signed(fields[name], bits)
        return fields

    def row_sum(self, f, row):
        group, lane = divmod(row, self.p["lanes"])
        bits, column, total = f["gap_bits"] + f["weight_bits"], -1, 0
        for n in range(f["keep"]):
            first = f["constant"] * self.p["word_bits"] + (group * f["keep"] + n) * bits
            field = piece(self.lanes[lane], first, bits)
            column += piece(field, 0, f["gap_bits"]) + 1
            total += signed(field >> f["gap_bits"], f["weight_bits"]) * self.operands[column]
        return total

    def exact(self, f, n, a, b):
        bits = self.p["bits"]
        addend = signed(self.memory["constants"][b], bits) if f["b_is_constant"] else self.values[b]
        if f["operation"] == MATRIX:
            scale = signed(self.memory["scales"][a], 12)
            return rounded(self.row_sum(f, n) * scale, f["shift"]) + addend
        if f["operation"] == AFFINE:
            return rounded(f["constant"] and self.values[a] * f["constant"], f["shift"]) + addend
        if f["operation"] == PRODUCT:
            return rounded(self.values[a] * addend, f["shift"])
        if f["operation"] == MAXIMUM:
            return max(self.values[a], addend)
        held = clamped(self.values[a], self.p["segments"] // 2 << f["segment_shift"])
        entry = self.memory["tables"][f["constant"] + (held >> f["segment_shift"])]
        offset, slope = (signed(piece(entry, first, bits), bits) for first in (0, bits))
        return rounded(held * slope, f["shift"]) + offset

    def step(self, x, is_first):
        self.values |= dict(enumerate(x, self.p["input_at"]))
        outputs, body = [], []
        for f in self.program[0 if is_first else self.p["opening"] :]:
            body.append(f)
            for iteration in range(f["repeats"]):
                for one in body:
                    self.execute(one, iteration, outputs)
            body = [] if f["repeats"] else body
        return outputs

    def execute(self, f, iteration, outputs):
        bits = self.p["activation_bits" if f["target"] == OPERANDS else "bits"]
        for n in range(f["length"]):
            a, b, y = (f[k] + iteration * f[f"{k}_step"] + n * f[f"{k}_stride"] for k in "aby")
            word = clamped(self.exact(f, n, a, b), 2 ** (bits - 1))
            word = max(word, 0) if f["rectified"] else word
            if f["target"] == OUTPUT:
                outputs.append(word)
            else:
                (self.operands if f["target"] == OPERANDS else self.values)[y] = word

    def run(self, sequence):
        return [self.step(x, number == 0) for number, x in enumerate(sequence)]
