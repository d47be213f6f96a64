"""A whole Keras model, for lifting."""

import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from brds.interop.keras import files, loading
from brds.interop.keras.calls import Call, flattened
from brds.interop.keras.running import all_layers, running, stateful_layers, streaming
from brds.interop.keras.runtime import load_as_trained
from brds.interop.runtimes.base import Arrays, Feed, Sample
from brds.interop.whole import harness, keras_layers
from brds.interop.whole.harness import KERAS, HostPart, Port, Ports
from brds.interop.whole.parting import Node
from brds.interop.whole.source import SourceModel, state_on_the_host
from brds.interop.whole.tracer import Tracer
from brds.nn.network.places import Places


def _called(call: Call, args: Any, kwargs: Any) -> Any:
    return call.operation(*args, **kwargs)


class KerasModel(SourceModel):
    """Its weights are found in its file by their values, since every Keras names them anew."""

    @jax.numpy_rank_promotion("allow")
    def __init__(self, path: Path) -> None:
        self.content, self._keras = path.read_bytes(), loading.import_keras()
        self._version = files.version_of(self.content)
        self._variables = files.variables(self.content)
        self._model = load_as_trained(self.content)
        self._graph = graph = flattened(self._model)
        given = dict(zip(graph.inputs, map(self._input, self._model.inputs), strict=True))
        self._tensors = graph.replay(given, graph.outputs, _called)
        self.nodes = [self._node(call) for call in graph.calls if call.name in self._tensors]

    def _input(self, like: Any) -> Any:
        return self._keras.Input(like.shape[1:], dtype=like.dtype)

    def _node(self, call: Call) -> Node:
        weights = {
            f"{id(one)}": np.asarray(one.numpy()) for one in getattr(call.operation, "weights", ())
        }
        given = self._keras.tree.flatten([call.args, call.kwargs])
        weights |= {f"{id(one)}": one for one in given if isinstance(one, np.ndarray)}
        return Node(
            call.name,
            type(call.operation).__name__,
            call.inputs,
            tuple(name for name in self._tensors if name.partition(":")[0] == call.name),
            {key: array.nbytes for key, array in weights.items()},
            {key: array.size for key, array in weights.items()},
            any(isinstance(one, self._keras.layers.RNN) for one in all_layers(call.operation)),
            keras_layers.problem(call.operation),
        )

    def ports(self, arrays: Arrays) -> Ports:
        """Returns how it is called. A stateful model takes a stream's frames in turn."""
        by_frames = bool(stateful_layers(self._model))

        def port(name: str, like: Any) -> Port:
            axes = (0, 1) if by_frames and like.shape[1] is None else (0,)
            shape = like.shape[len(axes) :]
            return Port(name=str(name), shape=shape, batch_axes=axes, dtype=like.dtype)

        inputs = tuple(map(port, self._graph.inputs, self._model.inputs))
        outputs = tuple(map(str, self._graph.outputs))
        return Ports(runtime=KERAS, inputs=inputs, outputs=outputs, by_frames=by_frames)

    @jax.numpy_rank_promotion("allow")
    def run(
        self, content: bytes, ports: Ports, samples: Sequence[Sample]
    ) -> list[list[np.ndarray]]:
        """Returns each sample's outputs in Keras."""
        model = self._model if content is self.content else load_as_trained(content)
        if ports.by_frames:
            run = streaming(model, self._graph.inputs, ports.outputs)
            return [ports.outputs_of(run(ports.calls(sample))) for sample in samples]
        run = running(model, self._graph.inputs, ports.outputs)
        return list(map(ports.outputs_of, harness.through(run, list(map(ports.calls, samples)))))

    @jax.numpy_rank_promotion("allow")
    def host_part(
        self, name: str, given: Collection[str], wanted: Sequence[str]
    ) -> tuple[HostPart, bytes]:
        """Returns the model that makes the `wanted` tensors, and its file."""
        inputs = {key: self._input(self._tensors[key]) for key in (*self._graph.inputs, *given)}
        read = set(wanted)

        def noting(call: Call, args: Any, kwargs: Any) -> Any:
            if stateful_layers(call.operation):
                raise state_on_the_host()
            read.update(call.inputs)
            return _called(call, args, kwargs)

        made = self._graph.replay(inputs, wanted, noting)
        used = tuple(str(key) for key in inputs if key in read)
        model = self._keras.Model([inputs[key] for key in used], [made[key] for key in wanted])
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(folder, f"{name}.keras"))
            return HostPart(
                file=path.name, inputs=used, outputs=tuple(map(str, wanted))
            ), path.read_bytes()

    def _stored(self, tracer: Tracer, layer: Any) -> list[Places]:
        """Returns the places of a layer's weights. Each is nearest the first among its like."""
        found, first = [], ""
        for array in layer.get_weights():
            alike = [
                path for path, one in self._variables.arrays.items() if np.array_equal(one, array)
            ]
            beside = [path for path in alike if path.rpartition("/")[0] == first.rpartition("/")[0]]
            key = (beside or alike)[0] if len(beside or alike) == 1 else None
            found.append(
                tracer.constants.add(array if key is None else self._variables.arrays[key], key)
            )
            first = first or key or ""
        return found

    @jax.numpy_rank_promotion("allow")
    def trace(
        self, tracer: Tracer, given: Mapping[str, Places], wanted: Sequence[str], example: Feed
    ) -> list[Places]:
        """Returns the places of the `wanted` tensors."""
        layers = keras_layers.Layers(
            tracer, lambda layer: self._stored(tracer, layer), self._version
        )

        def traced(call: Call, args: Any, kwargs: Any) -> Any:
            tracer.name = call.name
            return layers.trace(call.operation, args, kwargs)

        made = self._graph.replay(given, wanted, traced)
        tracer.name = ""
        return [made[name] for name in wanted]

    def with_tensors(self, changed: Mapping[str, np.ndarray]) -> bytes:
        """Returns a copy of its file with these tensors."""
        return bytes(self._variables.write(dict(changed)))
