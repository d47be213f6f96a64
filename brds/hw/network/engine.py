"""An engine's program and sizes: all that synthesis fixes, and from which its cycles follow."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.memory import ceil_div, index_bits
from brds.hw.network.instructions import SIGNED_FIELDS, Instruction, Operation
from brds.hw.network.quantised import Modes

# The cycles that an instruction takes beside its results, and that a step takes beside those.
_FILLING = {Operation.TABLE: 17, Operation.MATRIX: 23}
_USUAL_FILLING, _FITTING_PRODUCTS, _BETWEEN_STEPS = 12, 2, 9
# These hold any value, so that retrained weights can be loaded into the same circuit.
_FIXED_FIELD_BITS = {"shift": 6, "segment_shift": 5}
_DEEP = 4096
MEMORIES = "program", "weights", "scales", "constants", "tables"  # In the loader's order.


class Layout(NamedTuple):
    """How a matrix is stored: a lane has its rows' fields end to end, a gap below each weight."""

    rows: int
    width: int
    keep: int
    gap_bits: int
    weight_bits: int

    @property
    def field_bits(self) -> int:
        """The bits of a weight and its gap."""
        return self.gap_bits + self.weight_bits

    def lane_bits(self, lanes: int) -> int:
        """Returns the bits that each lane has of it."""
        return ceil_div(self.rows, lanes) * self.keep * self.field_bits

    def cycles(self, lanes: int) -> int:
        """Returns the cycles of one product. Its rows' sums leave the lanes one a cycle."""
        before_the_last, last = divmod(self.rows - 1, lanes)
        return before_the_last * max(self.keep, lanes) + self.keep + last + 1


class Listed(NamedTuple):
    """An instruction, of which a matrix's fields are yet to be set."""

    instruction: Instruction
    owner: str  # The block.
    matrix: str | None
    times: int  # That it runs in a step which is not a sequence's first.


def _bits_for(values: list[int], is_signed: bool) -> int:
    return max(1, *(max(value, ~value).bit_length() + is_signed for value in values))


def _spare_depth(depth: int) -> int:
    """Returns the unused addresses that round a deep memory up to a power of two, if it is near.

    Each RAM block can then hold a few bits of every address. Otherwise a word is chosen from among
    many blocks, and that is the engine's slowest path.
    """
    whole = 1 << index_bits(depth)
    return whole - depth if depth > max(_DEEP, 0.75 * whole) else 0


@dataclasses.dataclass(frozen=True, eq=False)
class Engine:
    """A design without the contents of its memories. Replace `layouts` to price other weights."""

    listing: tuple[Listed, ...]
    layouts: Mapping[str, Layout]  # In the order in which they are stored.
    lanes: int
    bits: int
    activation_bits: int
    segments: int
    modes: Modes
    feeds_another: bool
    inputs: int
    outputs: int
    input_at: int
    values: int
    constants: Counter[str]  # These two count what each block has.
    tables: Counter[str]

    @property
    def word_bits(self) -> int:
        """The bits that a lane has at each address of the weights' memory."""
        return 16 if all(own.field_bits <= 16 for own in self.layouts.values()) else 32

    def words_of(self, matrix: str) -> int:
        """Returns how many of those addresses a matrix takes."""
        return ceil_div(self.layouts[matrix].lane_bits(self.lanes), self.word_bits)

    @functools.cached_property
    def instructions(self) -> list[Instruction]:
        """The program."""
        fields, first = dict[str | None, dict[str, int]](), 0
        for name, (_, _, keep, gap_bits, weight_bits) in self.layouts.items():
            fields[name] = {"constant": first, "keep": keep}
            fields[name] |= {"gap_bits": gap_bits, "weight_bits": weight_bits}
            first += self.words_of(name)
        return [one.instruction._replace(**fields.get(one.matrix, {})) for one in self.listing]

    @functools.cached_property
    def field_bits(self) -> dict[str, int]:
        """The width of each field of an instruction. Most are the least that the program needs."""
        columns = zip(Instruction._fields, zip(*self.instructions, strict=True), strict=True)
        least = {name: _bits_for(list(own), name in SIGNED_FIELDS) for name, own in columns}
        return least | _FIXED_FIELD_BITS

    @property
    def memories(self) -> dict[str, tuple[int, int]]:
        """The width and the depth of each memory that has contents."""
        return {
            "program": (sum(self.field_bits.values()), len(self.listing)),
            "weights": (self.lanes * self.word_bits, sum(map(self.words_of, self.layouts))),
            "scales": (SCALE_BITS, sum(own.rows for own in self.layouts.values())),
            "constants": (self.bits, 1 + self.constants.total()),
            "tables": (2 * self.bits, max(1, self.segments * self.tables.total())),
        }

    @property
    def stored_bits(self) -> int:
        """The bits that those memories hold."""
        return sum(width * depth for width, depth in self.memories.values())

    def bytes_by_block(self) -> Counter[str]:
        """Returns each block's share of them."""
        bits, counted = Counter[str](), set[str | None]()
        for _, owner, matrix, _ in self.listing:
            bits[owner] += self.memories["program"][0]
            if matrix and matrix not in counted:
                bits[owner] += self.words_of(matrix) * self.lanes * self.word_bits
                bits[owner] += self.layouts[matrix].rows * SCALE_BITS
                counted.add(matrix)
        for owner in bits:
            bits[owner] += self.bits * (
                self.constants[owner] + 2 * self.segments * self.tables[owner]
            )
        return Counter({owner: ceil_div(count, 8) for owner, count in bits.items()})

    def cycles_by_block(self) -> Counter[str]:
        """Returns the cycles that each block takes in a step."""
        cycles = Counter[str]()
        for instruction, owner, matrix, times in self.listing:
            each = 1 if instruction.b_is_constant else 2  # Values are read one at a time.
            work = self.layouts[matrix].cycles(self.lanes) if matrix else each * instruction.length
            work += _FITTING_PRODUCTS if matrix and self.modes.fits_products else 0
            filling = _FILLING.get(Operation(instruction.operation), _USUAL_FILLING)
            cycles[owner] += times * (work + filling)
        return cycles

    @functools.cached_property
    def cycles_per_step(self) -> int:
        """The cycles from one step's first input to the next one's, if neither stream waits."""
        passing_on = self.outputs - 1 if self.feeds_another else 0
        return self.inputs + self.cycles_by_block().total() + passing_on + _BETWEEN_STEPS

    @functools.cached_property
    def parameters(self) -> dict[str, int]:
        """Its values in the RTL's package."""
        layouts = self.layouts.values()
        sizes = "lanes", "bits", "activation_bits", "segments", "inputs", "outputs", "input_at"
        values = {name: getattr(self, name) for name in (*sizes, "values", "word_bits")}
        values |= {name: int(is_set) for name, is_set in vars(self.modes).items()}
        values |= {f"{name}_depth": depth for name, (_, depth) in self.memories.items()}
        values |= {
            "feeds_another": int(self.feeds_another),
            "operands": max(own.width for own in layouts),
            "most_kept": max(own.keep for own in layouts),
            "most_weight_bits": max(own.weight_bits for own in layouts),
            "most_gap_bits": max(own.gap_bits for own in layouts),
            "opening": sum(not one.times for one in self.listing),
        }
        exact = values["most_weight_bits"] + self.activation_bits + values["most_kept"].bit_length()
        addressed = "values", "operands", "scales_depth", "constants_depth"
        values["sum_bits"] = self.bits if self.modes.fits_products else exact
        values["spare_depth"] = _spare_depth(values["weights_depth"])
        values["address_bits"] = index_bits(max(values[name] for name in addressed))
        return values | {f"{name}_field_bits": bits for name, bits in self.field_bits.items()}

    def with_words(self, bits: int, activation_bits: int, segments: int) -> "Engine":
        """Returns a copy with other widths and tables, to price them."""
        return dataclasses.replace(
            self, bits=bits, activation_bits=activation_bits, segments=segments
        )
