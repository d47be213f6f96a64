"""A whole ONNX model, for lifting."""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from brds.interop import found
from brds.interop.ancestors import needed_for
from brds.interop.onnx import batches, edits, feeds, files, lifting, operators
from brds.interop.onnx.graph import OPERATORS, Scope
from brds.interop.onnx.ports import find_ports
from brds.interop.onnx.sessions import open_session
from brds.interop.runtimes.base import Arrays, Feed, Sample
from brds.interop.whole import caches, onnx_nodes
from brds.interop.whole.harness import ONNX, HostPart, Port, Ports
from brds.interop.whole.parting import Node
from brds.interop.whole.source import SourceModel
from brds.interop.whole.tracer import CACHED, Tracer
from brds.nn.network import places
from brds.nn.network.places import Places

_OF_SHAPES = ("Shape", "Size")


def _nodes(model: Any) -> Iterator[Node]:
    """Yields the nodes that read data. All others only make constants or shapes."""
    top = Scope(model)
    arrays = {
        name: onnx.numpy_helper.to_array(tensor)
        for scope in top.scopes()
        for name, tensor in scope.stored_tensors()
        if tensor.dims
    }
    stored = {name: {name} for name, array in arrays.items() if array.dtype != np.int64}
    data = {value.name for value in model.graph.input if top.initializer(value.name) is None}
    shaped_by, lengths = dict[str, set[str]](), operators.given_lengths(model)
    for node in model.graph.node:
        inputs = edits.names_read(model, node)
        weights = {key for name in inputs for key in stored.get(name, ())}
        shapes = {key for name in inputs for key in shaped_by.get(name, ())}
        read = tuple(name for name in inputs if name in data)
        if node.op_type in _OF_SHAPES or not read:
            stored |= {name: weights | stored.get(name, set()) for name in node.output}
            shaped_by |= dict.fromkeys(node.output, shapes | set(read))
            continue
        data |= set(outputs := tuple(filter(None, node.output)))
        yield Node(
            node.name,
            node.op_type,
            read,
            outputs,
            {key: arrays[key].nbytes for key in weights},
            {key: arrays[key].size for key in weights},
            node.op_type in (*OPERATORS, "RNN", "Loop", "Scan"),
            "it works out lengths" if lengths & {*outputs} else onnx_nodes.problem(top, node, data),
            tuple(sorted(shapes)),
        )


def _with_names(model: Any) -> Any:
    """Returns a model in which each node has a name of its own."""
    taken = set[str]()
    for number, node in enumerate(model.graph.node):
        node.name = (
            node.name if node.name and node.name not in taken else f"{node.op_type}_{number}"
        )
        taken.add(node.name)
    return model


def _port(
    name: str, dtype: np.dtype, declared: Sequence[int | None], axis: int | None, is_a_frame: bool
) -> Port:
    """Returns an input of a model whose main input has its batch along `axis`."""
    shape = list(declared or (None,) * 3)
    if is_a_frame:
        axes = tuple(range(len(shape) - len(feeds.frame_shape(shape))))
    else:
        axes = () if axis is None else (axis if shape[axis + 1 :] else 0,)
        axes = tuple(n for n in (*axes, 0, 1) if shape[n : n + 1] in ([None], [1]))[: len(axes)]
    sample = tuple(size for n, size in enumerate(shape) if n not in axes)
    return Port(name=name, shape=sample, batch_axes=axes, dtype=dtype.name)


class OnnxModel(SourceModel):
    """It works on a copy in which spelt-out cells are operators, and no If holds one."""

    def __init__(self, path: Path, imported: found.ImportedModel) -> None:
        given = onnx.load(path, format="protobuf")
        self.content, self._imported = given.SerializeToString(), imported
        plain = operators.recurrent_nodes(given)
        self._spelt = {layer.name for layer in imported.layers if layer.name not in plain}
        self._lifted, self._settings = lifting.lifted(given), dict[str, np.ndarray]()
        self._carried, self._cached = dict[str, str](), dict[str, str]()
        self._batch: batches.FixedBatch | None = None
        self._take(
            edits.with_branches_taken(self._lifted, lambda _: True),
            [o.name for o in given.graph.output],
        )

    def _take(self, model: Any, outputs: Sequence[str]) -> None:
        ends = [*outputs, *self._cached.values()]
        self._model = _with_names(edits.giving(batches.unsorted(model), ends))
        self.nodes = list(_nodes(edits.giving(self._model, outputs)))
        read = {name for node in self.nodes for name in node.inputs}
        self.lengths = operators.given_lengths(self._model) & read

    def ports(self, arrays: Arrays) -> Ports:
        """Returns how it is called."""
        found = find_ports(self._lifted, arrays)
        others = {name: port for name, port in found.inputs.items() if name != found.main}
        self._settings = {
            name: np.asarray(arrays[name], port.dtype).reshape(port.zeros().shape)
            for name, port in others.items()
            if name in arrays and arrays[name].size == port.zeros().size == 1
        }
        self._carried = found.carried if found.streams else {}
        self._cached = {n: end for n, end in self._carried.items() if n not in found.recurrent}
        self._settings |= {
            name: port.zeros()
            for name, port in others.items()
            if name not in (*arrays, *self._carried)
        }

        zeros = {name: port.zeros() for name, port in found.inputs.items()}
        model = edits.with_branches_taken(
            edits.with_constants(self._lifted, self._settings),
            lambda condition: bool(*open_session(condition)(zeros).values()),
        )
        names = [found.main, *(name for name in others if name not in self._settings)]
        inputs = {name: found.inputs[name] for name in names}
        axis = batches.axis_of(model, found.main, main := inputs[found.main])
        size = main.shape[axis] if axis is not None and main.shape else None
        # A stream's frame may have no batch axis. If it has, so have its states.
        if size not in (None, 1) and all(size in inputs[name].shape for name in self._carried):
            model = edits.giving(model, [*found.judged, *self._carried.values()])
            self._batch = batches.FixedBatch(model, inputs, axis or 0, self._carried)
            model, inputs = self._batch.model_for_one(), self._batch.inputs
        self._take(model, found.judged)
        self._zeros = {name: inputs.pop(name).zeros() for name in self._carried}
        self.states = {name: zeros.shape for name, zeros in self._zeros.items()}
        return Ports(
            runtime=ONNX,
            inputs=tuple(_port(name, *own, axis, found.streams) for name, own in inputs.items()),
            outputs=tuple(found.judged),
            by_frames=found.streams,
            settings=tuple(name for name in self._settings if name in arrays),
        )

    def run(
        self, content: bytes, ports: Ports, samples: Sequence[Sample]
    ) -> list[list[np.ndarray]]:
        """Returns each sample's outputs in onnxruntime."""
        run, outputs = open_session(onnx.load_from_string(content)), []
        run = self._batch.for_one(run) if self._batch else run
        for sample in samples:
            state, made = self._zeros, []
            for call in ports.calls(sample):
                made.append(run(call | state | self._settings))
                state = {name: made[-1][end] for name, end in self._carried.items()}
            outputs.append(ports.outputs_of(made))
        return outputs

    def _part(self, given: Collection[str], wanted: Sequence[str]) -> Any:
        fed = edits.fed_instead(self._model, dict.fromkeys(given, onnx.TensorProto.FLOAT))
        return edits.without_the_unread(edits.giving(fed, wanted))

    def host_part(
        self, name: str, given: Collection[str], wanted: Sequence[str]
    ) -> tuple[HostPart, bytes]:
        """Returns the model that makes the `wanted` tensors, and its file."""
        model = self._part(given, wanted)
        stored = {tensor.name for tensor in model.graph.initializer}
        inputs = tuple(value.name for value in model.graph.input if value.name not in stored)
        part = HostPart(file=f"{name}.onnx", inputs=inputs, outputs=tuple(wanted))
        return part, model.SerializeToString()

    def trace(
        self, tracer: Tracer, given: Mapping[str, Places], wanted: Sequence[str], example: Feed
    ) -> list[Places]:
        """Returns the places of the `wanted` tensors."""
        known: dict[str, Any] = dict(given) | dict.fromkeys(self.lengths)
        nodes = needed_for(wanted, self.nodes, lambda node: (node.inputs, node.outputs), known)
        made = {name for node in nodes for name in node.outputs}
        # Of the host's other tensors, the chip needs only the shapes.
        if shaping := {name for node in nodes for name in node.shaped_by} - made - set(given):
            values = open_session(self._part((), sorted(shaping)))(example | self._zeros)
            known = {name: np.zeros(one.shape, np.int64) for name, one in values.items()} | known
        first = 0
        for name in self._cached:
            known[name] = places.of(CACHED, *self.states[name]) + first
            first += known[name].size
        ends = [*wanted, *self._cached.values()]
        found = onnx_nodes.trace(tracer, self._model, known, ends)
        for name, following in zip(self._cached, found[len(wanted) :], strict=True):
            caches.keep_on_the_chip(tracer, known[name], following)
        tracer.name = ""
        return found[: len(wanted)]

    def with_tensors(self, changed: Mapping[str, np.ndarray]) -> bytes:
        """Returns a copy of its file with these tensors."""
        files.write_tensors(lifted := copy.deepcopy(self._model), changed)
        nodes = operators.recurrent_nodes(lifted)
        spelt = [operators.layer(*nodes[name], name)[0] for name in self._spelt & set(nodes)]
        model = onnx.load_from_string(
            self._imported.rewrite(found.entries(spelt)) if spelt else self.content
        )
        files.write_tensors(model, changed)
        return bytes(model.SerializeToString())
