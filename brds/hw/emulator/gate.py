"""The Gate module: two Mult Arrays, the three-input tree, the accumulator and the bias.

All rows are computed at once, since the engines do not affect each other. There are three ways,
with the same z: one that shows every word, and two that are laid out for XLA's loops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from brds.hw.arithmetic.fixed_point import Arithmetic, Fitted
from brds.hw.design import memories
from brds.hw.design.accelerator import Layer
from brds.hw.design.outline import outline_of
from brds.support.xla import materialised

# Words by name, as ([pass, [lane,]] row or unit, batch).
Signals = dict[str, Fitted]
Gate = Callable[[Int32[Array, "X batch"], Int32[Array, "H batch"]], Signals]

_FEW_STREAMS = 4  # Fewer than these do not fill a vector register.
_CACHED = 2**15  # Weights, with their columns.
_MOST_UNROLLED = 96  # Products of a row in one fused loop.
_MOST_UNROLLED_PASSES = 32
_BRANCH = 27  # Lanes under one adder of the tree's third level.


class _MultArray(NamedTuple):
    weights: Int32[Array, "pass row lane"]
    columns: Int32[Array, "pass row lane"]


class _Sweep(NamedTuple):
    arrays: tuple[_MultArray, _MultArray]  # Of x and of h.
    shifts: tuple[int, int]
    bias: Int32[Array, "row 1"]


def plain(word: Array) -> Fitted:
    return Fitted(word, jnp.zeros(word.shape, bool))


def _decode(layer: Layer, sweep: int) -> _Sweep:
    geometry, shape = layer.geometry, layer.geometry.sweeps[sweep]

    def array(side: str) -> _MultArray:
        weights, gaps = (
            memories.unpack(getattr(layer, kind + side), geometry)[sweep] for kind in ("w", "ad")
        )
        # Unused lanes can count past the row's end. Their weight is 0, so any operand will do.
        columns = jnp.minimum(memories.to_columns(gaps), shape.widths[side] - 1)
        by_pass = (-1, shape.passes, geometry.lanes(side))
        return _MultArray(*(part.reshape(by_pass).swapaxes(0, 1) for part in (weights, columns)))

    shift_h = layer.frac.shift(*outline_of(layer.cell).sweep_formats(sweep))
    bias = memories.unpack(layer.b, geometry, biases=True)[sweep]
    return _Sweep((array("x"), array("h")), (layer.frac.shift("x", "wx", "z"), shift_h), bias)


def _fetch(vector: Int32[Array, "width batch"], columns: Array) -> Array:
    return vector.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _tree(arithmetic: Arithmetic, level: list[Array]) -> Array:
    while len(level) > 1:
        groups = [level[n : n + 3] for n in range(0, len(level), 3)]
        level = [arithmetic.add(*group).word if group[1:] else group[0] for group in groups]
    return level[0]


def _in_threes(lanes: Array) -> Array:
    """From (pass, lane, ...) to (3, pass, adder, ...). An input of 0 changes no adder's word."""
    spare = [(0, 0), (0, -lanes.shape[1] % 3), *[(0, 0)] * (lanes.ndim - 2)]
    return jnp.moveaxis(jnp.pad(lanes, spare).reshape(len(lanes), -1, 3, *lanes.shape[2:]), 2, 0)


def _accumulator(arithmetic: Arithmetic, sums: Int32[Array, "pass row batch"]) -> Fitted:
    def add(total: Array, term: Array) -> tuple[Array, Fitted]:
        result = arithmetic.add(total, term)
        return result.word, result

    return lax.scan(add, jnp.zeros_like(sums[0]), sums)[1]


def _showing_every_word(arithmetic: Arithmetic, sweep: _Sweep) -> Gate:
    arrays = [_MultArray(*(part.swapaxes(1, 2) for part in array)) for array in sweep.arrays]

    def gate(*vectors: Array) -> Signals:
        signals = {}
        for side, array, vector, shift in zip("xh", arrays, vectors, sweep.shifts, strict=True):
            weights, operands = array.weights[..., None], _fetch(vector, array.columns)
            signals[f"column_{side}"] = plain(array.columns[..., None])
            signals[f"weight_{side}"], signals[f"operand_{side}"] = plain(weights), plain(operands)
            signals[f"product_{side}"] = arithmetic.mul(weights, operands, shift)
        level, depth = jnp.concatenate([signals[f"product_{side}"].word for side in "xh"], 1), 0
        while level.shape[1] > 1:
            depth += 1
            signals[f"tree_{depth}"] = arithmetic.add(*_in_threes(materialised(level)))
            level = signals[f"tree_{depth}"].word
        signals["accumulator"] = _accumulator(arithmetic, level[:, 0])
        z = arithmetic.add(signals["accumulator"].word[-1], sweep.bias)
        return signals | {"bias": plain(sweep.bias), "z": z}

    return gate


def _z(
    arithmetic: Arithmetic,
    sweep: _Sweep,
    tree: Callable[[Any], Array],
    passes: Any,
    batch: int,
    unroll: int,
) -> Signals:
    """Accumulates the `tree` of each of `passes`, and adds the bias."""
    total, _ = lax.scan(
        lambda total, one: (arithmetic.add(total, tree(one)).word, None),
        jnp.zeros((len(sweep.bias), batch), jnp.int32),
        passes,
        unroll=unroll,
    )
    return {"z": arithmetic.add(total, sweep.bias)}


def _across_streams(arithmetic: Arithmetic, sweep: _Sweep) -> Gate:
    """The lanes are unrolled into one loop, whose vectors run along the batch."""
    lanes = sum(array.weights.shape[2] for array in sweep.arrays)

    def gate(*vectors: Array) -> Signals:
        batch = vectors[0].shape[1]

        def tree(arrays: tuple[_MultArray, ...]) -> Array:
            level = [
                arithmetic.mul(weights[:, n, None], _fetch(vector, columns[:, n]), shift).word
                for (weights, columns), vector, shift in zip(
                    arrays, vectors, sweep.shifts, strict=True
                )
                for n in range(weights.shape[1])
            ]
            if lanes > 1.5 * _BRANCH and batch >= _FEW_STREAMS:
                # A branch reads only a stretch of the columns, which then stays in cache.
                branches = (level[n : n + _BRANCH] for n in range(0, lanes, _BRANCH))
                level = [materialised(_tree(arithmetic, branch)) for branch in branches]
            return _tree(arithmetic, level)

        return _z(arithmetic, sweep, tree, sweep.arrays, batch, max(1, _MOST_UNROLLED // lanes))

    return gate


def _across_rows(arithmetic: Arithmetic, sweep: _Sweep, x_size: int) -> Gate:
    """One loop does the tree's first adders. Unrolled lanes would evict each other from cache."""
    of_x, of_h = sweep.arrays
    shifts = [jnp.full_like(a.weights[:, :1], n) for a, n in zip(*sweep[:2], strict=True)]
    weights, columns, shift = (
        list(map(materialised, _in_threes(jnp.concatenate(parts, 2).swapaxes(1, 2))))
        for parts in ([of_x.weights, of_h.weights], [of_x.columns, of_h.columns + x_size], shifts)
    )

    def gate(*vectors: Array) -> Signals:
        both = jnp.concatenate(vectors)
        products = (
            arithmetic.mul(weights[n][..., None], _fetch(both, columns[n]), shift[n][..., None])
            for n in range(3)
        )
        adders = materialised(arithmetic.add(*(product.word for product in products)).word)
        sums = _tree(arithmetic, list(adders.swapaxes(0, 1)))
        return _z(arithmetic, sweep, lambda term: term, sums, both.shape[1], _MOST_UNROLLED_PASSES)

    return gate


def gate_of(arithmetic: Arithmetic, layer: Layer, sweep: int, batch: int, every_word: bool) -> Gate:
    """What gives a sweep's "z", and with `every_word` all that leads up to it."""
    decoded = _decode(layer, sweep)
    if every_word:
        return _showing_every_word(arithmetic, decoded)
    if batch < _FEW_STREAMS and sum(array.weights.size for array in decoded.arrays) > _CACHED:
        return _across_rows(arithmetic, decoded, layer.geometry.input_size)
    return _across_streams(arithmetic, decoded)
