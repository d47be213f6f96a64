"""An ONNX model's inputs and outputs: which carry data, and which carry state between calls."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import onnx

from brds.interop.onnx import operators
from brds.interop.onnx.graph import Scope
from brds.interop.onnx.states import copied_from
from brds.interop.runtimes.base import Arrays, missing_input
from brds.support.errors import BrdsError

# Of h and of c, among a recurrent node's inputs and outputs.
_STATE_PLACES = ((operators.INITIAL_H, 1), (operators.INITIAL_C, 2))


class Port(NamedTuple):
    """The declared type and shape of an input or an output."""

    dtype: np.dtype
    shape: tuple[int | None, ...]  # None for a size that is free.

    def zeros(self) -> np.ndarray:
        """Returns zeros of this type and shape, with 1 for each free size."""
        return np.zeros([size or 1 for size in self.shape], self.dtype)


class Ports(NamedTuple):
    """A model's inputs, the name of the main one, and the outputs on which it is `judged`."""

    inputs: dict[str, Port]
    main: str
    carried: dict[str, str]  # For a state input, the output that the next call takes it from.
    judged: list[str]
    streams: bool  # Whether each call takes one frame of a sample.
    recurrent: set[str]  # The inputs that are the states of recurrent nodes.


def _ports(values: Any) -> dict[str, Port]:
    return {
        value.name: Port(
            onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type),
            tuple(size.dim_value if size.dim_value > 0 else None for size in tensor.shape.dim),
        )
        for value in values
        if (tensor := value.type.tensor_type).elem_type
    }


def _alike(one: Port, other: Port) -> bool:
    sizes = zip(one.shape, other.shape, strict=False)
    agree = all(a == b or None in (a, b) for a, b in sizes)
    return agree and one.dtype == other.dtype and len(one.shape) == len(other.shape)


def find_ports(model: Any, arrays: Arrays) -> Ports:
    """Sorts a model's inputs and outputs by role. Refuses a data input that `arrays` lacks."""
    stored, top = {tensor.name for tensor in model.graph.initializer}, Scope(model)
    inputs = _ports(value for value in model.graph.input if value.name not in stored)
    outputs = _ports(model.graph.output)
    sources = {name: copied_from(top, name) for name in outputs}
    states, carried, state_outputs = set[str](), dict[str, str](), set[str]()
    takes_lengths = False  # Then a call takes whole sequences, even if it hands on their states.
    for scope, node in operators.recurrent_nodes(model).values():
        lengths = copied_from(scope, operators.input_at(node, operators.LENGTHS))
        takes_lengths |= bool(lengths & set(inputs))
        for first, last in _STATE_PLACES:
            fed = set().union(*(copied_from(scope, n) for n in node.input[first : first + 1] if n))
            given = [name for name in outputs if sources[name] & set(node.output[last : last + 1])]
            states |= fed & set(inputs)
            state_outputs |= set(given)
            pairs = itertools.product(fed & set(inputs), given)
            carried |= {name: end for name, end in pairs if _alike(inputs[name], outputs[end])}
    data = [name for name in inputs if name not in states]
    if not data:
        raise BrdsError("the model takes nothing but its LSTM's state; give one with an input")
    main = next((name for name in data if inputs[name].shape[1:]), data[0])
    # A stream's other state, such as a convolution's, is known only by its shape and its order.
    spare = [name for name in list(outputs)[1:] if carried and name not in carried.values()]
    for name in (name for name in inputs if name not in (main, *carried, *arrays)):
        if end := next((end for end in spare if _alike(inputs[name], outputs[end])), None):
            carried[name] = spare.pop(spare.index(end))
        elif name not in states:
            raise missing_input(name)
    floats = [name for name in outputs if outputs[name].dtype.kind == "f"]
    judged = [name for name in floats if name not in (*carried.values(), *state_outputs)]
    streams = bool(carried) and not takes_lengths
    return Ports(inputs, main, carried, judged or floats[:1], streams, states)
