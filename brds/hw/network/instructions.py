"""The engine's instructions, and finding the fewest that go through given addresses."""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np


class Operation(enum.IntEnum):
    """What an instruction computes. The RTL and the C model number them alike."""

    AFFINE = 0
    PRODUCT = 1
    MAXIMUM = 2
    TABLE = 3
    MATRIX = 4


class Target(enum.IntEnum):
    """Where its results go."""

    VALUES = 0
    OPERANDS = 1
    OUTPUT = 2


class Instruction(NamedTuple):
    """`length` results. In iteration i of its loop, result n reads a + i a_step + n a_stride.

    So it is with b, and with y, where the result goes. docs/engine.md defines every field.
    """

    operation: int
    target: int = Target.VALUES
    rectified: int = 0
    b_is_constant: int = 1
    shift: int = 0
    constant: int = 0
    segment_shift: int = 0
    keep: int = 0
    gap_bits: int = 0
    weight_bits: int = 0
    length: int = 0
    repeats: int = 0  # On a loop's last instruction, its iterations.
    a: int = 0
    a_stride: int = 0
    a_step: int = 0
    b: int = 0
    b_stride: int = 0
    b_step: int = 0
    y: int = 0
    y_stride: int = 0
    y_step: int = 0


SIGNED_FIELDS = tuple(f for f in Instruction._fields if f.endswith(("stride", "step")))
SIGNED_FIELDS += ("constant",)


class Line(NamedTuple):
    """An instruction without addresses, and those of a, b and y as (3, iterations, count)."""

    instruction: Instruction
    addresses: np.ndarray


def _progressions(rows: np.ndarray, alike: np.ndarray | None = None) -> Iterator[slice]:
    """Cuts rows into runs, in each of which they rise evenly and the rows of `alike` are equal."""
    rises = np.diff(rows, axis=0)
    may_follow = np.ones(len(rises), bool) if alike is None else ~np.diff(alike, axis=0).any(1)
    goes_on = may_follow[1:] & (rises[1:] == rises[:-1]).all(1)
    stops, first = np.append(np.flatnonzero(~goes_on) + 2, len(rows)), 0
    while first < len(rows):
        has_next = first < len(rises) and may_follow[first]
        stop = int(stops[np.searchsorted(stops, first + 2)]) if has_next else first + 1
        yield slice(first, stop)
        first = stop


def _of_line(instruction: Instruction, addresses: np.ndarray) -> Iterator[Instruction]:
    """Yields the instructions for addresses that rise evenly from one iteration to the next."""
    first = addresses[:, 0].T
    steps = addresses[:, min(1, addresses.shape[1] - 1)].T - first
    for run in _progressions(first, steps):
        own = first[run]
        each = zip("aby", own[0], own[min(1, len(own) - 1)] - own[0], steps[run.start], strict=True)
        fields = {
            name: int(value)
            for port, *values in each
            for name, value in zip((port, f"{port}_stride", f"{port}_step"), values, strict=True)
        }
        yield instruction._replace(length=len(own), **fields)


def loops(body: Sequence[Line]) -> list[tuple[int, Instruction]]:
    """Returns loops that do a body's iterations in order, with each instruction's line in it."""
    found = []
    whole = np.concatenate([part for line in body for part in line.addresses], 1)
    for run in _progressions(whole):
        for number, (instruction, addresses) in enumerate(body):
            found += [(number, one) for one in _of_line(instruction, addresses[:, run])]
        found[-1] = len(body) - 1, found[-1][1]._replace(repeats=run.stop - run.start)
    return found


def folded(line: Line) -> Line:
    """Returns a lone line with the iterations that take the fewest instructions."""
    flat = line.addresses.reshape(3, 1, -1)
    period = next(_progressions(flat[:, 0].T)).stop
    options = [line.addresses] if period < flat.shape[2] else [flat]
    options += [flat.reshape(3, -1, period)] if not flat.shape[2] % period else []
    lines = [line._replace(addresses=addresses) for addresses in options]
    return min(lines, key=lambda option: len(loops([option])))
