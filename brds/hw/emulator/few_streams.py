"""The Gate module of a small layer, for streams too few to fill a vector register.

The lanes of x wait for nothing, so their vectors run along time. Those of h run along the rows.
"""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Int32, UInt8

from brds.hw.arithmetic.fixed_point import Arithmetic, Fitted
from brds.hw.emulator.lanes import (
    DecodedSumGroup,
    Gate,
    MultArray,
    Signals,
    accumulate,
    adders,
    fetch,
    stored,
    tree,
)
from brds.support.xla import materialised, namespace

# XLA clamps every index unless its type proves it in range, and that doubles a gather's time.
WIDEST_H = 256
_LINE = 16  # Words in a line of cache.


def fetch_by_byte(vector: Int32[Array, "256"], columns: UInt8[Array, "row"]) -> Array:
    """Gathers the operands at `columns`."""
    one_word = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, columns[:, None], one_word, (1,), mode="promise_in_bounds")


def _in_odd_lines(array: Any) -> Any:
    """Pads the last axis. An even count of lines would crowd the rows into a few sets of cache."""
    spare = (_LINE - array.shape[-1]) % (2 * _LINE) if array.shape[-1] > _LINE else 0
    return stored(namespace(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, spare)]))


def _begin_tree(arithmetic: Arithmetic, level: list[Array]) -> list[Array]:
    """Runs the adders that read only the first lanes, and returns the words left over."""
    if not level:
        return []
    whole = len(level) - len(level) % 3
    return level[whole:] + _begin_tree(arithmetic, adders(arithmetic, level[:whole]))


def _end_tree(
    arithmetic: Arithmetic, first_lanes: int, waiting: list[Array], level: list[Array]
) -> Array:
    """Returns the tree's sum, from what `_begin_tree` left over and the other products."""
    while first_lanes:
        first_lanes, here = divmod(first_lanes, 3)
        level, waiting = adders(arithmetic, waiting[:here] + level), waiting[here:]
    return tree(arithmetic, level)


def _paired(arithmetic: Arithmetic, words: list[Array]) -> list[Array]:
    """Packs narrow words in twos, which halves the work of transposing them."""
    if arithmetic.is_wide:
        return words
    pairs = itertools.zip_longest(words[::2], words[1::2], fillvalue=jnp.int32(0))
    return [a << 16 | b & 0xFFFF for a, b in pairs]


def _unpaired(arithmetic: Arithmetic, pairs: list[Array]) -> list[Array]:
    if arithmetic.is_wide:
        return pairs
    return [word for pair in pairs for word in (pair >> 16, pair << 16 >> 16)]


def _ahead(
    of_x: MultArray, arithmetic: Arithmetic, x: Int32[Array, "time batch X"]
) -> list[Int32[Array, "time words"]]:
    """Returns the products with x of all the steps, summed as far as they can be without h."""
    steps, batch, width = x.shape
    along_time = _in_odd_lines(x.reshape(steps * batch, width).T)
    products = [
        of_x.multiply(
            arithmetic, of_x.weights[:, n, None], fetch(along_time, of_x.columns[:, n])
        ).word
        for n in range(of_x.lanes)
    ]
    pairs = _paired(arithmetic, _begin_tree(arithmetic, products))
    by_step = [materialised(materialised(pair).T[: steps * batch]) for pair in pairs]
    return [pair.reshape(steps, batch * len(of_x.weights)) for pair in by_step]


def _signals(
    sweep: DecodedSumGroup, arithmetic: Arithmetic, pairs: list[Array], h: Int32[Array, "H batch"]
) -> Signals:
    of_h, rows = sweep.h, len(sweep.bias)

    def z(pairs: list[Int32[Array, "pass row"]], h: Int32[Array, "H"]) -> Fitted:
        operands = materialised(jnp.pad(h, (0, WIDEST_H - len(h))))

        def summed(one: tuple[list[Array], Array, Array]) -> Array:
            pairs, weights, columns = one
            products = [
                of_h.multiply(
                    arithmetic, weights[n, :rows], fetch_by_byte(operands, columns[n, :rows])
                ).word
                for n in range(of_h.lanes)
            ]
            return _end_tree(arithmetic, sweep.x.lanes, _unpaired(arithmetic, pairs), products)

        passes = pairs, of_h.weights, of_h.columns
        total = accumulate(arithmetic, summed, passes, (rows,), of_h.lanes)
        found = arithmetic.add(total, sweep.bias[:, 0])
        return found._replace(word=materialised(found.word))

    by_stream = [pair.reshape(-1, len(of_h.weights), rows) for pair in pairs]
    return {"z": jax.vmap(z, (0, 1), 1)(by_stream, h)}


def gate(sweep: DecodedSumGroup) -> Gate:
    """Returns the Gate module of a sum group, laid out for few streams."""
    of_x = sweep.x.rearranged(lambda part: part.reshape(-1, sweep.x.lanes))
    in_bytes = dataclasses.replace(sweep.h, columns=sweep.h.columns.astype(jnp.uint8))
    of_h = in_bytes.rearranged(lambda part: _in_odd_lines(part.swapaxes(1, 2)))
    only_lanes = of_x.rearranged(lambda part: None)
    return Gate(
        Partial(_signals, DecodedSumGroup(only_lanes, of_h, sweep.bias)), Partial(_ahead, of_x)
    )
