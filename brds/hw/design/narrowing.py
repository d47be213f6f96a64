"""A cell's step on the exact datapath, where x and h are narrower than the cell's own words.

The equations give a wide h, and a wide m, which are then narrowed for the Mult Arrays. A GRU
carries its wide h on as its c, so that small changes add up.
"""

from collections.abc import Sequence
from typing import Any, Protocol

from brds.nn.kinds import Kind, Ops

WIDE = {"h": "wide_h", "m": "wide_m"}  # For signals and for formats.
NARROW = {wide: narrow for narrow, wide in WIDE.items()}


class NarrowingOps(Ops, Protocol):
    """The operations of a cell, with the one that the exact datapath adds."""

    def narrow(self, name: str, value: Any) -> Any:
        """Rounds a wide h or m to the width of the activations."""


class _Widened:
    """`kinds.Ops` that make a wide h or m where the equations name an h or an m."""

    def __init__(self, ops: NarrowingOps, h: Any) -> None:
        self._ops, self._h = ops, h
        self.activate, self.one_minus, self.carried = ops.activate, ops.one_minus, ops.carried

    def sums(self, sweep: int, operand: Any) -> Sequence[Any]:
        return self._ops.sums(sweep, self._ops.narrow("m", operand) if sweep else self._h)

    def mul(self, name: str, a: Any, b: Any, format: str) -> Any:
        return self._ops.mul(WIDE.get(name, name), a, b, WIDE.get(format, format))

    def add(self, name: str, a: Any, b: Any) -> Any:
        return self._ops.add(WIDE.get(name, name), a, b)


def step(kind: Kind, ops: NarrowingOps, h: Any, c: Any) -> tuple[Any, Any]:
    """Returns the next narrow h and the next c."""
    widened: Any = _Widened(ops, h)
    wide_h, c = kind.step(widened, h if kind.has_c else c, c)
    return ops.narrow("h", wide_h), c
