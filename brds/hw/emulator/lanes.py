"""What every layout of the Gate module shares: a sweep's lanes, and the adders after them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Int32

from brds.hw.arithmetic.fixed_point import Arithmetic, Fitted
from brds.hw.design import memories
from brds.hw.design.layer import Layer
from brds.support.xla import is_traced, materialised, namespace

# Words by name, as ([pass, [lane,]] row or unit, batch).
Signals = dict[str, Fitted]

_MOST_UNROLLED = 96  # Products of a row in one fused loop.


class Gate(NamedTuple):
    """A pytree of one layout's functions, bound to the memories as that layout reads them."""

    # Of the arithmetic, a step of what `ahead` gave or else x as (X, batch), and h as (H, batch).
    signals: Partial
    ahead: Partial | None = None  # Of the arithmetic, and x as (time, batch, X).


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MultArray:
    """The weights and columns of one side's multipliers.

    `decode` gives them as (pass, row, lane), which a layout may rearrange.
    """

    weights: Any
    columns: Any
    shift: int
    lanes: int = dataclasses.field(metadata={"static": True})
    always_fits: bool = dataclasses.field(metadata={"static": True})

    def rearranged(self, arrange: Callable[[Any], Any]) -> "MultArray":
        """Returns a copy with `arrange` applied to both the weights and the columns."""
        return dataclasses.replace(
            self, weights=arrange(self.weights), columns=arrange(self.columns)
        )

    def multiply(self, arithmetic: Arithmetic, weights: Array, operands: Array) -> Fitted:
        """Returns the rounded products, which are fitted to a word unless they always fit."""
        if self.always_fits:
            return plain(arithmetic.drop(weights * operands, self.shift))
        return arithmetic.mul(weights, operands, self.shift)


class DecodedSumGroup(NamedTuple):
    """The weights, columns and biases of one `kinds.SumGroup`, for all engines at once."""

    x: MultArray
    h: MultArray
    bias: Int32[Array, "row 1"]


def plain(word: Array) -> Fitted:
    """Returns words as a signal that has not overflowed."""
    return Fitted(word, jnp.zeros(word.shape, bool))


def fitting_sides(arithmetic: Arithmetic, layers: Sequence[Layer]) -> str:
    """Returns the sides, of "xh", on which no operand can make a product overflow."""
    if arithmetic.is_wide:
        return ""

    def fits(layer: Layer, side: str) -> bool:
        weights = getattr(layer, f"w{side}")
        largest = max(int(weights.max()), -int(weights.min())) << (int(arithmetic.bits) - 1)
        shift = min(layer.product_shift(n, side) for n in range(len(layer.geometry.sweeps)))
        return largest >> int(shift) < arithmetic.highest  # Rounding adds at most 1.

    return "".join(side for side in "xh" if all(fits(layer, side) for layer in layers))


def decode(layer: Layer, sweep: int, fitting: str) -> DecodedSumGroup:
    """Unpacks one sweep's memories. `fitting` is from `fitting_sides`."""
    geometry, shape = layer.geometry, layer.geometry.sweeps[sweep]

    def array(side: str) -> MultArray:
        weights, columns = layer.slots(sweep, side)
        # Unused lanes can count past the row's end. Their weight is 0, so any operand will do.
        columns = namespace(columns).minimum(columns, shape.widths[side] - 1)
        lanes, shift = geometry.lanes(side), layer.product_shift(sweep, side)
        by_row = MultArray(weights, columns, shift, lanes, side in fitting)
        return by_row.rearranged(lambda part: part.reshape(-1, shape.passes, lanes).swapaxes(0, 1))

    return DecodedSumGroup(
        array("x"), array("h"), memories.unpack(layer.b, geometry, biases=True)[sweep]
    )


def stored(array: Any) -> Any:
    """Keeps XLA from rearranging a traced memory again at every step."""
    return materialised(array) if is_traced(array) else array


def fetch(vector: Int32[Array, "width batch"], columns: Array) -> Array:
    """Gathers the operands at `columns`, which must lie within the vector."""
    return vector.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


def adders(arithmetic: Arithmetic, level: list[Array]) -> list[Array]:
    """Returns the next level of the tree: the sum of each three words."""
    groups = [level[n : n + 3] for n in range(0, len(level), 3)]
    return [arithmetic.add(*group).word if group[1:] else group[0] for group in groups]


def tree(arithmetic: Arithmetic, level: list[Array]) -> Array:
    """Sums words in the order of the hardware's tree of three-input adders."""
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
    """Returns the accumulator's word once it has added `summed` of each of `passes`."""
    return lax.scan(
        lambda total, one: (arithmetic.add(total, summed(one)).word, None),
        jnp.zeros(shape, jnp.int32),
        passes,
        unroll=max(1, _MOST_UNROLLED // lanes),
    )[0]
