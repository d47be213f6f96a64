"""What every layout of the Gate module shares: a sweep's lanes, and the adders after them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from brds.hw.arithmetic.fixed_point import Arithmetic, Fitted
from brds.hw.design import memories
from brds.hw.design.accelerator import Layer
from brds.hw.design.outline import outline_of

# Words by name, as ([pass, [lane,]] row or unit, batch).
Signals = dict[str, Fitted]

_MOST_UNROLLED = 96  # Products of a row in one fused loop.


class Gate(NamedTuple):
    """`ahead` works on some steps of x at once. `signals` takes a step of that, and h."""

    signals: Callable[[Any, Int32[Array, "H batch"]], Signals]
    ahead: Callable[[Int32[Array, "time X batch"]], Any] = lambda x: x


class MultArray(NamedTuple):
    weights: Int32[Array, "pass row lane"]
    columns: Int32[Array, "pass row lane"]
    arithmetic: Arithmetic
    shift: int
    always_fits: bool

    @property
    def lanes(self) -> int:
        return self.weights.shape[2]

    def multiply(self, weights: Array, operands: Array) -> Fitted:
        if self.always_fits:
            return plain(self.arithmetic.drop(weights * operands, self.shift))
        return self.arithmetic.mul(weights, operands, self.shift)


class Sweep(NamedTuple):
    x: MultArray
    h: MultArray
    bias: Int32[Array, "row 1"]


def plain(word: Array) -> Fitted:
    return Fitted(word, jnp.zeros(word.shape, bool))


def _shift(layer: Layer, sweep: int, side: str) -> int:
    formats = ("x", "wx", "z") if side == "x" else outline_of(layer.cell).sweep_formats(sweep)
    return layer.frac.shift(*formats)


def fitting_sides(arithmetic: Arithmetic, layers: Sequence[Layer]) -> str:
    """Those of "xh" on which no operand can make a product overflow, so that it needs no clamp."""
    is_traced = any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arithmetic, layers))
    )
    if arithmetic.is_wide or is_traced:
        return ""

    def fits(layer: Layer, side: str) -> bool:
        weights = getattr(layer, f"w{side}")
        largest = max(int(weights.max()), -int(weights.min())) << (int(arithmetic.bits) - 1)
        shift = min(_shift(layer, n, side) for n in range(len(layer.geometry.sweeps)))
        return largest >> int(shift) < arithmetic.highest  # Rounding adds at most 1.

    return "".join(side for side in "xh" if all(fits(layer, side) for layer in layers))


def decode(arithmetic: Arithmetic, layer: Layer, sweep: int, fitting: str) -> Sweep:
    geometry, shape = layer.geometry, layer.geometry.sweeps[sweep]

    def array(side: str) -> MultArray:
        weights, gaps = (
            memories.unpack(getattr(layer, kind + side), geometry)[sweep] for kind in ("w", "ad")
        )
        # Unused lanes can count past the row's end. Their weight is 0, so any operand will do.
        columns = jnp.minimum(memories.to_columns(gaps), shape.widths[side] - 1)
        by_pass = (-1, shape.passes, geometry.lanes(side))
        weights, columns = (part.reshape(by_pass).swapaxes(0, 1) for part in (weights, columns))
        return MultArray(weights, columns, arithmetic, _shift(layer, sweep, side), side in fitting)

    return Sweep(array("x"), array("h"), memories.unpack(layer.b, geometry, biases=True)[sweep])


def fetch(vector: Int32[Array, "width batch"], columns: Array) -> Array:
    return vector.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


def adders(arithmetic: Arithmetic, level: list[Array]) -> list[Array]:
    """The tree's next level."""
    groups = [level[n : n + 3] for n in range(0, len(level), 3)]
    return [arithmetic.add(*group).word if group[1:] else group[0] for group in groups]


def tree(arithmetic: Arithmetic, level: list[Array]) -> Array:
    while len(level) > 1:
        level = adders(arithmetic, level)
    return level[0]


def accumulate(
    arithmetic: Arithmetic,
    summed: Callable[[Any], Array],
    passes: Any,
    shape: tuple[int, ...],
    lanes: int,
) -> Array:
    """The accumulator's word once it has added what `summed` makes of each of `passes`."""
    return lax.scan(
        lambda total, one: (arithmetic.add(total, summed(one)).word, None),
        jnp.zeros(shape, jnp.int32),
        passes,
        unroll=max(1, _MOST_UNROLLED // lanes),
    )[0]
