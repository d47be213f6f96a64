"""From a network in words to its engines, and the contents of their memories."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.memory import Stored, to_bits
from brds.hw.network import instructions
from brds.hw.network.allocation import Allocated, allocate
from brds.hw.network.assembler import Assembler, Body, Program
from brds.hw.network.chain import Chain, Cuts
from brds.hw.network.engine import Engine, Layout, Listed
from brds.hw.network.quantised import NarrowMatrix, QuantisedNetwork
from brds.support.errors import BrdsError

_MOST_INSTRUCTIONS, _MOST_VALUES = 2**14, 2**22


class Design(NamedTuple):
    """A network, and the engines that run it."""

    network: QuantisedNetwork
    chain: Chain
    programs: Sequence[Program]
    output_frac: int

    def with_lanes(self, lanes: Sequence[int]) -> "Design":
        """Returns a copy with these lanes in each engine, which gives the same words."""
        pairs = zip(self.chain.engines, lanes, strict=True)
        engines = tuple(dataclasses.replace(engine, lanes=own) for engine, own in pairs)
        return self._replace(chain=self.chain._replace(engines=engines))

    def memories(self) -> Iterator[Stored]:
        """Yields each engine's memories, in the order of `Engine.memories`."""
        network, pairs = self.network, zip(self.chain.engines, self.programs, strict=True)
        for number, (engine, program) in enumerate(pairs):
            tables = [network.tables[signal] for signal in program.tables]
            lines = [np.stack([own.b, own.a], 1) for own in tables] or [np.zeros((1, 2), int)]
            weights = [_packed(network.matrices[name], name, engine) for name in engine.layouts]
            contents = {
                "program": (np.array(engine.instructions), tuple(engine.field_bits.values())),
                "weights": (np.concatenate(weights), (engine.word_bits,) * engine.lanes),
                "scales": (np.array(program.scales)[:, None], (SCALE_BITS,)),
                "constants": (np.array(program.constants)[:, None], (engine.bits,)),
                "tables": (np.concatenate(lines), (engine.bits,) * 2),
            }
            for name, parts in contents.items():
                yield Stored(f"engine{number}/{name}", number, *parts)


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


def _engine(network: QuantisedNetwork, own: Allocated, fed: Allocated | None, lanes: int) -> Engine:
    """Returns the engine for one program. `fed` is the program that reads its outputs."""
    program, values, input_at, inputs = own
    listing = [one for body in program.opening for one in _listed(body, True)]
    listing += [one for body in program.bodies for one in _listed(body, False)]
    if len(listing) > _MOST_INSTRUCTIONS or values > _MOST_VALUES:
        raise BrdsError(
            f"a step of the model takes {len(listing):,} instructions and {values:,} values, where "
            f"the limits are {_MOST_INSTRUCTIONS:,} and {_MOST_VALUES:,}; give shorter samples, or "
            "compress its recurrent layers alone with --scope=model"
        )
    matrices = (one.matrix for one in listing if one.matrix)
    return Engine(
        listing=tuple(listing),
        layouts={name: _layout(network.matrices[name]) for name in dict.fromkeys(matrices)},
        lanes=lanes,
        bits=network.bits,
        activation_bits=network.activation_bits,
        segments=max((len(table.a) for table in network.tables.values()), default=2),
        modes=network.modes,
        feeds_another=fed is not None,
        inputs=inputs,
        outputs=fed.inputs if fed else network.graph.outputs.size,
        input_at=input_at,
        values=values,
        constants=program.constant_counts,
        tables=program.table_counts,
    )


def build(network: QuantisedNetwork, lanes: int = 1, cuts: Cuts = ()) -> Design:
    """Returns the design that runs a network, with so many lanes in each engine."""
    parts = allocate(assembled := Assembler(network, cuts))
    pairs = zip(parts, [*parts[1:], None], strict=True)
    engines = tuple(_engine(network, own, fed, lanes) for own, fed in pairs)
    return Design(network, Chain(engines, cuts), assembled.programs, assembled.output_frac)
