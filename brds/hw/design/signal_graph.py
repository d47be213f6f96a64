"""A cell's equations run on names alone: its signals, their formats, and the tables it needs."""

import functools
from typing import NamedTuple

from brds.hw.design import narrowing
from brds.nn.cells import Cell
from brds.nn.kinds import CANDIDATE, GATE, OUTPUT

TABLES = GATE, CANDIDATE, OUTPUT
SWEEP_PREFIXES = "", "second_"  # Of the names of a sweep's own signals.
USUAL_FORMATS = "x", "h", "wx", "wh", "z", "gate", "c"
SLOTS = 4  # The rows that an engine works on in turn.


class Named(NamedTuple):
    """A signal's name, and the name of its number format."""

    name: str
    format: str | None  # None for what is not a number, such as a segment.


class TableUse(NamedTuple):
    """The formats that one activation table reads and writes, and the signals it makes."""

    source: str  # The format of its inputs.
    result: str
    signals: dict[str, str]  # Each output's input.


class SignalGraph:
    """The signals, tables and products of a cell, in the order that they are computed.

    It is a `kinds.Ops` that records each operation, and computes nothing.
    """

    def __init__(self, cell: Cell, is_exact: bool) -> None:
        self._cell, self._is_exact = cell, is_exact
        self.order: list[Named | int] = []  # Signals, and the numbers of the sweeps among them.
        self.tables: dict[str, TableUse] = {}
        self.products: list[tuple[str, str, str]] = []  # The formats of a, b and the result.
        state = Named("h_before", "h"), Named("c_before", "c")
        if is_exact:
            narrowing.step(cell.definition, self, *state)
        else:
            cell.definition.step(self, *state)

    def _signal(self, name: str, format: str | None) -> Named:
        self.order.append(Named(name, format))
        return Named(name, format)

    def sweep_formats(self, sweep: int, side: str = "h") -> tuple[str, str, str]:
        """Returns the formats of a side's operand, of its weights and of the sums."""
        if side == "x":
            return "x", "wx", "z"
        if not self._cell.definition.sweeps[sweep].projects:
            return "h", "wh", "z"
        return "m", "wp", self.widened("h")

    def widened(self, name: str) -> str:
        """Returns the name that a signal or a format has before any narrowing."""
        return narrowing.WIDE.get(name, name) if self._is_exact else name

    def sums(self, sweep: int, operand: Named) -> list[Named]:
        """Records a sweep, and returns its sums."""
        sums, format = self._cell.definition.sweeps[sweep].sums, self.sweep_formats(sweep)[2]
        self.order.append(sweep)
        if len(sums) == 1 and not self._is_exact:
            self.order += [Named(f"pair_{n}", format) for n in range(2)]
        made = Named if len(sums) == SLOTS else self._signal
        return [made(self.widened(part.name), format) for part in sums]

    def activate(self, name: str, table: str, value: Named) -> Named:
        """Records a table's clamped input, its segment and its output."""
        own = {GATE: "gate", CANDIDATE: "g", OUTPUT: "a"}[table]
        result = "gate" if self._cell.is_bounded else own
        use = self.tables.setdefault(table, TableUse(str(value.format), result, {}))
        use.signals[name] = value.name
        self._signal(f"{name}_input", value.format)
        self._signal(f"{name}_segment", None)
        return self._signal(name, result)

    def mul(self, name: str, a: Named, b: Named, format: str) -> Named:
        """Records a product and its three formats."""
        self.products.append((str(a.format), str(b.format), format))
        return self._signal(name, format)

    def add(self, name: str, a: Named, b: Named) -> Named:
        """Records a sum, which has the format of its terms."""
        return self._signal(name, a.format)

    def one_minus(self, name: str, gate: Named) -> Named:
        """Records 1 - gate."""
        return self._signal(name, gate.format)

    def narrow(self, name: str, value: Named) -> Named:
        """Records the narrowing of a wide h or m."""
        return self._signal(name, narrowing.NARROW[str(value.format)])

    def carried(self, c: Named) -> Named:
        """Returns c as it is, since clipping makes no new signal."""
        return c

    @property
    def shifts(self) -> list[tuple[str, str, str]]:
        """The formats of every product, those of the Mult Arrays first."""
        sweeps = map(self.sweep_formats, range(len(self._cell.definition.sweeps)))
        return [("x", "wx", "z"), *sweeps, *self.products]

    @property
    def formats(self) -> list[str]:
        """The names of all the number formats that the cell has."""
        used = (name for formats in self.shifts for name in formats)
        return list(dict.fromkeys([*USUAL_FORMATS, *used]))

    @property
    def multipliers(self) -> int:
        """The number of multipliers in one engine's Function module."""
        return len(self.tables) + len(self.products)


@functools.cache
def graph_of(cell: Cell, is_exact: bool = False) -> SignalGraph:
    """Returns a cell's signal graph, which is built only once."""
    return SignalGraph(cell, is_exact)
