"""Giving buffers their room in each engine's memory of values, and passing them between engines."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from brds.hw.network.assembler import CONSTANTS, Assembler, Program
from brds.nn.network import places


def _read_by(programs: Iterable[Program]) -> np.ndarray:
    return np.concatenate([line.addresses[:2] for one in programs for line in one.lines()], None)


def _buffers(addresses: np.ndarray) -> set[int]:
    return set(np.unique(places.sources(addresses)).tolist()) - {CONSTANTS}


def _drop_needless_copies(assembled: Assembler) -> None:
    """Reads what a loop carried last from where it was carried, if no earlier value is read."""
    read = _read_by(assembled.programs)
    for copy, carried in assembled.copies.items():
        last = int(places.of(copy, 1)[0]) + assembled.sizes[copy] - assembled.sizes[carried]
        if (read[places.sources(read) == copy] < last).any():
            continue
        for body in (body for program in assembled.programs for body in program.bodies):
            # Such a line follows all of its body's matrices, whose numbers so stay the same.
            body.lines = [
                one for one in body.lines if places.sources(one.addresses[2, 0, 0]) != copy
            ]
            for _, addresses in body.lines:
                addresses[places.sources(addresses) == copy] += places.of(carried, 1)[0] - last


def _passed_on(assembled: Assembler) -> list[np.ndarray]:
    """Returns the values that each engine but the last must send to the next, in rising order.

    Of each buffer they are one run, so that addresses which rose evenly still do.
    """
    programs, made, found = assembled.programs, {places.INPUT}, []
    for number, program in enumerate(programs[:-1]):
        made |= _buffers(np.concatenate([line.addresses[2] for line in program.lines()], None))
        read = _read_by(programs[number + 1 :])
        wanted = (read[places.sources(read) == one] for one in sorted(made & _buffers(read)))
        found.append(np.concatenate([np.arange(own.min(), own.max() + 1) for own in wanted]))
    return found


def _receive(program: Program, values: np.ndarray) -> None:
    """Makes a program read these values from its inputs."""
    for _, addresses in program.lines():
        is_received = np.isin(addresses, values)
        inputs = places.of(places.INPUT, len(values))
        addresses[is_received] = inputs[np.searchsorted(values, addresses[is_received])]


def _lives(program: Program, states: set[int]) -> dict[int, tuple[int, int]]:
    """Returns the first and the last body in which each buffer is in use."""
    always = 0, len(program.bodies)
    lives = {places.ZERO: always, places.INPUT: (0, 0)}
    for time, body in enumerate(program.bodies):
        for buffer in _buffers(np.concatenate([line.addresses for line in body.lines], None)):
            first, last = always if buffer in states else lives.get(buffer, (time, time))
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
    """A program with real addresses."""

    program: Program
    values: int  # The words of their memory.
    input_at: int
    inputs: int


def _allocated(program: Program, assembled: Assembler, inputs: int) -> Allocated:
    program.add_zero()
    sizes = assembled.sizes | {places.INPUT: inputs}
    firsts = _first_fit(sizes, _lives(program, assembled.states))
    table = np.array([firsts.get(buffer, 0) for buffer in range(len(sizes))])
    for _, addresses in program.lines():
        addresses[...] = table[places.sources(addresses)] + places.offsets(addresses)
    words = max(first + sizes[buffer] for buffer, first in firsts.items())
    return Allocated(program, words, firsts[places.INPUT], inputs)


def allocate(assembled: Assembler) -> list[Allocated]:
    """Changes the programs' lines to real addresses. A finished buffer gives up its room."""
    _drop_needless_copies(assembled)
    programs, passed = assembled.programs, _passed_on(assembled)
    for sender, values in zip(programs[:-1], passed, strict=True):
        sender.add_sending(values[None])
    for receiver, values in zip(programs[1:], passed, strict=True):
        _receive(receiver, values)
    inputs = assembled.network.graph.inputs, *map(len, passed)
    return [_allocated(one, assembled, n) for one, n in zip(programs, inputs, strict=True)]
