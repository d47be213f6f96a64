"""The batch of an ONNX model: its axis, and a copy of the model that takes one sample."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import onnx

from brds.interop.onnx import edits, operators
from brds.interop.onnx.graph import OPERATORS, Scope, set_nodes
from brds.interop.onnx.ports import Port
from brds.interop.onnx.sessions import Run, open_session
from brds.interop.runtimes.base import Feed
from brds.support.errors import BrdsError

_FREE_SIZES = 1009, 1013, 1019, 1021  # They stand for sizes that a model leaves free, by axis.
_SIDE_BY_SIDE = "Add", "Sub", "Mul", "Div", "Max", "Min", "Where", "Concat"
_OF_A_RECURRENCE = {operators.LENGTHS: 0, operators.INITIAL_H: 1, operators.INITIAL_C: 1}


def _sizes(port: Port) -> list[int]:
    return [size or _FREE_SIZES[min(axis, 3)] for axis, size in enumerate(port.shape)]


def _with_sizes(model: Any, shapes: Mapping[str, Sequence[int | None]]) -> Any:
    """Returns a copy whose inputs have these shapes, and in which no other shape is declared."""
    edited = edits.giving(model, [value.name for value in model.graph.output])
    del edited.graph.value_info[:]
    for value in edited.graph.input:
        if value.name in shapes:
            kind = value.type.tensor_type.elem_type
            value.CopyFrom(onnx.helper.make_tensor_value_info(value.name, kind, shapes[value.name]))
    return edited


def axis_of(model: Any, main: str, port: Port) -> int | None:
    """Returns the main input's axis for the batch, or None if it has none.

    That is the axis whose size is the number of sequences that the first recurrent node runs.
    """
    sizes, nodes = _sizes(port), [node for node in model.graph.node if node.op_type in OPERATORS]
    if any(node.input[0] == main for node in nodes):
        return 1
    inferred = onnx.shape_inference.infer_shapes(_with_sizes(model, {main: sizes}), data_prop=True)
    shapes = {one.name: one.type.tensor_type.shape.dim for one in inferred.graph.value_info}
    counts = [size.dim_value for node in nodes for size in shapes.get(node.input[0], [])[1:2]]
    if not (counts and counts[0]):
        return int(len(sizes) > 2 and port.shape[0] not in (None, 1) and sizes[1] == 1)
    if counts[0] in sizes[: min(2, len(sizes) - 1)]:
        return sizes.index(counts[0])
    return None if counts[0] == 1 else 0


def unsorted(model: Any) -> Any:
    """Returns a copy that does not sort its batch by length, which does nothing to one sample."""
    edited, orders = copy.deepcopy(model), set[str]()
    lengths = operators.given_lengths(model)
    as_given = {node.input[0] for node in model.graph.node if lengths & set(node.output)} | lengths
    for node in edited.graph.node:
        if node.op_type == "TopK" and node.output[0] in as_given:
            orders.add(node.output[1])
        elif node.op_type in ("Cast", "ScatterElements") and orders & set(node.input):
            orders.add(node.output[0])
        elif node.op_type == "Gather" and node.input[1] in orders:
            node.CopyFrom(onnx.helper.make_node("Identity", node.input[:1], node.output, node.name))
    return edited


class FixedBatch:
    """A model that was exported for a batch of several samples.

    Each tensor's axis for the batch is found by changing one sample, and seeing what changes.

    Args:
      inputs: the model's, of which the first has its batch along `axis`.
      states: the inputs that are recurrent states.

    Attributes:
      inputs: as they are for one sample.
    """

    def __init__(
        self, model: Any, inputs: Mapping[str, Port], axis: int, states: Collection[str]
    ) -> None:
        self._model, self._size = model, _sizes(next(iter(inputs.values())))[axis]
        self._input_axes, self.inputs = dict[str, int](), dict(inputs)
        for name, (dtype, shape) in inputs.items():
            usual = 1 if name in states and len(shape) == 3 else axis
            if self._size in shape:
                is_usual = shape[usual : usual + 1] == (self._size,)
                own = usual if is_usual else shape.index(self._size)
                self._input_axes[name] = own
                self.inputs[name] = Port(dtype, (*shape[:own], 1, *shape[own + 1 :]))

        rng, self._one = np.random.default_rng(0), dict[str, np.ndarray]()
        for name, port in self.inputs.items():
            values = rng.random(_sizes(port)) if port.dtype.kind == "f" else np.ones(_sizes(port))
            self._one[name] = values.astype(port.dtype)
        changed = self._repeated(self._one)
        for name, own in self._input_axes.items():
            first = changed[name].swapaxes(0, own)[:1]
            if first.dtype.kind == "f":  # So large that no ReLU hides it.
                first[...] = rng.normal(0, 100, first.shape)
            elif first.ndim > 1:  # Tokens change, and lengths do not.
                first[...] = 0
        run = open_session(edits.giving(model, self._watched()))
        self._values, self._changed = run(self._repeated(self._one)), run(changed)

    def _watched(self) -> list[str]:
        nodes = self._model.graph.node
        watched = [node for node in nodes if node.op_type in ("Reshape", "Expand", *_SIDE_BY_SIDE)]
        ends = [name for node in watched for name in (*node.input, *node.output)]
        return [*(value.name for value in self._model.graph.output), *ends]

    def _repeated(self, feed: Feed) -> Feed:
        axes = self._input_axes
        return feed | {name: feed[name].repeat(self._size, axis) for name, axis in axes.items()}

    def _axis(self, name: str) -> int | None:
        """Returns the axis along which one sample changed no more than its share of a tensor."""
        moved = np.argwhere(self._values[name] != self._changed[name])
        shares = {
            axis: len(np.unique(moved[:, axis])) / (size // self._size)
            for axis, size in enumerate(self._values[name].shape)
            if size and not size % self._size
        }
        fitting = [axis for axis, share in shares.items() if share <= 1]
        return min(fitting, key=shares.__getitem__, default=None)

    def _refusal(self, cause: str) -> BrdsError:
        return BrdsError(
            f"the model takes batches of {self._size}, and {cause}; export it for a batch of 1, "
            "or of any size"
        )

    def for_one(self, run: Run) -> Run:
        """Returns the function of a batch of one, given that of the model or of a copy."""
        axes = {value.name: self._axis(value.name) for value in self._model.graph.output}
        if None in axes.values():
            raise self._refusal("its samples affect each other")

        def run_one(feed: Feed) -> Feed:
            made = run(self._repeated(feed))
            return {
                name: np.split(made[name], self._size, axis or 0)[0] for name, axis in axes.items()
            }

        return run_one

    def _batched_operands(self, node: Any) -> dict[int, int]:
        """Returns the axis of each operand that may be a constant with a row for each sample."""
        if node.op_type in OPERATORS:
            return {n: axis for n, axis in _OF_A_RECURRENCE.items() if operators.input_at(node, n)}
        if node.op_type not in _SIDE_BY_SIDE or (axis := self._axis(node.output[0])) is None:
            return {}
        from_end = axis - self._values[node.output[0]].ndim
        return {
            n: self._values[name].ndim + from_end
            for n, name in enumerate(node.input)
            if self._values[name].shape[: from_end + 1 or None][-1:] == (self._size,)
            and np.array_equal(self._values[name], self._changed[name])
            and self._values[name].dtype.kind == "f"
        }

    def model_for_one(self) -> Any:
        """Returns a copy of the model that takes one sample, after checking it on one."""
        edited = _with_sizes(self._model, {name: port.shape for name, port in self.inputs.items()})
        scope, nodes = Scope(self._model), list[Any]()

        def added(kind: str, *inputs: str, **attributes: Any) -> str:
            name = f"brds_one_sample_{len(nodes)}"
            nodes.append(onnx.helper.make_node(kind, inputs, [name], **attributes))
            return name

        def constant(values: Any) -> str:
            return added("Constant", value=onnx.numpy_helper.from_array(np.int64(values)))

        for node in edited.graph.node:
            for n, own in self._batched_operands(node).items():
                node.input[n] = added("Gather", node.input[n], constant([0]), axis=own)
            if node.op_type in ("Reshape", "Expand") and scope.is_constant(node.input[1]):
                shape, made = self._values[node.input[1]].copy(), self._values[node.output[0]]
                is_data = not np.array_equal(made, self._changed[node.output[0]])
                if is_data and (axis := self._axis(node.output[0])) is not None:
                    size = shape[axis - made.ndim]
                    shape[axis - made.ndim] = size // self._size if size > 1 else size
                    node.input[1] = constant(shape)
            nodes.append(node)
        set_nodes(edited.graph, nodes)
        wanted = self.for_one(open_session(self._model))(self._one)
        try:
            found = open_session(edited)(self._one)
        except BrdsError as error:
            raise self._refusal("brds cannot make its graph take one") from error
        if any(found[name].shape != value.shape for name, value in wanted.items()):
            raise self._refusal("brds cannot make its graph take one")
        return edited
