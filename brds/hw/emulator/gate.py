"""The paper's Gate module: two Mult Arrays, the three-input tree, the accumulator and the bias.

All rows are computed at once, since the engines do not affect each other. There are four ways,
with the same z: one that shows every word, and three that are laid out for XLA's loops.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Int32

from brds.hw.arithmetic.fixed_point import Arithmetic, Fitted
from brds.hw.design.layer import Layer
from brds.hw.emulator import few_streams
from brds.hw.emulator.lanes import (
    DecodedSumGroup,
    Gate,
    Signals,
    accumulate,
    decode,
    fetch,
    plain,
    stored,
    tree,
)
from brds.hw.emulator.products import FEW_STREAMS
from brds.support.xla import materialised, namespace

_MOST_WEIGHTS = 2**16  # Of a small layer.
_BRANCH = 27  # Lanes under one adder of the tree's third level.


def _in_threes(lanes: Any) -> Any:
    """Groups (pass, lane, ...) as (3, pass, adder, ...), padding the lanes with zeros."""
    spare = [(0, 0), (0, -lanes.shape[1] % 3), *[(0, 0)] * (lanes.ndim - 2)]
    xp = namespace(lanes)
    return xp.moveaxis(xp.pad(lanes, spare).reshape(len(lanes), -1, 3, *lanes.shape[2:]), 2, 0)


def _accumulator(arithmetic: Arithmetic, sums: Int32[Array, "pass row batch"]) -> Fitted:
    def add(total: Array, term: Array) -> tuple[Array, Fitted]:
        result = arithmetic.add(total, term)
        return result.word, result

    return lax.scan(add, jnp.zeros_like(sums[0]), sums)[1]


def _showing_every_word(sweep: DecodedSumGroup, arithmetic: Arithmetic, *vectors: Array) -> Signals:
    """Returns z and every word before it, from memories of (pass, lane, row)."""
    signals = {}
    for side, array, vector in zip("xh", (sweep.x, sweep.h), vectors, strict=True):
        weights, operands = array.weights[..., None], fetch(vector, array.columns)
        signals[f"column_{side}"] = plain(array.columns[..., None])
        signals[f"weight_{side}"], signals[f"operand_{side}"] = plain(weights), plain(operands)
        signals[f"product_{side}"] = array.multiply(arithmetic, weights, operands)
    level, depth = jnp.concatenate([signals[f"product_{side}"].word for side in "xh"], 1), 0
    while level.shape[1] > 1:
        depth += 1
        signals[f"tree_{depth}"] = arithmetic.add(*_in_threes(materialised(level)))
        level = signals[f"tree_{depth}"].word
    signals["accumulator"] = _accumulator(arithmetic, level[:, 0])
    z = arithmetic.add(signals["accumulator"].word[-1], sweep.bias)
    return signals | {"bias": plain(sweep.bias), "z": z}


def _across_streams(sweep: DecodedSumGroup, arithmetic: Arithmetic, *vectors: Array) -> Signals:
    """Returns z from one loop of unrolled lanes, whose vectors run along the batch."""
    arrays, lanes = (sweep.x, sweep.h), sweep.x.lanes + sweep.h.lanes

    def summed(one: Any) -> Array:
        level = [
            array.multiply(arithmetic, weights[:, n, None], fetch(vector, columns[:, n])).word
            for array, (weights, columns), vector in zip(arrays, one, vectors, strict=True)
            for n in range(array.lanes)
        ]
        if lanes > 1.5 * _BRANCH:
            # A branch reads only a stretch of the columns, which then stays in cache.
            branches = (level[n : n + _BRANCH] for n in range(0, lanes, _BRANCH))
            level = [materialised(tree(arithmetic, branch)) for branch in branches]
        return tree(arithmetic, level)

    shape = len(sweep.bias), vectors[0].shape[1]
    passes = [(array.weights, array.columns) for array in arrays]
    return {"z": arithmetic.add(accumulate(arithmetic, summed, passes, shape, lanes), sweep.bias)}


class _AdderInput(NamedTuple):
    """The lanes that feed one of the three inputs of the tree's first adders."""

    weights: Int32[Array, "pass adder row"]
    columns: Int32[Array, "pass adder row"]  # In x and h, end to end.
    shift: Int32[Array, "pass adder 1"]


def _adder_inputs(sweep: DecodedSumGroup, x_size: int) -> list[_AdderInput]:
    of_x, of_h, xp = sweep.x, sweep.h, namespace(sweep.x.weights)
    shifts = [xp.full_like(array.weights[:, :1], array.shift) for array in (of_x, of_h)]
    in_threes = (
        map(stored, _in_threes(xp.concatenate(parts, 2).swapaxes(1, 2)))
        for parts in ([of_x.weights, of_h.weights], [of_x.columns, of_h.columns + x_size], shifts)
    )
    return list(map(_AdderInput, *in_threes))


def _across_rows(
    inputs: list[_AdderInput], bias: Array, arithmetic: Arithmetic, *vectors: Array
) -> Signals:
    """Returns z, with the tree's first adders in one loop whose vectors run along the rows.

    Unrolled lanes would evict each other from cache.
    """
    both = jnp.concatenate(vectors)
    products = (
        arithmetic.mul(weights[..., None], fetch(both, columns), shift[..., None])
        for weights, columns, shift in inputs
    )
    adders = materialised(arithmetic.add(*(product.word for product in products)).word)
    sums = tree(arithmetic, list(adders.swapaxes(0, 1)))
    total = accumulate(arithmetic, lambda term: term, sums, sums.shape[1:], 3)
    return {"z": arithmetic.add(total, bias)}


def is_small(layer: Layer, batch: int) -> bool:
    """Returns whether a layer and its batch are small enough for the `few_streams` layout."""
    return (
        batch < FEW_STREAMS
        and all(sweep.widths["h"] <= few_streams.WIDEST_H for sweep in layer.geometry.sweeps)
        and layer.wx.size + layer.wh.size <= _MOST_WEIGHTS
    )


def gate_of(layer: Layer, sweep: int, batch: int, every_word: bool, fitting: str = "") -> Gate:
    """Returns a sweep's Gate module, in the quickest layout for this batch.

    With `every_word` it gives all the words that lead up to z, and not only z.
    """
    decoded = decode(layer, sweep, fitting)
    if every_word:
        x, h = (array.rearranged(lambda part: part.swapaxes(1, 2)) for array in decoded[:2])
        return Gate(Partial(_showing_every_word, DecodedSumGroup(x, h, decoded.bias)))
    if is_small(layer, batch):
        return few_streams.gate(decoded)
    if batch < FEW_STREAMS:
        inputs = _adder_inputs(decoded, layer.geometry.input_size)
        return Gate(Partial(_across_rows, inputs, decoded.bias))
    return Gate(Partial(_across_streams, decoded))
