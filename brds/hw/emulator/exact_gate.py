"""The exact datapath's Gate module: each side's sums, their scales, and the bias.

No order of additions can change an exact sum, so lanes and engines play no part here.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Int32

from brds.hw.arithmetic import wide
from brds.hw.arithmetic.datapath import SCALE_BITS, Datapath
from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.hw.design import rows
from brds.hw.design.geometry import SumGroupShape
from brds.hw.design.layer import Layer
from brds.hw.emulator import products
from brds.hw.emulator.lanes import Gate, Signals, plain
from brds.hw.memory import index_bits
from brds.support.xla import is_traced, materialised

_SHORT_SHIFT = 31 - SCALE_BITS  # The bits below it, times a scale, fit 32 bits.
_SHORT_TERM = 2**29  # Two such terms and a narrow bias fit 32 bits.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Side:
    """One side of a sweep. `multiply` gives its rows' sums, which fit 32 bits, for a vector."""

    multiply: Partial
    scales: Int32[Array, "row 1"]
    shift: int
    blocks: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})
    places: range = dataclasses.field(metadata={"static": True})  # Where an operand's pieces start.
    is_short: bool = dataclasses.field(metadata={"static": True})  # Its terms fit 32 bits.

    def _for_each_sum(self, words: Array) -> Array:
        present = [block is not None for block in self.blocks]
        if all(present):
            return words
        given = iter(parts := jnp.split(words, sum(present)))
        return jnp.concatenate([next(given) if there else 0 * parts[0] for there in present])

    def sums(self, vector: Int32[Array, "width batch"]) -> wide.Wide:
        """Returns each row's exact sum, taking the operands in pieces if it may pass 32 bits."""
        top, *lower = reversed(self.places)
        total = wide.extend(self._for_each_sum(self.multiply(vector >> top)))
        for place in lower:
            piece = (vector >> place) & ((1 << self.places.step) - 1)
            shifted = wide.times(total, jnp.int32(1 << self.places.step))
            total = wide.add(shifted, self._for_each_sum(self.multiply(piece)))
        return total

    def scaled(self, sums: wide.Wide) -> Any:
        """Returns each sum times its scale, rounded: as words if `is_short`, or else as `Wide`."""
        shift = jnp.int32(self.shift)
        if not self.is_short:
            return wide.round_right(wide.times(sums, self.scales), jnp.minimum(shift, 63))
        one = jnp.int32(1) << shift
        below = ((sums.low & (one - 1)) * self.scales + (one >> 1)) >> shift
        return (sums.low >> shift) * self.scales + below


def _z(arithmetic: Arithmetic, bias: Array, terms: list[Any]) -> Signals:
    if not (arithmetic.is_wide or any(isinstance(term, wide.Wide) for term in terms)):
        return {"z": arithmetic.saturating.fit(sum(terms, bias))}
    longs = (term if isinstance(term, wide.Wide) else wide.extend(term) for term in terms)
    return {
        "z": arithmetic.saturating.fit_wide(wide.add(functools.reduce(wide.total, longs), bias))
    }


def _signals(
    sides: dict[str, _Side], bias: Array, arithmetic: Arithmetic, *vectors: Any
) -> Signals:
    operands = dict(zip("xh", vectors, strict=True))
    terms = [side.scaled(side.sums(operands[name])) for name, side in sides.items()]
    return _z(arithmetic, bias, terms)


def _showing_every_word(
    sides: dict[str, _Side], bias: Array, arithmetic: Arithmetic, *vectors: Array
) -> Signals:
    """Returns z, and the low 32 bits of each word that leads up to it."""
    signals = _signals(sides, bias, arithmetic, *vectors) | {"bias": plain(bias)}
    for name, side in sides.items():
        sums = side.sums(vectors["xh".index(name)])
        term = side.scaled(sums)
        signals[f"sum_{name}"], signals[f"scale_{name}"] = plain(sums.low), plain(side.scales)
        signals[f"term_{name}"] = plain(term if side.is_short else term.low)
    return signals


def _ahead(of_x: _Side, _: Arithmetic, x: Int32[Array, "time batch X"]) -> Any:
    """Returns the terms of x for all the steps, which are then many enough for vector registers."""
    steps, batch, width = x.shape
    terms = of_x.scaled(of_x.sums(materialised(x.reshape(steps * batch, width).T)))
    return jax.tree.map(
        lambda part: materialised(materialised(part).reshape(-1, steps, batch).swapaxes(0, 1)),
        terms,
    )


def _after_x(of_h: _Side, bias: Array, arithmetic: Arithmetic, x_terms: Any, h: Array) -> Signals:
    return _z(arithmetic, bias, [x_terms, of_h.scaled(of_h.sums(h))])


def _is_short(weights: Any, scales: Any, shift: Any, operand_bits: Any) -> bool:
    if is_traced((weights, scales, shift, operand_bits)) or shift > _SHORT_SHIFT:
        return False
    largest = np.abs(weights).sum(-1, np.int64) << (int(operand_bits) - 1)
    return bool((largest * np.abs(scales) >> int(shift)).max() < _SHORT_TERM)


def _side(datapath: Datapath, layer: Layer, number: int, name: str, batch: int) -> _Side:
    sweep: SumGroupShape = layer.geometry.sweeps[number]
    (weights, columns), shift = layer.rows(number, name), layer.product_shift(number, name)
    scales = layer.biases_and_scales(number)[..., 1 + "xh".index(name)]
    weight_bits = layer.least["xh".index(name)].weight_bits
    operand_bits, room = (
        8 * datapath.activation_bytes,
        32 - weight_bits - index_bits(sweep.keep[name]),
    )
    is_whole = operand_bits <= room
    of_each_sum = rows.for_each_sum(sweep, name, weights)
    in_bytes = max(operand_bits, weight_bits) <= 8 and is_whole
    return _Side(
        products.multiplier(weights, columns, sweep.widths[name], batch, in_bytes),
        scales.reshape(-1, 1),
        shift,
        tuple(sweep.blocks(name)),
        range(0, operand_bits, min(operand_bits, room)),
        is_short=is_whole and _is_short(of_each_sum, scales, shift, datapath.activations.bits),
    )


def gate_of(datapath: Datapath, layer: Layer, sweep: int, batch: int, every_word: bool) -> Gate:
    """Returns a sweep's Gate module, whose z has a block of rows for each sum.

    With `every_word` it gives all the words that lead up to z, and not only z.
    """
    bias = layer.biases_and_scales(sweep)[..., 0].reshape(-1, 1)
    names = [name for name in "xh" if layer.geometry.sweeps[sweep].sums(name)]
    if batch < products.FEW_STREAMS and "x" in names and not every_word:
        of_x = _side(datapath, layer, sweep, "x", batch * products.STEPS_AHEAD)
        of_h = _side(datapath, layer, sweep, "h", batch)
        return Gate(Partial(_after_x, of_h, bias), Partial(_ahead, of_x))
    sides = {name: _side(datapath, layer, sweep, name, batch) for name in names}
    return Gate(Partial(_showing_every_word if every_word else _signals, sides, bias))
