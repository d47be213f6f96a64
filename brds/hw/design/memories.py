"""How rows are laid out in the engines' memories: in slots (the paper's Fig. 8), or as `rows`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int32

from brds.hw.design import rows as whole_rows
from brds.hw.design.geometry import DENSE, MASK, Geometry, SumGroupShape
from brds.hw.design.signal_graph import SLOTS
from brds.nn.weights import LayerState
from brds.support.errors import BrdsError
from brds.support.xla import namespace


def stored_columns(mask: Bool[np.ndarray, "rows width"]) -> Int32[np.ndarray, "rows keep"]:
    """Returns the columns that each row keeps.

    The mask decides what is stored, so a kept weight that rounds to zero keeps its place.
    """
    counts = np.count_nonzero(mask, axis=1)
    if counts.min() != counts.max() or counts.min() < 1:
        raise BrdsError(
            f"rows keep {counts.min()} to {counts.max()} weights, but the accelerator needs the "
            "same number in each; prune with the row pattern"
        )
    return np.nonzero(mask)[1].reshape(len(mask), -1).astype(np.int32)


def to_gaps(columns: Int32[np.ndarray, "rows keep"]) -> Int32[np.ndarray, "rows keep"]:
    """Returns the relative addresses: how many columns are pruned before each stored weight."""
    return namespace(columns).diff(columns, axis=-1, prepend=-1) - 1


def to_columns(gaps: Int32[Any, "rows keep"]) -> Int32[Any, "rows keep"]:
    """Decodes relative addresses: column = previous column + gap + 1, starting from -1."""
    return namespace(gaps).cumsum(gaps + 1, axis=-1) - 1


def in_slots(
    sweep: SumGroupShape,
    side: str,
    matrices: Sequence[Any],
    convert: Callable[[Any], Any] = lambda a: a,
) -> Int32[Any, "4units each"]:
    """Returns one side's values for each slot of a sweep, padded with zeros.

    `matrices` are W_x, W_h and any W_p as (rows, keep). `convert` is applied to each slot's piece.
    """
    rows = matrices[0 if side == "x" else 1 + sweep.definition.projects]
    xp, units, each, slots = namespace(rows), sweep.units, sweep.each(side), []
    for block in sweep.blocks(side):
        own = rows[:units, :0] if block is None else rows[block * units : (block + 1) * units]
        for piece in range(sweep.pieces):
            taken = convert(own[:, piece * each : (piece + 1) * each])
            slots.append(xp.pad(taken, [(0, 0), (0, each - taken.shape[1])]))
    return xp.concatenate(slots)


def _pack(slots: Int32[Any, "4units each"], sweep: SumGroupShape, lanes: int, passes: int) -> Any:
    """Lays slots out as (engine, address, lane).

    The address is (local unit * passes + pass) * 4 + slot.
    """
    units, engines = sweep.local_units, sweep.engines
    by_slot = slots.reshape(SLOTS, sweep.units, slots.shape[1])
    spare = [0, units * engines - sweep.units, passes * lanes - slots.shape[1]]
    padded = namespace(slots).pad(by_slot, [(0, count) for count in spare])
    split = padded.reshape(SLOTS, units, engines, passes, lanes)
    return split.transpose(2, 1, 3, 0, 4).reshape(engines, -1, lanes)


def pack(
    geometry: Geometry,
    side: str,
    matrices: Sequence[Any],
    convert: Callable[[Any], Any] = lambda a: a,
) -> Int32[Any, "engine address lane"]:
    """Returns one side's memory for every engine, in which a second sweep follows the first."""
    if geometry.is_exact:
        rows = [convert(whole_rows.of_sweep(sweep, side, matrices)) for sweep in geometry.sweeps]
        return whole_rows.pack(geometry, rows, geometry.lanes(side))
    parts = [
        _pack(in_slots(sweep, side, matrices, convert), sweep, sweep.lanes[side], sweep.passes)
        for sweep in geometry.sweeps
    ]
    return namespace(parts[0]).concatenate(parts, 1)


def pack_addresses(geometry: Geometry, side: str, columns: Sequence[np.ndarray]) -> Any:
    """Returns one side's memory of gaps or of masks, or None if it is dense and needs neither."""
    if geometry.addresses(side) == DENSE:
        return None
    if geometry.addresses(side) != MASK:
        return pack(geometry, side, columns, to_gaps)
    width = geometry.widest(side)
    own = [whole_rows.of_sweep(sweep, side, columns) for sweep in geometry.sweeps]
    return whole_rows.pack(geometry, [whole_rows.to_mask(kept, width) for kept in own], width)


def pack_biases_and_scales(geometry: Geometry, biases: Any, scales: Sequence[Any]) -> Any:
    """Returns the exact datapath's memory of each sum's bias, x's scale and h's scale.

    `scales` has a word for each row of each matrix. A side that a sum lacks gets 0.
    """
    xp, sweeps, as_columns = namespace(biases), [], [scale[:, None] for scale in scales]
    for sweep in geometry.sweeps:
        own, biases = xp.split(biases, [len(sweep.definition.sums) * sweep.units])
        of_sides = (
            whole_rows.for_each_sum(sweep, side, whole_rows.of_sweep(sweep, side, as_columns))
            for side in "xh"
        )
        sweeps.append(xp.concatenate([own.reshape(-1, sweep.units, 1), *of_sides], -1))
    return whole_rows.pack(geometry, sweeps, 3)


def pack_biases(geometry: Geometry, words: Int32[Any, "sums"]) -> Int32[Any, "engine address 1"]:
    """Returns every engine's memory of biases. A sum's bias is in its first piece's slot."""
    xp, parts = namespace(words), []
    for sweep in geometry.sweeps:
        own, words = xp.split(words, [len(sweep.definition.sums) * sweep.units])
        slots = xp.pad(own.reshape(-1, 1, sweep.units), [(0, 0), (0, sweep.pieces - 1), (0, 0)])
        parts.append(_pack(slots.reshape(-1, 1), sweep, 1, 1))
    return xp.concatenate(parts, 1)


def unpack(
    memory: Int32[Any, "engine address lane"], geometry: Geometry, biases: bool = False
) -> list[Any]:
    """Returns the words of a memory in slots for each sweep, as (4 * units, passes * lanes).

    In each slot's row, the unused lanes follow the stored weights.
    """
    (engines, _, lanes), found = memory.shape, []
    for sweep in geometry.sweeps:
        depth = SLOTS * sweep.local_units if biases else sweep.depth
        own, memory = memory[:, :depth], memory[:, depth:]
        split = own.reshape(engines, sweep.local_units, -1, SLOTS, lanes).transpose(3, 1, 0, 2, 4)
        by_slot = split.reshape(SLOTS, sweep.local_units * engines, -1)[:, : sweep.units]
        found.append(by_slot.reshape(SLOTS * sweep.units, -1))
    return found


def used_lanes(sweep: SumGroupShape, side: str) -> Bool[np.ndarray, "4units passes*lanes"]:
    """Returns a mask that is True where a lane holds a weight, and False at padding."""
    used = in_slots(sweep, side, [np.ones((SLOTS * sweep.units, sweep.keep[side]), bool)] * 3)
    return np.pad(used, [(0, 0), (0, sweep.passes * sweep.lanes[side] - used.shape[1])])


def start_words(start: LayerState) -> Int32[np.ndarray, "units 2"]:
    """Returns the memory of a stored initial state: h and then c, for each unit."""
    return np.stack([np.pad(start.h, (0, len(start.c) - len(start.h))), start.c], axis=1)
