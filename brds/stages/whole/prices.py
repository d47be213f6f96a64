"""A candidate's engine, bytes and cycles, before it has any weights."""

import dataclasses
import functools

from brds.configs.hardware import Hardware
from brds.hw.network import building, cost
from brds.hw.network.engine import Engine, Layout
from brds.pruning import short_gaps
from brds.results.network import EngineCost
from brds.search.smallest.candidates import Candidate
from brds.search.smallest.walk import Cost
from brds.stages import sizing
from brds.stages.smallest.options import usual_words
from brds.stages.whole.versions import Versions

_LANES = 1, 2, 4, 8, 16, 32, 64, 128  # Among which a rate chooses.
_SOME_BITS = 8


class Prices:
    """Every candidate has about the original's program, so one assembly prices them all."""

    def __init__(self, hw: Hardware, minimise: str, versions: Versions) -> None:
        self._hw, self._minimise, self._versions = hw, minimise, versions
        widths = (hw.weight_bits or _SOME_BITS,) * len(versions.full)
        network = versions.in_words(Candidate(versions.full, widths, usual_words(hw)))
        self._dense, self._device = building.build(network, hw.engines).engine, sizing.device_of(hw)
        self.engine = functools.cache(self._engine)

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

    def _engine(self, candidate: Candidate) -> Engine:
        """Returns its engine, with the fewest lanes that reach any rate which is asked for."""
        keep, bits, (activation_bits, cell_bits, segments, _) = candidate
        layouts = map(self._layout, range(len(keep)), keep, bits)
        engine = dataclasses.replace(
            self._dense,
            layouts=dict(zip(self._versions.names, layouts, strict=True)),
            bits=cell_bits,
            activation_bits=activation_bits,
            segments=segments,
        )
        return self.at_the_rate(engine)

    def at_the_rate(self, engine: Engine) -> Engine:
        """Returns an engine with the fewest lanes that reach any rate, or else with the fastest."""
        if not self._hw.steps_per_second:
            return engine
        options = [dataclasses.replace(engine, lanes=lanes) for lanes in _LANES]
        allowed = self._hw.mhz * 1e6 / self._hw.steps_per_second
        return min(options, key=lambda one: max(one.cycles_per_step, allowed))

    def cost(self, candidate: Candidate) -> Cost:
        """Returns what is minimised, and then the bytes."""
        engine = self.engine(candidate)
        return (
            engine.cycles_per_step if self._minimise == "cycles" else engine.stored_bytes,
            engine.stored_bytes,
        )

    def estimate(self, engine: Engine) -> EngineCost:
        """Returns an engine's cycles and resources on the device."""
        return cost.estimate(engine, self._device, self._hw.mhz)

    def fits(self, candidate: Candidate) -> bool:
        """Returns whether a candidate reaches any rate that is asked, and fits any named device."""
        found = self.estimate(self.engine(candidate))
        is_usual = self._device == sizing.device_of(Hardware())
        return (found.fits or is_usual) and found.steps_per_second >= (
            self._hw.steps_per_second or 0
        )
