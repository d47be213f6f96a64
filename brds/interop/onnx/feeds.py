"""Turns the user's samples into the inputs of each call of an ONNX model."""

from collections.abc import Iterator, Sequence

import numpy as np

from brds.interop.onnx.ports import Ports
from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import Arrays, Feed, Sample
from brds.support.errors import BrdsError


def frame_shape(declared: Sequence[int | None]) -> list[int | None]:
    """Returns the shape of a stream's input without its batch and time axes."""
    shape = list(declared)
    while shape[1:] and shape[0] in (None, 1):
        shape.pop(0)
    return shape


class Feeder:
    """Arranges samples in the shapes and batches that a model declares.

    Attributes:
      axis: the batch's axis in the main input.
      batch: the rows of one call; 1 unless the model was exported for a fixed number.
    """

    def __init__(self, ports: Ports, arrays: Arrays, usual_axis: int) -> None:
        self._ports, self._others = ports, [name for name in ports.inputs if name != ports.main]
        self._shape = list(ports.inputs[ports.main].shape)
        if not self._shape:  # The model does not declare it.
            self._shape = [None] * max(3, sampling.main_arrays(arrays, self._others)[0].ndim)
        # Of two fixed sizes, the samples show which is the batch's.
        both_are_fixed = self._shape[2:] and self._shape[1] and (self._shape[0] or 0) > 1
        errors = []
        for axis in (usual_axis, 1) if both_are_fixed else (usual_axis,):
            try:
                self._deal(arrays, axis)
                return
            except BrdsError as error:
                errors.append(error)
        raise errors[0]

    def _deal(self, arrays: Arrays, axis: int) -> None:
        ports, shape = self._ports, list(self._shape)
        self.axis, self.batch = axis, shape[axis] or 1
        if ports.streams:
            # A stream's frame may have no batch axis. If it has, so have its states.
            if not all(self.batch in ports.inputs[name].shape[:-1] for name in ports.carried):
                self.batch = 1
            if self.batch > 1:
                shape[axis] = 1
            shape = [None, *frame_shape(shape)]
        else:
            shape.pop(axis)
        self.dealt = sampling.deal(arrays, self._others, shape)

    def _other_input(self, name: str, value: np.ndarray) -> np.ndarray:
        """Returns one sample's value of a further input, repeated in every row."""
        port = self._ports.inputs[name]
        value, shape = np.asarray(value, port.dtype), port.zeros().shape
        one_row = list(shape)
        if self.batch in shape and value.size * self.batch == np.prod(shape):
            one_row[shape.index(self.batch)] = 1
        if value.size == np.prod(one_row):
            return np.broadcast_to(value.reshape(one_row), shape).copy()
        return value.reshape((1,) * (len(shape) - value.ndim) + value.shape)

    def _main_input(self, values: np.ndarray) -> np.ndarray:
        """Returns one sample as a batch of one for each call, with the calls on axis 0."""
        if not self._ports.streams:
            return np.expand_dims(values, self.axis)[None]
        return np.expand_dims(values, tuple(range(1, len(self._shape) - values.ndim + 2)))

    def filled(self, rows: Sequence[np.ndarray], axis: int) -> np.ndarray:
        """Returns batches of one joined along `axis`, with the last repeated to fill the batch."""
        if self.batch == 1:
            return rows[0]
        return np.concatenate([*rows, *[rows[-1]] * (self.batch - len(rows))], axis)

    def feeds(self, group: Sequence[Sample]) -> Iterator[Feed]:
        """Yields each call's inputs, as the same dict, so that states put in it are carried on.

        Only the main input may differ among the samples of `group`.
        """
        inputs, main = self._ports.inputs, self._ports.main
        given = dict(zip(self.dealt.names, group[0][1:], strict=True)) | self.dealt.constants
        feed = {name: port.zeros() for name, port in inputs.items()}
        feed |= {name: self._other_input(name, value) for name, value in given.items()}
        rows = [self._main_input(np.asarray(sample[0], inputs[main].dtype)) for sample in group]
        for feed[main] in self.filled(rows, self.axis + 1):
            yield feed
