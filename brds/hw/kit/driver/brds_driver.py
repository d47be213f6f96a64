"""Runs the accelerator over a transport of your own. It needs only Python's standard library.

driver = Driver.of_bundle("hw", MyDma())
outputs = driver.to_floats(driver.run(driver.to_words(steps)))
"""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

_CODES = {1: "b", 2: "h", 4: "i"}


class Transport(Protocol):
    """Bytes are those of each beat in turn, lowest first."""

    def exchange(self, packet: bytes, count: int, ends_sequence: bool) -> bytes:
        """Sends one packet of x, and returns the `count` bytes of its outputs.

        It must take outputs while it sends, since the accelerator stops when they are not taken.
        """

    def load(self, packet: bytes) -> None:
        """Sends one packet to the load port."""


def _padded(size: int, words_a_beat: int) -> int:
    return size + -size % words_a_beat


def _outputs(streams: Mapping[str, Any]) -> Iterator[tuple[int, int]]:
    """Yields each output's slot among its step's beats, and its fraction bits."""
    place = 0
    for part in streams["output_parts"]:
        for word in range(part["words"]):
            beat, lane = divmod(word, part["words_a_beat"])
            yield beat * streams["output_words_a_beat"] + place + lane, part["frac"]
        place += part["words_a_beat"]


class Driver:
    """Converts and sends steps, each a sequence of numbers.

    A word v with F fraction bits means v / 2^F.
    """

    def __init__(self, streams: Mapping[str, Any], transport: Transport) -> None:
        """Takes the contents of driver/streams.json, and the transport to use."""
        self.streams, self.transport = streams, transport
        self._highest = 2 ** (streams["input_bits"] - 1) - 1
        self._x_slots = _padded(streams["inputs"], streams["input_words_a_beat"])
        self._y_slots = [slot for slot, _ in _outputs(streams)]
        self._y_fracs = [frac for _, frac in _outputs(streams)]
        slots = streams["output_beats"] * streams["output_words_a_beat"]
        self._x, self._y = (
            struct.Struct(f"<{count}{_CODES[streams['slot_bytes']]}")
            for count in (self._x_slots, slots)
        )

    @classmethod
    def of_bundle(cls, folder: str | Path, transport: Transport) -> Driver:
        """Returns a driver for the bundle in `folder`."""
        return cls(json.loads(Path(folder, "driver", "streams.json").read_bytes()), transport)

    def to_words(self, steps: Iterable[Iterable[float]]) -> list[list[int]]:
        """Quantises real inputs to words, rounding half to even and clamping."""
        frac, highest = self.streams["input_frac"], self._highest
        return [
            [round(min(max(math.ldexp(value, frac), -highest - 1), highest)) for value in step]
            for step in steps
        ]

    def to_floats(self, outputs: Iterable[Iterable[int]]) -> list[list[float]]:
        """Returns the numbers that output words mean."""
        return [[math.ldexp(word, -self._y_fracs[n]) for n, word in enumerate(y)] for y in outputs]

    def pack(self, steps: Iterable[Sequence[int]]) -> bytes:
        """Returns the bytes of the input beats for these steps of words."""
        inputs, beats = self.streams["inputs"], []
        for step in steps:
            if len(step) != inputs or min(step) < -self._highest - 1 or max(step) > self._highest:
                raise ValueError(
                    f"a step must be {inputs} words of {self.streams['input_bits']} bits"
                )
            beats.append(self._x.pack(*step, *[0] * (self._x_slots - inputs)))
        return b"".join(beats)

    def unpack(self, packet: bytes) -> list[list[int]]:
        """Returns the words of each step in the bytes of output beats."""
        return [[y[slot] for slot in self._y_slots] for y in self._y.iter_unpack(packet)]

    def output_bytes(self, steps: int, ends_sequence: bool = True) -> int:
        """Returns the number of bytes that come back for so many steps."""
        return self._y.size * (steps if self.streams["outputs_each_step"] else ends_sequence)

    def run(self, steps: Sequence[Sequence[int]], ends_sequence: bool = True) -> list[list[int]]:
        """Returns each step's output words, or one row from a head that runs once a sequence.

        Only brds_core can carry a sequence on into the next call.
        """
        most = self.streams["max_steps"]
        if not len(steps):
            raise ValueError("a packet must have at least one step")
        if most and (len(steps) > most or not ends_sequence):
            raise ValueError(f"this design takes only whole sequences, of up to {most} steps")
        count = self.output_bytes(len(steps), ends_sequence)
        packet = self.transport.exchange(self.pack(steps), count, ends_sequence)
        if len(packet) != count:
            raise ValueError(f"the transport gave {len(packet)} bytes, not {count}")
        return self.unpack(packet)

    def load(self, beats: Sequence[int]) -> None:
        """Sends new weights, as `read_load` gives them."""
        if list(beats[3:4]) != [self.streams["signature"]]:
            raise ValueError("this load is for another circuit")
        self.transport.load(struct.pack(f"<{len(beats)}I", *beats))


def read_load(folder: str | Path) -> list[int]:
    """Returns the beats that load a bundle's weights."""
    return [int(beat, 16) for beat in Path(folder, "rtl", "load.mem").read_text().split()]
