"""From the float layers after h to a head: its shape before it has weights, and then its words."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from brds.configs.hardware import Hardware
from brds.hw.arithmetic.datapath import MAX_ACTIVATION_BITS, MAX_WEIGHT_BITS, SCALE_BITS
from brds.hw.design import head
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.block import BlockDesign
from brds.hw.design.head import FOR_THE_HOST, Head, HeadShape, Step, unbuildable
from brds.hw.network import building, calibration, observing
from brds.hw.network.quantised import INPUT, Lookup, NarrowMatrix, QuantisedNetwork
from brds.nn import wiring
from brds.nn.head import LAST, SKIP, FloatHead, Linear, folded
from brds.nn.network.graph import Matrix, Network
from brds.nn.weights import Layers
from brds.pruning import rounding
from brds.pruning.refit import Moments

_MOST_WEIGHTS, _MOST_STEPS = 2**22, 4096
# On the exact datapath no search tries a head's widths, so they are cautious. Narrowing a small
# matrix saves few bytes, and 8 bits in an amplifier's 32 weights can add 3% to its error.
_LEAST_WEIGHT_BITS, _SMALL_MATRIX = 8, 1024
_SPARE_RANGE, _ROOMY_BITS = 1.8, 10  # For unseen inputs, where words have a bit to spare.


def weight_bits(weights: int, of_the_layers: int, is_exact: bool) -> int:
    """Returns the width of a matrix of so many weights, given that of the layers' widest."""
    least = MAX_WEIGHT_BITS if weights <= _SMALL_MATRIX else _LEAST_WEIGHT_BITS
    return min(max(of_the_layers, least * is_exact), MAX_WEIGHT_BITS)


class _Widths(NamedTuple):
    of_the_layers: int
    is_exact: bool
    operands: int
    values: int

    def of_matrix(self, weights: int) -> int:
        return weight_bits(weights, self.of_the_layers, self.is_exact)


def _widths(layers: Sequence[BlockDesign]) -> _Widths:
    weights, _, cell = max(layer.widths for layer in layers)
    return _Widths(weights, layers[-1].datapath.is_exact, min(cell, MAX_ACTIVATION_BITS), cell)


def _on_the_chip(floats: FloatHead, width: int) -> tuple[list[Any], tuple[str, ...]]:
    """Returns the steps that the chip runs, with scalings folded in, and any last softmax."""
    steps = list(folded(floats.steps, width))
    is_left = bool(steps) and isinstance(steps[-1], str) and steps[-1] in FOR_THE_HOST
    return (steps[:-1], (str(steps[-1]),)) if is_left else (steps, ())


def _sizes(steps: Sequence[Linear | str]) -> list[Step]:
    return [len(step.weight) if isinstance(step, Linear) else step for step in steps]


def _blank(steps: Sequence[Linear | str], width: int) -> QuantisedNetwork:
    """Returns a head with no weights. No two formats are alike, so no program is longer."""
    graph, matrices, tables = head.graph_of(_sizes(steps), width, 1), {}, {}
    for number, step in enumerate(steps):
        if isinstance(step, Linear):
            zeros, ones = np.zeros(step.weight.shape, np.int8), np.ones(len(step.weight), int)
            columns = np.broadcast_to(np.arange(zeros.shape[1]), zeros.shape)
            own = NarrowMatrix(zeros, columns, zeros.shape[1], 8, ones, 0, 0, ones)
            matrices[head.signal_of(number)] = own
        elif step not in (SKIP, "relu"):
            tables[head.signal_of(number)] = Lookup(np.zeros(2), np.zeros(2), 0, 0, 1)
    formats = {INPUT: 0} | {block.name: -n for n, block in enumerate(graph.blocks)}
    return QuantisedNetwork(graph, 16, 16, formats, matrices, tables)


def blank_shape(floats: FloatHead, layers: Layers) -> HeadShape:
    """Returns a head's shape with any widths, or refuses it. Only the weights' shapes are read."""
    zeros: Any = [
        jax.tree.map(lambda part: np.zeros(part.shape, "f4"), s) if isinstance(s, Linear) else s
        for s in floats.steps
    ]
    width, inputs = wiring.output_size(layers), layers[0].w_x.shape[1]
    steps, _ = _on_the_chip(FloatHead(zeros), width)
    sizes, weights = _sizes(steps), sum(s.weight.size for s in steps if isinstance(s, Linear))
    skipped = head.skipped_words(sizes, width)
    if early := set(FOR_THE_HOST).intersection(sizes):
        raise unbuildable(f"it has {min(early)} before its end")
    if not weights:
        raise unbuildable("it has no Linear layer")
    if weights > _MOST_WEIGHTS:
        raise unbuildable(
            f"it is too large, with {weights:,} weights where the limit is {_MOST_WEIGHTS:,}"
        )
    if skipped and not wiring.streams(layers):
        raise unbuildable("a skip connection needs layers that run forwards")
    if skipped and (sizes.count(SKIP) > 1 or skipped > inputs or floats.gives == LAST):
        raise unbuildable("its skip connection does not suit it")
    (engine,) = building.build(_blank(steps, width)).chain.engines
    return HeadShape(engine, floats.gives, skipped)


@functools.lru_cache(64)
def _with_widths(shape: HeadShape, widths: _Widths, segments: int) -> HeadShape:
    engine = shape.engine.with_words(widths.values, widths.operands, segments)
    layouts = {
        k: own._replace(weight_bits=widths.of_matrix(own.rows * own.keep))
        for k, own in engine.layouts.items()
    }
    return shape._replace(engine=dataclasses.replace(engine, layouts=layouts))


def after(layers: Sequence[BlockDesign], shape: HeadShape | None) -> list[BlockDesign]:
    """Returns the layers with this head after them, at the widths that follow from theirs."""
    own = shape and _with_widths(shape, _widths(layers), layers[-1].segments)
    return [*layers[:-1], layers[-1]._replace(head=own)]


class Sample(NamedTuple):
    """Real steps, one a row: the words of the first layer's x and the last one's h, and float h."""

    x_words: np.ndarray
    h_words: np.ndarray
    h: np.ndarray


def with_calibrated_head(
    stack: Accelerator, floats: FloatHead, sample: Sample, hw: Hardware, like: Head | None = None
) -> Accelerator:
    """Returns a stack with a head whose formats suit the words that the stack gives.

    Args:
      like: a head whose formats to keep.
    """
    frac_x, frac_h = int(stack.layers[0].frac.x), int(stack.layers[-1].frac.h)
    steps, left = _on_the_chip(floats, stack.h_size)
    graph = head.graph_of(_sizes(steps), stack.h_size, 2.0 ** (frac_h - frac_x))
    linears = {head.signal_of(n): s for n, s in enumerate(steps) if isinstance(s, Linear)}
    matrices = {
        name: Matrix(np.asarray(w), np.zeros(len(w), "f4") if b is None else np.asarray(b))
        for name, (w, b) in linears.items()
    }
    masks = {name: np.ones(own.weight.shape, bool) for name, own in matrices.items()}
    network, skipped = Network(graph, matrices, masks), graph.inputs - stack.h_size
    taken = np.random.default_rng(0).permutation(len(sample.h))[:_MOST_STEPS]

    def observed(h: np.ndarray) -> observing.Observed:
        x = np.ldexp(sample.x_words[taken, :skipped], -frac_h)
        return observing.observe(network, list(np.hstack([h[taken], x])[:, None]))

    seen = observed(np.ldexp(sample.h_words, -frac_h))
    moments = {name: Moments(*own.moments()) for name, own in seen.operands.items()}
    if hw.bias_correction:  # The first bias makes up for the mean error of h.
        first, (weight, bias) = next(iter(matrices.items()))
        lost = observed(sample.h).operands[first].moments()[0] - moments[first].mean
        matrices[first] = Matrix(weight, bias + weight @ lost)
    widths = _widths(stack.designs)
    bits = {name: widths.of_matrix(mask.size) for name, mask in masks.items()}
    rounded = {
        name: rounding.round_matrix(own, masks[name], moments[name], bits[name], SCALE_BITS)
        for name, own in matrices.items()
    }
    if widths.values >= _ROOMY_BITS:
        seen.peaks = {signal: _SPARE_RANGE * peak for signal, peak in seen.peaks.items()}
    pinned = like.design.network if like else None
    if pinned and (pinned.matrices.keys(), pinned.tables.keys()) != (
        rounded.keys(),
        seen.functions.keys(),
    ):
        raise unbuildable("its layers are not those of the head of config.hw.like")
    words = calibration.quantise(
        network, rounded, [seen], widths.operands, widths.values, hw.segments, like=pinned
    )
    words = dataclasses.replace(words, formats=words.formats | {INPUT: frac_h})
    return stack.with_sized_head(Head(building.build(words), floats.gives, skipped, left))
