"""Giving a program's buffers their room in the memory of values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from brds.hw.network.assembler import CONSTANTS, Assembler, Body
from brds.nn.network import places


def _drop_needless_copies(assembled: Assembler) -> None:
    """Reads what a loop carried last from where it was carried, if no earlier value is read."""
    read = np.concatenate([line.addresses[:2] for line in assembled.lines()], None)
    for copy, carried in assembled.copies.items():
        last = int(places.of(copy, 1)[0]) + assembled.sizes[copy] - assembled.sizes[carried]
        if (read[places.sources(read) == copy] < last).any():
            continue
        for body in assembled.bodies:
            # Such a line follows all of its body's matrices, whose numbers so stay the same.
            body.lines = [
                one for one in body.lines if places.sources(one.addresses[2, 0, 0]) != copy
            ]
            for _, addresses in body.lines:
                addresses[places.sources(addresses) == copy] += places.of(carried, 1)[0] - last


def _lives(assembled: Assembler) -> dict[int, tuple[int, int]]:
    """Returns the first and the last body in which each buffer is in use."""
    lives = dict.fromkeys(assembled.states, (0, len(assembled.bodies))) | {places.INPUT: (0, 0)}
    for time, body in enumerate(assembled.bodies):
        used = np.concatenate([line.addresses for line in body.lines], None)
        for buffer in set(np.unique(places.sources(used)).tolist()) - {CONSTANTS}:
            first, last = lives.get(buffer, (time, time))
            lives[buffer] = first, max(last, time)
    return lives


def _first_fit(sizes: Mapping[int, int], lives: Mapping[int, tuple[int, int]]) -> dict[int, int]:
    """Returns each buffer's address, so that no two that are in use at once overlap."""
    found: dict[int, int] = {}
    for buffer in sorted(lives, key=lambda buffer: -sizes[buffer]):
        (first, last), address = lives[buffer], 0
        others = (n for n in found if lives[n][0] <= last and first <= lives[n][1])
        for other in sorted(others, key=found.__getitem__):
            if address + sizes[buffer] <= found[other]:
                break
            address = max(address, found[other] + sizes[other])
        found[buffer] = address
    return found


class Allocated(NamedTuple):
    """The bodies with real addresses, from those of a sequence's first step."""

    bodies: list[Body]
    values: int  # The words of their memory.
    input_at: int


def allocate(assembled: Assembler) -> Allocated:
    """Changes a program's lines to real addresses. A finished buffer gives up its room."""
    _drop_needless_copies(assembled)
    firsts = _first_fit(assembled.sizes, _lives(assembled))
    table = np.array([firsts.get(buffer, 0) for buffer in range(len(assembled.sizes))])
    for _, addresses in assembled.lines():
        addresses[...] = table[places.sources(addresses)] + places.offsets(addresses)
    words = max(first + assembled.sizes[buffer] for buffer, first in firsts.items())
    return Allocated([*assembled.opening, *assembled.bodies], words, firsts[places.INPUT])
