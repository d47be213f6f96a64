"""What crosses a design's ports: all that a driver needs to know."""

from typing import NamedTuple

from brds.hw.design import timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.circuit import circuit_of
from brds.hw.memory import ceil_div, slot_bits
from brds.hw.network.building import Design
from brds.hw.network.quantised import INPUT
from brds.nn.head import EACH


class Streams(NamedTuple):
    """The sizes and formats of the input and output streams, as in `driver/streams.json`."""

    bits: int  # Of the widest word.
    slot_bytes: int
    inputs: int
    input_bits: int
    input_words_a_beat: int
    input_frac: int
    outputs: int
    output_words_a_beat: int
    output_beats: int  # Of a step.
    output_frac: int | None  # None if there are several parts.
    output_parts: list[dict[str, int]]  # The words, words_a_beat and frac of each, in their order.
    outputs_each_step: bool  # If not, once for a sequence.
    max_steps: int  # 0 if there is no limit.
    signature: int


def _output_parts(accelerator: Accelerator) -> list[dict[str, int]]:
    sizes = [
        (part.words, part.words_a_beat, accelerator.format_of(part).frac)
        for part in accelerator.parts
    ]
    if head := accelerator.head:
        sizes = [(head.shape.engine.outputs, 1, head.design.output_frac)]
    return [
        {"words": words, "words_a_beat": a_beat, "frac": int(frac)} for words, a_beat, frac in sizes
    ]


def streams_of(accelerator: Accelerator) -> Streams:
    """Returns the sizes and formats of an accelerator's input and output streams."""
    (first, *_), head, parts = accelerator.layers, accelerator.head, _output_parts(accelerator)
    geometries = accelerator.geometries
    return Streams(
        bits=int(accelerator.bits),
        slot_bytes=slot_bits(accelerator.bits) // 8,
        inputs=first.geometry.input_size,
        input_bits=int(accelerator.input_format.bits),
        input_words_a_beat=timing.words_a_beat(geometries)[0],
        input_frac=int(first.frac.x),
        outputs=sum(part["words"] for part in parts),
        output_words_a_beat=sum(part["words_a_beat"] for part in parts),
        output_beats=max(ceil_div(part["words"], part["words_a_beat"]) for part in parts),
        output_frac=None if parts[1:] else parts[0]["frac"],
        output_parts=parts,
        outputs_each_step=head is None or head.gives == EACH,
        max_steps=timing.most_steps(geometries) or 0,
        signature=circuit_of(accelerator).signature,
    )


def streams_of_network(design: Design) -> Streams:
    """Returns the sizes and formats of a whole model's input and output streams."""
    network, outputs, frac = design.network, design.network.graph.outputs.size, design.output_frac
    return Streams(
        bits=network.bits,
        slot_bytes=slot_bits(network.bits) // 8,
        inputs=network.graph.inputs,
        input_bits=network.bits,
        input_words_a_beat=1,
        input_frac=network.formats[INPUT],
        outputs=outputs,
        output_words_a_beat=1,
        output_beats=outputs,
        output_frac=frac,
        output_parts=[{"words": outputs, "words_a_beat": 1, "frac": frac}],
        outputs_each_step=True,
        max_steps=0,
        signature=design.chain.signature,
    )
