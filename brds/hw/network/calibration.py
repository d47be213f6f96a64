"""Choosing a network's formats and tables, from what it did in floating point."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from brds.hw.arithmetic.activations import fit_table
from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.hw.network.fixed import MOST_SHIFT
from brds.hw.network.observing import Observed
from brds.hw.network.quantised import Lookup, NarrowMatrix, QuantisedNetwork
from brds.nn.network.graph import Network, RoundedMatrix
from brds.support.errors import BrdsError

# The range of a format over its signal's peak, which loud inputs have already raised. A state may
# grow further in a long run. Narrow words can spare little.
_LEAST_ROOM, _HEADROOM, _OF_A_STATE = 1.1, 2, 4
_NARROW_VALUES, _NARROW_OPERANDS = 16, 12
_LEAST_PEAK = 2.0**-20
_FAR = np.array([-1e4, -1e2, 1e2, 1e4])  # Arguments at which a bounded function has levelled off.
_REACHES, _GRID, _GRID_SHARE = 8, 2048, 0.02


def _frac(peak: float, bits: int) -> int:
    """Returns the most fraction bits with which words reach `peak`, or all but reach it."""
    return bits - 1 - math.ceil(math.log2(0.99 * (peak if peak > _LEAST_PEAK else 1)))


def _bound(function: Callable[[Any], Any]) -> float:
    """Returns the magnitude that a function levels off at, or 0 if it grows without bound."""
    ends = np.abs(np.asarray(function(_FAR)))
    return float(ends.max()) if np.allclose(ends[[0, 3]], ends[[1, 2]], atol=0.02) else 0.0


def _lookup(
    function: Callable[[Any], Any],
    samples: np.ndarray,
    bits: int,
    segments: int,
    frac: int,
    frac_out: int,
) -> Lookup:
    """Returns the table with the least error, among those that reach less and less far.

    Past its reach a table is level, which must do for all of its arguments' range too.
    """
    arithmetic, segments = Arithmetic.of(bits, "nearest"), min(segments, 1 << (bits - 1))
    grid = np.linspace(-1, 1, _GRID) * 2.0 ** (bits - 1 - frac)
    points = np.concatenate([samples, grid])
    wanted, words = np.asarray(function(points)), arithmetic.to_words(points, frac)
    weight = np.repeat([1 / len(samples), _GRID_SHARE / _GRID], [len(samples), _GRID])
    # The slopes get the finest format that holds twice the steepest.
    steepest = np.abs(np.diff(wanted[-_GRID:]) / np.diff(grid)).max()
    shift = min(max(_frac(2 * max(steepest, 1), bits) + frac - frac_out, 0), MOST_SHIFT)

    def fitted(segment_shift: int) -> tuple[float, Lookup]:
        def rescaled(v: np.ndarray) -> np.ndarray:
            return np.asarray(function(np.ldexp(v, shift - frac)), np.float64)

        given = np.ldexp(samples, frac - shift)
        a, b, _ = fit_table(arithmetic, rescaled, given, segments, segment_shift, shift, frac_out)
        end = segments // 2 << segment_shift
        held = np.clip(words, -end, end - 1).astype(np.int64)
        segment = (held >> segment_shift) + segments // 2
        found = np.ldexp(np.ldexp(a[segment] * held, -shift) + b[segment], -frac_out)
        return weight @ (found - wanted) ** 2, Lookup(a, b, segment_shift, shift, frac)

    widest = bits - segments.bit_length() + 1
    options = map(fitted, range(widest, max(widest - _REACHES, -1), -1))
    return min(options, key=lambda option: option[0])[1]


def _peaks(observed: Sequence[Observed], bits: int) -> dict[str, float]:
    """Returns the magnitude that each signal's format must reach."""
    first, peaks = observed[0], dict[str, float]()
    for signal in first.peaks:
        peak = max(one.peaks[signal] for one in observed)
        if not math.isfinite(peak):
            raise BrdsError(f"the model gives NaN or Inf in {signal}; give inputs that it can take")
        bound = _bound(first.functions[signal]) if signal in first.functions else 0
        room = _OF_A_STATE if signal in first.carried and peak > 1 else _HEADROOM
        peaks[signal] = (room if bits > _NARROW_VALUES else _LEAST_ROOM) * max(peak, bound)
    return peaks


def quantise(
    network: Network,
    rounded: Mapping[str, RoundedMatrix],
    observed: Sequence[Observed],
    activation_bits: int,
    bits: int,
    segments: int,
    *,
    like: QuantisedNetwork | None = None,
) -> QuantisedNetwork:
    """Returns a network in words, with formats that hold all that was `observed`.

    Args:
      like: a network with the same graph, whose formats to take instead.
    """
    formats = {signal: _frac(peak, bits) for signal, peak in _peaks(observed, bits).items()}
    first, operand_fracs = observed[0], dict[str, int]()
    for name, own in rounded.items():
        peak = max(one.operands[name].peak for one in observed)
        room = _HEADROOM if activation_bits > _NARROW_OPERANDS else 1
        operand_fracs[name] = _frac(room * peak, activation_bits)
        # A sum is only ever shifted right, and its format must hold its bias.
        signal, bias = first.operands[name].signal, 0 if own.bias is None else own.bias
        holding = [_frac(1.02 * np.abs(bias).max(), bits)] if np.any(bias) else []
        formats[signal] = min(formats[signal], operand_fracs[name] + own.frac, *holding)
    if like:
        formats = like.formats
        operand_fracs = {name: own.operand_frac for name, own in like.matrices.items()}

    def narrow(name: str, own: RoundedMatrix) -> NarrowMatrix:
        rows, width = own.integers.shape
        columns = np.nonzero(network.masks[name])[1].reshape(rows, -1).astype(np.int32)
        frac = formats[first.operands[name].signal]
        bias = None if own.bias is None else Arithmetic.of(bits).to_words(own.bias, frac)
        weights = np.take_along_axis(own.integers, columns, 1)
        fracs = own.frac, operand_fracs[name]
        return NarrowMatrix(weights, columns, width, own.bits, own.scales, *fracs, bias)

    def table(signal: str) -> Lookup:
        samples = np.concatenate([one.samples(signal) for one in observed])
        room = _HEADROOM if bits > _NARROW_VALUES else _LEAST_ROOM
        frac = like.tables[signal].frac if like else _frac(room * np.abs(samples).max(), bits)
        return _lookup(first.functions[signal], samples, bits, segments, frac, formats[signal])

    matrices = {name: narrow(name, own) for name, own in rounded.items()}
    tables = {signal: table(signal) for signal in first.functions}
    return QuantisedNetwork(network.graph, bits, activation_bits, formats, matrices, tables)
