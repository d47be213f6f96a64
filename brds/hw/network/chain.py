"""Engines that each run a part of a network and feed the next, and the fewest that reach a rate."""

import bisect
import dataclasses
import json
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from brds.hw.memory import ceil_div
from brds.hw.network.engine import Engine, Layout

MOST_ENGINES = 8
_LANES = 1, 2, 4, 8, 16, 32, 64, 128  # Among which a rate chooses.

Cuts = tuple[str, ...]  # The first block of each engine but the first.


class Chain(NamedTuple):
    """Engines in a row, which work on different steps at once."""

    engines: tuple[Engine, ...]
    cuts: Cuts = ()

    @property
    def lanes(self) -> tuple[int, ...]:
        """Those of each engine."""
        return tuple(engine.lanes for engine in self.engines)

    @property
    def layouts(self) -> dict[str, Layout]:
        """How each matrix is stored."""
        return {name: own for engine in self.engines for name, own in engine.layouts.items()}

    @property
    def cycles_per_step(self) -> int:
        """Those of the slowest engine, which sets the rate."""
        return max(engine.cycles_per_step for engine in self.engines)

    @property
    def stored_bytes(self) -> int:
        """The bytes in all the engines' memories."""
        return ceil_div(sum(engine.stored_bits for engine in self.engines), 8)

    @property
    def signature(self) -> int:
        """A checksum of the parameters, by which a load is matched with its circuit."""
        parameters = [engine.parameters for engine in self.engines]
        return zlib.crc32(json.dumps(parameters, sort_keys=True).encode())

    def by_block(self, count: Callable[[Engine], Counter[str]]) -> Counter[str]:
        """Returns what `count` finds of each block, in whichever engine has it."""
        return sum(map(count, self.engines), Counter[str]())

    def changed(self, change: Callable[[Engine], Engine]) -> "Chain":
        """Returns a copy with each engine changed."""
        return self._replace(engines=tuple(map(change, self.engines)))


def with_fewest_lanes(engine: Engine, cycles: float, slack: float = 1) -> Engine:
    """Returns a copy with the fewest lanes that take at most so many cycles a step.

    If none do, it has the fewest that take at most `slack` times the cycles of the fastest.
    """
    options = [dataclasses.replace(engine, lanes=lanes) for lanes in _LANES]
    least = min(option.cycles_per_step for option in options)
    enough = cycles if least <= cycles else slack * least
    return next(option for option in options if option.cycles_per_step <= enough)


def _even_cuts(engine: Engine, count: int) -> Cuts:
    """Returns the cuts that share one engine's work most evenly among up to `count`.

    An engine starts at a block that has a matrix.
    """
    has_matrix = dict.fromkeys(one.owner for one in engine.listing if one.matrix)
    cycles, groups, first = engine.cycles_by_block(), Counter[str](), next(iter(has_matrix))
    for block in dict.fromkeys(one.owner for one in engine.listing if one.times):
        first = block if block in has_matrix else first
        groups[first] += cycles[block]

    def cuts_within(most: int) -> Sequence[str]:
        cuts, total = list[str](), 0
        for block, share in groups.items():
            if total and total + share > most:
                cuts, total = [*cuts, block], 0
            total += share
        return cuts

    totals = range(groups.total() + 1)
    least = bisect.bisect(totals, False, key=lambda most: len(cuts_within(most)) < count)
    return tuple(cuts_within(max(least, *groups.values())))


def at_the_rate(
    cut_at: Callable[[Cuts], Chain], cycles: float, fits: Callable[[Chain], bool] = lambda _: True
) -> Chain:
    """Returns the fewest engines and lanes that take at most so many cycles, or else the fastest.

    Args:
      cut_at: gives the network's chain with any lanes, for the given cuts.
      fits: tells whether the device holds a chain. More engines may need far fewer lanes.
    """
    (alone,), tried = cut_at(()).engines, dict[Cuts, Chain]()
    fastest = with_fewest_lanes(alone, 0)
    for count in range(1, MOST_ENGINES + 1):
        if (cuts := _even_cuts(fastest, count)) not in tried:
            tried[cuts] = cut_at(cuts).changed(lambda one: with_fewest_lanes(one, cycles))
        if tried[cuts].cycles_per_step <= cycles and fits(tried[cuts]):
            return tried[cuts]
    return min(tried.values(), key=lambda chain: max(chain.cycles_per_step, cycles))
