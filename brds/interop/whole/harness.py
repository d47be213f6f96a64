"""The host's side of a chip: from a model's inputs to frames, and from frames to its outputs."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated

import numpy as np

from brds.interop.keras import running
from brds.interop.onnx import sessions
from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import Arrays, Calls, Feed, Sample, missing_input
from brds.results.records import record
from brds.support.errors import BrdsError

ONNX, KERAS = "onnx", "keras"


@record
class Port:
    """An input of the model."""

    name: str
    shape: tuple[int | None, ...]  # Of a sample, or of a stream's frame. None is any size.
    batch_axes: tuple[int, ...]  # What a call has beside those, each of size 1.
    dtype: Annotated[str, tuple(np.sctypeDict)]


@record
class Ports:
    """How a model is called."""

    runtime: Annotated[str, (ONNX, KERAS)]
    inputs: tuple[Port, ...]
    outputs: tuple[str, ...]
    by_frames: bool = False  # A sample is a stream, and each of its frames is a call.
    settings: tuple[str, ...] = ()  # Inputs of one number, which the design has built in.

    @property
    def sample_shape(self) -> tuple[int | None, ...]:
        """That of the first input."""
        return (None,) * self.by_frames + self.inputs[0].shape

    def samples(self, arrays: Arrays) -> list[Sample]:
        """Returns the samples in the user's arrays, or refuses what the model does not take."""
        others = [port.name for port in self.inputs[1:]]
        given = {name: array for name, array in arrays.items() if name not in self.settings}
        dealt = sampling.deal(given, others, self.sample_shape)
        if lacking := [name for name in others if name not in dealt.names]:
            raise missing_input(f"{lacking[0]}, with a value for each sample")
        return dealt.samples

    def calls(self, sample: Sample) -> list[Feed]:
        """Returns the inputs of each call that a sample takes."""

        def batched(port: Port, value: np.ndarray) -> np.ndarray:
            return np.expand_dims(np.asarray(value, port.dtype), port.batch_axes)

        (first, *others), main = self.inputs, sample[0]
        shared = {
            port.name: batched(port, one) for port, one in zip(others, sample[1:], strict=True)
        }
        return [
            shared | {first.name: batched(first, one)}
            for one in (main if self.by_frames else [main])
        ]

    def outputs_of(self, calls: Sequence[Feed]) -> list[np.ndarray]:
        """Returns a sample's outputs, with no axis for the batch, from those of its calls."""
        if self.by_frames:
            return [np.stack([call[name].ravel() for call in calls]) for name in self.outputs]

        def alone(value: np.ndarray) -> np.ndarray:
            axes = [n for n in (*self.inputs[0].batch_axes, 0, 1) if value.shape[n : n + 1] == (1,)]
            return np.atleast_1d(value.squeeze(axes[0]) if axes else value)

        return [alone(calls[0][name]) for name in self.outputs]


@record
class Crossing:
    """A tensor that goes to the chip, or comes from it."""

    name: str
    shape: tuple[int, ...]  # In one step.
    time_axis: int | None = None  # Along which a call has many steps.

    def to_frames(self, value: np.ndarray) -> np.ndarray:
        """Returns a call's value as (steps, width), or refuses one of another shape."""
        steps = (
            value[None] if self.time_axis is None else value[None].swapaxes(0, self.time_axis + 1)
        )
        if steps.shape[1:] != self.shape:
            raise BrdsError(
                f"a sample gives the chip a tensor of shape {value.shape}, where it takes "
                f"{self.shape}; give samples that all have one shape"
            )
        return steps.reshape(len(steps), -1)

    def from_frames(self, frames: np.ndarray) -> np.ndarray:
        """Returns a call's value, from its steps or else from its last."""
        steps = frames.reshape(-1, *self.shape)
        return steps[-1] if self.time_axis is None else steps.swapaxes(0, self.time_axis + 1)[0]


@record
class HostPart:
    """A model that the host runs."""

    file: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@record
class Interface:
    """All that lies between a model's ports and the chip's."""

    ports: Ports
    to_chip: tuple[Crossing, ...]
    from_chip: tuple[Crossing, ...]
    before: HostPart | None = None
    after: HostPart | None = None
    # Tensors that each hold a length. After `to_chip` comes 1 for each step within it, and else 0.
    lengths: tuple[Crossing, ...] = ()

    @property
    def has_steps(self) -> bool:
        """Whether a sample is many steps of the chip, and not one."""
        return self.ports.by_frames or self.to_chip[0].time_axis is not None

    @property
    def decides_once(self) -> bool:
        """Whether a call is many steps, of which only the last counts for some output."""
        has_many = self.to_chip[0].time_axis is not None
        return has_many and any(one.time_axis is None for one in self.from_chip)


def open_part(runtime: str, part: HostPart | None, contents: Mapping[str, bytes]) -> Calls:
    """Returns a function that adds a part's outputs to each call's tensors."""
    if part is None:
        return list
    if runtime == KERAS:
        run = running.opened(contents[part.file], part.inputs, part.outputs)
    else:
        run = sessions.opened(contents[part.file])
    return lambda calls: [call | made for call, made in zip(calls, run(calls), strict=True)]


def through(run: Calls, calls: Sequence[Sequence[Feed]]) -> Iterator[list[Feed]]:
    """Runs all samples' calls together, and yields each sample's."""
    done = iter(run([call for own in calls for call in own]))
    return (list(itertools.islice(done, len(own))) for own in calls)


class Harness:
    """Runs an interface, whose host parts are among `contents`."""

    def __init__(self, interface: Interface, contents: Mapping[str, bytes]) -> None:
        self.interface, self.contents, runtime = interface, contents, interface.ports.runtime
        self._before = open_part(runtime, interface.before, contents)
        self._after = open_part(runtime, interface.after, contents)

    def frames(self, samples: Sequence[Sample]) -> list[np.ndarray]:
        """Returns what each sample gives the chip, as (steps, inputs)."""

        def of_call(call: Feed) -> np.ndarray:
            parts = [one.to_frames(call[one.name]) for one in self.interface.to_chip]
            for one in self.interface.lengths:
                steps = np.arange(len(parts[0]) * one.shape[0]).reshape(len(parts[0]), -1)
                parts.append(steps < call[one.name].item())
            return np.concatenate(parts, 1, dtype=np.float32)

        calls = list(map(self.interface.ports.calls, samples))
        return [np.concatenate(list(map(of_call, own))) for own in through(self._before, calls)]

    def outputs(
        self, samples: Sequence[Sample], frames: Sequence[np.ndarray]
    ) -> list[list[np.ndarray]]:
        """Returns each sample's outputs, given the chip's for it as (steps, outputs)."""
        ports, crossings = self.interface.ports, self.interface.from_chip
        edges = np.cumsum([np.prod(one.shape, dtype=int) for one in crossings[:-1]], dtype=int)
        calls = list(map(ports.calls, samples))
        for own, y in zip(calls, frames, strict=True):
            for one, part in zip(crossings, np.split(np.float32(y), edges, 1), strict=True):
                for call, steps in zip(own, part.reshape(len(own), -1, part.shape[1]), strict=True):
                    call[one.name] = one.from_frames(steps)
        return list(map(ports.outputs_of, through(self._after, calls)))
