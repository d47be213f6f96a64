"""Seeded random graphs of every block, with random counts, widths and lanes."""

import itertools

import numpy as np

from brds.hw.network import building, calibration, observing
from brds.interop import gates
from brds.interop.whole import finishing
from brds.interop.whole.tracer import Tracer
from brds.interop.whole.windows import Windows
from brds.nn.cells import BACKWARD, FORWARD, Cell
from brds.nn.network import places
from brds.pruning import rounding, short_gaps
from brds.pruning.refit import Moments

FUNCTIONS = "relu", "tanh", "sigmoid", "elu", "gelu", "relu:1.5", "leaky_relu:0.2"


class Maker:
    """Each method takes and gives places of (1, steps, channels)."""

    def __init__(self, rng, streams):
        self.rng, self.streams, self.tracer = rng, streams, Tracer(over_time=streams)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def stored(self, *shape):
        values = self.rng.normal(size=shape) / np.sqrt(np.prod(shape[1:]))
        return self.tracer.constants.add(values, f"w{self.rng.integers(2**62)}")

    def dense(self, x):
        rows = self.pick(1, 3, 6)
        return self.tracer.dense(
            x, self.stored(rows, x.shape[-1]), self.pick(None, self.stored(rows))
        )

    def windows(self, x):
        taps, apart = self.pick(2, 3), self.pick(1, 2)
        if self.streams:
            return Windows([taps], [1], [apart], [((taps - 1) * apart, 0)])
        return Windows([taps], [self.pick(1, 2)], [apart]).same(x)

    def convolution(self, x):
        windows, channels = self.windows(x), x.shape[-1]
        rows, each = self.pick((4, channels), (2 * channels, 1))
        return self.tracer.convolve(
            x, self.stored(rows, *windows.sizes, each), self.stored(rows), windows
        )

    def image(self, x):
        frames = x.reshape(x.shape[1], -1, 1, 1).repeat(2, 2)
        windows = Windows([2, 2], [1, 2], [1, 1]).same(frames)
        made = self.tracer.convolve(frames, self.stored(2, 2, 2, 1), None, windows)
        pooled = self.tracer.pool(
            made, Windows([2, 1], [2, 1], [1, 1]).same(made), self.pick(True, False)
        )
        return pooled.reshape(1, x.shape[1], -1)

    def pooling(self, x):
        summary = self.tracer.reduce(x, [2 if self.streams else 1], self.pick(None, 0.3))
        return self.tracer.combine(self.pick("add", "subtract"), x, summary)

    def recurrence(self, x):
        kind = self.pick("lstm", "gru", "gru_reset_before")
        cell = Cell(kind, direction=FORWARD if self.streams else self.pick(FORWARD, BACKWARD))
        units = self.pick(2, 5)
        rows = units * len(cell.definition.gates)
        arrays = (
            self.stored(rows, x.shape[-1]),
            self.stored(rows, units),
            self.stored(rows),
            self.stored(rows),
        )
        computed = [] if self.streams else [np.resize(x, units)]
        start = [self.pick(None, self.stored(units), *computed)]
        made = self.tracer.recur(x[0], cell, arrays, gates.KERAS, start)
        return self.pick(made[:1], made[:1, -1:], made[-1:])

    def pointwise(self, x):
        scaled = self.tracer.scale(x, *self.rng.normal(size=(2, x.shape[-1])))
        return self.tracer.activate(scaled, self.pick(*FUNCTIONS))

    def branches(self, x):
        other = self.tracer.activate(x[..., ::-1], self.pick("softmax", "log_softmax"))
        both = self.tracer.combine(self.pick("multiply", "maximum"), x, other)
        return np.concatenate(
            [both, x[..., :2], np.broadcast_to(self.stored(1), (*x.shape[:2], 1))], -1
        )


def random_network(seed):
    """A network, and sequences of its inputs. Odd seeds stream."""
    rng, streams = np.random.default_rng(seed), bool(seed % 2)
    maker = Maker(rng, streams)
    x = given = places.of(places.INPUT, 1, 1 if streams else 5, 3)
    kinds = "dense", "convolution", "image", "pooling", "recurrence", "pointwise", "branches"
    outputs = []
    for kind in ("dense", "recurrence", *rng.permutation(kinds)[:4])[::-1]:
        maker.tracer.name = str(kind)
        outputs.append(x := getattr(maker, kind)(x))
    network = finishing.finished(maker.tracer, given.size, outputs[-1:] + outputs[1:3]).network
    return network, list(rng.normal(size=(30, 8 if streams else 2, given.size)).astype(np.float32))


def random_design(seed, widths=None):
    """Also gives the pruned network in floats. `widths` are of weights, operands and values."""
    network, x = random_network(seed)
    rng, before = np.random.default_rng(seed), observing.observe(network, x)
    moments = {name: Moments(*own.moments()) for name, own in before.operands.items()}
    matrices, masks = dict(network.matrices), dict(network.masks)
    for name, mask in network.masks.items():
        if name not in network.fixed_weights and mask.shape[1] > 1 and seed % 3:
            keep = int(rng.integers(1, mask.shape[1]))
            matrices[name], masks[name] = short_gaps.refit(
                matrices[name], moments[name], keep, False
            )
    network = network._replace(matrices=matrices, masks=masks)
    values = int(rng.choice([8, 13, 16, 19, 26, 32]))
    widths = widths or (None, int(rng.integers(4, min(values, 20) + 1)), values)
    each = (
        itertools.repeat(widths[0])
        if widths[0]
        else rng.integers(2, rng.choice([5, 17]), len(masks)).tolist()
    )
    rounded = {
        name: rounding.round_matrix(matrices[name], masks[name], moments[name], bits, 12)
        for name, bits in zip(matrices, each, strict=False)
    }
    segments = 256 if widths[0] else int(rng.choice([2, 16, 64]))
    words = calibration.quantise(
        network, rounded, [observing.observe(network, x)], *widths[1:], segments
    )
    starts = [block.name for block in network.graph.blocks if block.matrices][1:]
    lanes = rng.choice([1, 2, 3, 4, 8], 3).tolist()
    cuts = tuple(rng.permutation(starts)[: (0, 0, 1, 2, 0)[seed % 5] + (seed == 5)].tolist())
    design = building.build(words, cuts=cuts)
    return design.with_lanes(lanes[: len(cuts) + 1]), network, x
