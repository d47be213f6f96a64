"""From a network in words to an engine, and the contents of its memories."""

import dataclasses
from typing import NamedTuple

import numpy as np

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.design.streams import Streams
from brds.hw.memory import Stored, slot_bits, to_bits
from brds.hw.network import instructions
from brds.hw.network.allocation import allocate
from brds.hw.network.assembler import Assembler, Body
from brds.hw.network.engine import Engine, Layout, Listed
from brds.hw.network.quantised import INPUT, NarrowMatrix, QuantisedNetwork
from brds.support.errors import BrdsError

FOLDER = "engine"
_MOST_INSTRUCTIONS, _MOST_VALUES = 2**14, 2**22


class Design(NamedTuple):
    """A network, and the engine that runs it."""

    network: QuantisedNetwork
    engine: Engine
    assembled: Assembler

    def with_lanes(self, lanes: int) -> "Design":
        """Returns a copy with other lanes, which gives the same words."""
        return self._replace(engine=dataclasses.replace(self.engine, lanes=lanes))

    @property
    def streams(self) -> Streams:
        """The sizes and formats of what crosses its ports."""
        engine, frac = self.engine, self.assembled.output_frac
        return Streams(
            bits=engine.bits,
            slot_bytes=slot_bits(engine.bits) // 8,
            inputs=engine.inputs,
            input_bits=engine.bits,
            input_words_a_beat=1,
            input_frac=self.network.formats[INPUT],
            outputs=engine.outputs,
            output_words_a_beat=1,
            output_beats=engine.outputs,
            output_frac=frac,
            output_parts=[{"words": engine.outputs, "words_a_beat": 1, "frac": frac}],
            outputs_each_step=True,
            max_steps=0,
            signature=engine.signature,
        )

    def memories(self) -> list[Stored]:
        """Returns the memories, in the order of `Engine.memories`."""
        engine, assembled = self.engine, self.assembled
        tables = [self.network.tables[signal] for signal in assembled.tables]
        lines = [np.stack([own.b, own.a], 1) for own in tables] or [np.zeros((1, 2), int)]
        weights = [_packed(self.network.matrices[name], name, engine) for name in engine.layouts]
        contents = {
            "program": (np.array(engine.instructions), tuple(engine.field_bits.values())),
            "weights": (np.concatenate(weights), (engine.word_bits,) * engine.lanes),
            "scales": (np.array(assembled.scales)[:, None], (SCALE_BITS,)),
            "constants": (np.array(assembled.constants)[:, None], (engine.bits,)),
            "tables": (np.concatenate(lines), (engine.bits,) * 2),
        }
        return [Stored(f"{FOLDER}/{name}", 0, *parts) for name, parts in contents.items()]


def _layout(matrix: NarrowMatrix) -> Layout:
    rows, keep = matrix.weights.shape
    return Layout(rows, matrix.width, keep, int(matrix.gaps.max()).bit_length(), matrix.bits)


def _packed(matrix: NarrowMatrix, name: str, engine: Engine) -> np.ndarray:
    """Returns a matrix's part of the weights' memory, as (addresses, lanes)."""
    layout, lanes, word_bits = engine.layouts[name], engine.lanes, engine.word_bits
    fields = matrix.weights.astype(np.int64) << layout.gap_bits | matrix.gaps
    fields = np.pad(fields, [(0, -layout.rows % lanes), (0, 0)])
    by_lane = fields.reshape(-1, lanes, layout.keep).swapaxes(0, 1).reshape(-1, 1)
    bits = to_bits(by_lane, [layout.field_bits]).reshape(lanes, -1)
    bits = np.pad(bits, [(0, 0), (0, -bits.shape[1] % word_bits)])
    words = np.packbits(bits.ravel(), bitorder="little").view(f"<u{word_bits // 8}")
    return words.reshape(lanes, -1).T.astype(np.int64)


def _listed(body: Body, is_opening: bool) -> list[Listed]:
    lines = body.lines if body.accumulates or body.lines[1:] else [instructions.folded(*body.lines)]
    listed, times = [], 0
    for number, instruction in reversed(instructions.loops(lines)):
        times = 0 if is_opening else instruction.repeats or times
        listed.append(Listed(instruction, body.owner, body.matrices.get(number), times))
    return listed[::-1]


def build(network: QuantisedNetwork, lanes: int) -> Design:
    """Returns the design that runs a network with so many lanes."""
    bodies, values, input_at = allocate(assembled := Assembler(network))
    opening = len(assembled.opening)
    listing = [one for n, body in enumerate(bodies) for one in _listed(body, n < opening)]
    if len(listing) > _MOST_INSTRUCTIONS or values > _MOST_VALUES:
        raise BrdsError(
            f"a step of the model takes {len(listing):,} instructions and {values:,} values, where "
            f"the limits are {_MOST_INSTRUCTIONS:,} and {_MOST_VALUES:,}; give shorter samples, or "
            "compress its recurrent layers alone with --scope=model"
        )
    engine = Engine(
        listing=tuple(listing),
        layouts={
            one.matrix: _layout(network.matrices[one.matrix]) for one in listing if one.matrix
        },
        lanes=lanes,
        bits=network.bits,
        activation_bits=network.activation_bits,
        segments=max((len(own.a) for own in network.tables.values()), default=2),
        inputs=network.graph.inputs,
        outputs=network.graph.outputs.size,
        input_at=input_at,
        values=values,
        constants=assembled.constant_counts,
        tables=assembled.table_counts,
    )
    return Design(network, engine, assembled)
