"""A candidate's engines, bytes and cycles, before it has any weights."""

import dataclasses
import functools
from collections.abc import Callable

from brds.configs.hardware import Hardware
from brds.hw.cost import engines
from brds.hw.network import building
from brds.hw.network.building import Design
from brds.hw.network.chain import Chain, Cuts, at_the_rate
from brds.hw.network.engine import Engine, Layout
from brds.hw.network.quantised import QuantisedNetwork
from brds.pruning import short_gaps
from brds.results.network import EngineCost
from brds.search.smallest.candidates import Candidate
from brds.search.smallest.walk import Cost
from brds.stages import sizing
from brds.stages.smallest.options import usual_words
from brds.stages.whole.versions import Versions

_SOME_BITS = 8


class Prices:
    """Every candidate has about the original's program, so one assembly prices them all."""

    def __init__(self, hw: Hardware, minimise: str, versions: Versions) -> None:
        self._hw, self._minimise, self._versions = hw, minimise, versions
        widths = (hw.weight_bits or _SOME_BITS,) * len(versions.full)
        network = versions.in_words(Candidate(versions.full, widths, usual_words(hw)))
        self._cut_at = functools.cache(lambda cuts: building.build(network, hw.engines, cuts).chain)
        (self._dense,), self._device = self._cut_at(()).engines, sizing.device_of(hw)
        self.chain = functools.cache(self._chain)

    def _layout(self, matrix: int, count: int, bits: int) -> Layout:
        dense = self._dense.layouts[self._versions.names[matrix]]._replace(weight_bits=bits)
        if count == self._versions.full[matrix]:
            return dense
        return dense._replace(keep=count, gap_bits=short_gaps.gap_bits(count, dense.width))

    def matrix_bits(self, matrix: int, count: int, bits: int) -> int:
        """Returns the bits of one matrix's weights and gaps."""
        return self._dense.lanes * self._layout(matrix, count, bits).lane_bits(self._dense.lanes)

    def matrix_cycles(self, matrix: int, count: int, bits: int) -> int:
        """Returns the cycles of its products in a step."""
        name = self._versions.names[matrix]
        times = sum(one.times for one in self._dense.listing if one.matrix == name)
        return times * self._layout(matrix, count, bits).cycles(self._dense.lanes)

    def _at_any_rate(self, cut_at: Callable[[Cuts], Chain]) -> Chain:
        rate = self._hw.steps_per_second
        return (
            at_the_rate(cut_at, self._hw.mhz * 1e6 / rate, self._has_room) if rate else cut_at(())
        )

    def _chain(self, candidate: Candidate) -> Chain:
        """Returns its engines, which are the fewest that reach any rate that is asked for."""
        keep, bits, (activation_bits, cell_bits, segments, _) = candidate
        each = map(self._layout, range(len(keep)), keep, bits)
        layouts = dict(zip(self._versions.names, each, strict=True))

        def priced(engine: Engine) -> Engine:
            own = {name: layouts[name] for name in engine.layouts}
            engine = engine.with_words(cell_bits, activation_bits, segments)
            return dataclasses.replace(engine, layouts=own)

        return self._at_any_rate(lambda cuts: self._cut_at(cuts).changed(priced))

    def built(self, network: QuantisedNetwork) -> Design:
        """Returns a network's design, with its engines chosen in the same way."""
        design = functools.cache(functools.partial(building.build, network, self._hw.engines))
        chain = self._at_any_rate(lambda cuts: design(cuts).chain)
        return design(chain.cuts)._replace(chain=chain)

    def cost(self, candidate: Candidate) -> Cost:
        """Returns what is minimised, and then the bytes."""
        chain = self.chain(candidate)
        return (
            chain.cycles_per_step if self._minimise == "cycles" else chain.stored_bytes,
            chain.stored_bytes,
        )

    def estimate(self, chain: Chain) -> EngineCost:
        """Returns a chain's cycles and resources on the device."""
        return engines.estimate(chain, self._device, self._hw.mhz)

    def _has_room(self, chain: Chain) -> bool:
        return self._device == sizing.device_of(Hardware()) or self.estimate(chain).fits

    def fits(self, candidate: Candidate) -> bool:
        """Returns whether a candidate reaches any rate that is asked, and fits any named device."""
        chain, rate = self.chain(candidate), self._hw.steps_per_second or 0
        return self._has_room(chain) and self.estimate(chain).steps_per_second >= rate
