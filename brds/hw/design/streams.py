"""What crosses a design's ports: all that a driver needs to know."""

from typing import NamedTuple

from brds.hw.design import timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.circuit import circuit_of
from brds.nn.head import EACH


class Streams(NamedTuple):
    bits: int
    slot_bytes: int
    inputs: int
    input_words_a_beat: int
    input_frac: int
    outputs: int
    output_words_a_beat: int
    output_frac: int
    outputs_each_step: bool  # If not, once for a sequence.
    max_steps: int  # 0 if there is no limit.
    signature: int


def slot_bits(bits: int) -> int:
    """The narrowest integer type that holds so many."""
    return max(8, 1 << (bits - 1).bit_length())


def streams_of(accelerator: Accelerator) -> Streams:
    (first, *_), last, head = accelerator.layers, accelerator.layers[-1], accelerator.head
    geometries = [layer.geometry for layer in accelerator.layers]
    return Streams(
        bits=int(accelerator.bits),
        slot_bytes=slot_bits(accelerator.bits) // 8,
        inputs=first.geometry.input_size,
        input_words_a_beat=timing.words_a_beat(geometries)[0],
        input_frac=int(first.frac.x),
        outputs=head.stages[-1].shape.outputs if head else accelerator.h_size,
        output_words_a_beat=1 if head else timing.h_words(last.geometry),
        output_frac=int(head.stages[-1].frac if head else last.frac.h),
        outputs_each_step=head is None or head.gives == EACH,
        max_steps=timing.most_steps(geometries) or 0,
        signature=circuit_of(accelerator).signature,
    )
