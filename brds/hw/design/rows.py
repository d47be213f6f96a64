"""How rows are laid out in the exact datapath's memories: one after another, with no empty slots.

An engine's memory has each sweep in turn, in that each of its units, and in that each of the sums
that has a row on this side. A row fills as few addresses as its lanes allow.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int32

from brds.hw.design.geometry import Geometry, SumGroupShape
from brds.hw.memory import ceil_div
from brds.support.xla import namespace

Rows = Int32[Any, "sums units length"]  # One sweep's.


def of_sweep(sweep: SumGroupShape, side: str, matrices: Sequence[Any]) -> Rows:
    """Returns the rows that a sweep reads on one side, from W_x, W_h and any W_p."""
    matrix = matrices[0 if side == "x" else 1 + sweep.definition.projects]
    blocks = [block for block in sweep.blocks(side) if block is not None]
    if not blocks:
        return np.zeros((0, sweep.units, matrix.shape[1]), np.int32)
    return matrix.reshape(-1, sweep.units, matrix.shape[1])[blocks[0] : blocks[-1] + 1]


def for_each_sum(sweep: SumGroupShape, side: str, rows: Rows) -> Rows:
    """Returns one side's rows with zeros put in for the sums that have none on that side."""
    if len(rows) == len(sweep.definition.sums):
        return rows
    xp, given = namespace(rows), iter(rows)
    nothing = xp.zeros(rows.shape[1:], rows.dtype)
    return xp.stack([nothing if block is None else next(given) for block in sweep.blocks(side)])


def pack(geometry: Geometry, sweeps: Sequence[Rows], lanes: int) -> Int32[Any, "engine depth lane"]:
    """Returns every engine's memory, with zeros in the unused lanes and past the last unit."""
    xp, parts = namespace(*sweeps), []
    for sweep, rows in zip(geometry.sweeps, sweeps, strict=True):
        (sums, units, length), engines = rows.shape, sweep.engines
        words = ceil_div(length, lanes)
        spare = 0, sweep.local_units * engines - units, words * lanes - length
        padded = xp.pad(rows, [(0, count) for count in spare])
        split = padded.reshape(sums, sweep.local_units, engines, words, lanes)
        depth = sweep.local_units * sums * words
        parts.append(split.transpose(2, 1, 0, 3, 4).reshape(engines, depth, lanes))
    return xp.concatenate(parts, 1)


def unpack(geometry: Geometry, memory: Any, shapes: Sequence[tuple[int, int]]) -> list[Rows]:
    """Returns the rows that `pack` was given. `shapes` has each sweep's sums and length."""
    (engines, _, lanes), found = memory.shape, []
    for sweep, (sums, length) in zip(geometry.sweeps, shapes, strict=True):
        words, units = ceil_div(length, lanes), sweep.local_units
        own, memory = memory[:, : units * sums * words], memory[:, units * sums * words :]
        split = own.reshape(engines, units, sums, words * lanes).transpose(2, 1, 0, 3)
        found.append(split.reshape(sums, units * engines, words * lanes)[:, : sweep.units, :length])
    return found


def to_mask(columns: Int32[np.ndarray, "... keep"], width: int) -> Int32[np.ndarray, "... width"]:
    """Returns 1 in each row's kept columns, and 0 in the others."""
    mask = np.zeros((*columns.shape[:-1], width), np.int32)
    np.put_along_axis(mask, columns, 1, -1)
    return mask


def from_mask(mask: Int32[Any, "... width"], keep: int) -> Int32[Any, "... keep"]:
    """Returns the columns in which a mask is 1, in order."""
    return namespace(mask).argsort(1 - mask, axis=-1, stable=True)[..., :keep].astype(np.int32)
