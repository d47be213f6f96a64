"""Each kind of cell, defined once: its sums of products, and the equations that join them.

The equations run on any `Units`: floats, the emulator's words, or names and formats alone.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

# The tables, by what they hold in the paper's cell: the gates', the candidate's and c's function.
GATE, CANDIDATE, OUTPUT = "sigmoid", "tanh_z", "tanh_c"


class Units(Protocol):
    """Each result is given the name of its signal, and a product that of its format."""

    def sums(self, sweep: int, operand: Any) -> Sequence[Any]: ...
    def activate(self, name: str, table: str, value: Any) -> Any: ...
    def mul(self, name: str, a: Any, b: Any, format: str) -> Any: ...
    def add(self, name: str, a: Any, b: Any) -> Any: ...
    def one_minus(self, name: str, gate: Any) -> Any: ...

    def carried(self, c: Any) -> Any:
        """The last step's c, within the cell's limit if it has one."""


class Sum(NamedTuple):
    """A word for each unit, from a block of W_x's rows, a block of the sweep's matrix, or both."""

    name: str
    x: int | None
    h: int | None


class Sweep(NamedTuple):
    """Sums that need all of one vector. Each has a block of the bias, unless the sweep projects."""

    sums: tuple[Sum, ...]
    operand: str = "h_before"
    projects: bool = False  # Its matrix is W_p, and not W_h.


class Kind(NamedTuple):
    label: str
    gates: str  # The blocks of W_x's and W_h's rows.
    sweeps: tuple[Sweep, ...]
    step: Callable[[Units, Any, Any], tuple[Any, Any]]  # From h and c to the next.
    has_c: bool  # If not, c is a copy of h.

    @property
    def biased(self) -> list[Sum]:
        return [part for sweep in self.sweeps if not sweep.projects for part in sweep.sums]

    @property
    def projects(self) -> bool:
        return self.sweeps[-1].projects


def _lstm(units: Units, h: Any, c: Any, output: str = "h") -> tuple[Any, Any]:
    f, i, g, o = (
        units.activate(gate, CANDIDATE if gate == "g" else GATE, z)
        for gate, z in zip("figo", units.sums(0, h), strict=True)
    )
    kept = units.mul("f_times_c", f, units.carried(c), "c")
    c = units.add("c", kept, units.mul("i_times_g", i, g, "c"))
    return units.mul(output, o, units.activate("tanh_c", OUTPUT, c), output), c


def _projected_lstm(units: Units, h: Any, c: Any) -> tuple[Any, Any]:
    m, c = _lstm(units, h, c, "m")
    return units.sums(1, m)[0], c


def _blend(units: Units, u: Any, z_n: Any, h: Any) -> tuple[Any, Any]:
    n = units.activate("n", CANDIDATE, z_n)
    admitted = units.mul("v_times_n", units.one_minus("v", u), n, "h")
    h = units.add("h", units.mul("u_times_h", u, h, "h"), admitted)
    return h, h


def _gru(units: Units, h: Any, _: Any) -> tuple[Any, Any]:
    z_u, z_r, z_nx, z_nh = units.sums(0, h)
    u, r = units.activate("u", GATE, z_u), units.activate("r", GATE, z_r)
    return _blend(units, u, units.add("z_n", z_nx, units.mul("r_times_z", r, z_nh, "z")), h)


def _gru_reset_before(units: Units, h: Any, _: Any) -> tuple[Any, Any]:
    z_u, z_r = units.sums(0, h)
    u, r = units.activate("u", GATE, z_u), units.activate("r", GATE, z_r)
    return _blend(units, u, units.sums(1, units.mul("m", r, h, "h"))[0], h)


_FIGO = Sweep(tuple(Sum(f"z_{gate}", n, n) for n, gate in enumerate("figo")))
_U, _R = Sum("z_u", 0, 0), Sum("z_r", 1, 1)

# The RTL knows each by its place here.
KINDS = {
    "lstm": Kind("LSTM", "figo", (_FIGO,), _lstm, has_c=True),
    "projected_lstm": Kind(
        "projected LSTM",
        "figo",
        (_FIGO, Sweep((Sum("h", None, 0),), "m", projects=True)),
        _projected_lstm,
        has_c=True,
    ),
    "gru": Kind(
        "GRU",
        "urn",
        (Sweep((_U, _R, Sum("z_nx", 2, None), Sum("z_nh", None, 2))),),
        _gru,
        has_c=False,
    ),
    "gru_reset_before": Kind(
        "reset-before GRU",
        "urn",
        (Sweep((_U, _R)), Sweep((Sum("z_n", 2, 2),), "m")),
        _gru_reset_before,
        has_c=False,
    ),
}
