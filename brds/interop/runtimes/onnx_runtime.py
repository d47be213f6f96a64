"""A whole ONNX model, run by onnxruntime one sample, or one frame of a stream, at a time."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import onnx

from brds.interop import onnx_lifting, onnx_unrolled
from brds.interop.located import Store
from brds.interop.onnx_graph import OPERATORS, Scope
from brds.interop.onnx_operators import recurrent_nodes
from brds.interop.runtimes import onnx_edits, onnx_ports
from brds.interop.runtimes import samples as sampling
from brds.interop.runtimes.base import (
    Arrays,
    Choose,
    Recording,
    Runtime,
    Sample,
    joined,
    several_sequences,
    zero_state,
)
from brds.nn.cells import BACKWARD
from brds.nn.weights import Activity, LayerState
from brds.support.errors import BrdsError, first_line, require

_CHECKED_FRAMES, _AGREEMENT = 64, 1e-2

Feed = dict[str, np.ndarray]
Run = Callable[[Feed], Feed]


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        reason = first_line(str(error).rpartition("Status Message: ")[2].rpartition(" : ")[2])
        raise BrdsError(
            f"onnxruntime cannot run the model on these inputs ({reason}); check that they are "
            "the model's own, batch first"
        ) from error


def _session(model: Any) -> Run:
    runtime = require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    with _explained():
        session = runtime.InferenceSession(
            model.SerializeToString(), options, ["CPUExecutionProvider"]
        )
    names = [output.name for output in model.graph.output]

    def run(feed: Feed) -> Feed:
        with _explained():
            return dict(zip(names, session.run(names, feed), strict=True))

    return run


def _frame_shape(declared: Sequence[int | None]) -> list[int | None]:
    """A stream's input, without the axes for its batch and for time."""
    shape = list(declared)
    while shape[1:] and shape[0] in (None, 1):
        shape.pop(0)
    return shape


class OnnxRuntime(Runtime):
    def __init__(self, content: bytes, arrays: Arrays, choose: Choose) -> None:
        model = onnx.load_from_string(content)
        for name, (_, node) in recurrent_nodes(model).items():
            node.name = name
        given, model = model, onnx_lifting.lifted(model)
        was_lifted = model is not given
        self._ports = ports = onnx_ports.find(model, arrays)
        self.streams = bool(ports.carried)
        self._deal(arrays, self._batch_axis(model))

        def is_true(condition: Any) -> bool:
            return bool(*_session(condition)(next(self._feeds(self.samples[0]))).values())

        model = onnx_edits.with_branches_taken(model, is_true)
        left = (spelt.layer.name for spelt in onnx_unrolled.find(model, Store()))
        self.layers = choose([*recurrent_nodes(model), *(() if was_lifted else left)])
        self._nodes = [self._node(model, layer.name) for layer in self.layers]
        wanted = [*ports.judged, *ports.carried.values()]
        starts = [name for node in self._nodes for name in node.input[5:7] if name]
        self._listening = _session(
            onnx_edits.giving(model, [*wanted, self._nodes[0].input[0], *starts])
        )
        if was_lifted:
            self._require_the_outputs_of(_session(onnx_edits.giving(given, wanted)))
        self._dtype = np.asarray(Scope(model, model.graph).constant(self._nodes[0].input[1])).dtype
        made = [name for node in self._nodes for name in node.output if name]
        types = dict.fromkeys(made, onnx.helper.np_dtype_to_tensor_dtype(self._dtype))
        self._playing = _session(onnx_edits.giving(onnx_edits.fed_instead(model, types), wanted))

    def _require_the_outputs_of(self, original: Run) -> None:
        sample = (
            (self.samples[0][0][:_CHECKED_FRAMES], *self.samples[0][1:])
            if self.streams
            else self.samples[0]
        )
        ours, theirs = (
            self._outputs(list(self._calls(run, sample, itertools.repeat({}))))
            for run in (self._listening, original)
        )
        if not np.linalg.norm(ours - theirs) <= _AGREEMENT * np.linalg.norm(theirs):
            raise BrdsError(
                "the model's loop is not one plain pass over its sequence; give the LSTM's own "
                "inputs, without --scope=model"
            )

    @staticmethod
    def _node(model: Any, name: str) -> Any:
        for node in model.graph.node:
            if node.name == name and node.op_type in OPERATORS:
                return node
        raise BrdsError(
            f"{name} is inside a loop, or is unrolled; give the LSTM's own inputs, without "
            "--scope=model"
        )

    def _batch_axis(self, model: Any) -> int:
        """The second, where the model's input goes straight to an LSTM, which has time first."""
        nodes = recurrent_nodes(model).values()
        return int(any(node.input[0] == self._ports.main for _, node in nodes))

    def _deal(self, arrays: Arrays, batch_axis: int) -> None:
        ports, self._axis = self._ports, batch_axis
        others = [name for name in ports.inputs if name != ports.main]
        shape = list(ports.inputs[ports.main].shape)
        if not shape:  # The model does not declare it.
            shape = [None] * max(3, sampling.main_arrays(arrays, others)[0].ndim)
        self._rank = len(shape)
        if self.streams:
            shape = [None, *_frame_shape(shape)]
        else:
            shape.pop(batch_axis)
        self._dealt = sampling.deal(arrays, others, shape)
        self.samples = self._dealt.samples

    def _feeds(self, sample: Sample) -> Iterator[Feed]:
        """One for each call. It is the same dict, so that states put in it are carried on."""
        inputs, main = self._ports.inputs, self._ports.main
        feed = {name: port.zeros() for name, port in inputs.items()}
        given = dict(zip(self._dealt.names, sample[1:], strict=True)) | self._dealt.constants
        for name, value in given.items():
            value, port = np.asarray(value, inputs[name].dtype), inputs[name]
            if value.size == feed[name].size:
                feed[name] = value.reshape(feed[name].shape)
            else:
                feed[name] = value.reshape((1,) * (len(port.shape) - value.ndim) + value.shape)
        values = np.asarray(sample[0], inputs[main].dtype)
        if self.streams:
            calls = values.reshape(
                len(values), *[1] * (self._rank - values.ndim + 1), *values.shape[1:]
            )
        else:
            calls = np.expand_dims(values, self._axis)[None]
        for feed[main] in calls:
            yield feed

    def _calls(self, run: Run, sample: Sample, extras: Iterable[Feed]) -> Iterator[Feed]:
        for feed, extra in zip(self._feeds(sample), extras, strict=False):
            found = run(feed | extra)
            feed |= {name: found[end] for name, end in self._ports.carried.items()}
            yield found

    def _outputs(self, calls: Sequence[Feed]) -> np.ndarray:
        def unbatched(value: np.ndarray) -> np.ndarray:
            axis = next((n for n in (self._axis, 0, 1) if value.shape[n : n + 1] == (1,)), None)
            return value if axis is None else value.squeeze(axis)

        if not self.streams:
            return joined([unbatched(calls[0][name]) for name in self._ports.judged])
        return joined(
            [np.stack([call[name].ravel() for call in calls]) for name in self._ports.judged]
        )

    def _record_one(self, sample: Sample) -> Recording:
        calls = list(self._calls(self._listening, sample, itertools.repeat({})))
        x = np.concatenate([call[self._nodes[0].input[0]] for call in calls], dtype=np.float32)
        if x.shape[1] != 1:
            raise several_sequences(x.shape[1])
        start = []
        for node, layer in zip(self._nodes, self.layers, strict=True):
            for n, half in enumerate(layer.directions):
                named = zip([*node.input, "", "", "", ""][5:7], zero_state(half), strict=True)
                h, c = (
                    calls[0][name][n].astype(np.float32).ravel() if name else zeros
                    for name, zeros in named
                )
                start.append(LayerState(h, c if half.cell.definition.has_c else h))
        return Recording(x[:, 0], np.ones(len(x), bool), tuple(start), self._outputs(calls))

    def record(self, samples: Sequence[Sample]) -> list[Recording]:
        return list(map(self._record_one, samples))

    def _lines(self, activity: Activity, calls: int) -> Iterator[Feed]:
        """What the LSTM nodes give in each call: Y, and the last h and c."""
        made = []
        for number in range(len(self.layers)):
            entries = self.entries_of(range(number, number + 1))
            own = [
                np.reshape(activity.outputs[n], (calls, -1, activity.outputs[n].shape[1]))
                for n in entries
            ]
            turned = (self.stack[n].cell.direction == BACKWARD for n in entries)
            steps = np.stack(
                [h[:, ::-1] if back else h for h, back in zip(own, turned, strict=True)], 2
            )
            c = np.stack([[activity.state[n].c for n in entries]] * calls)
            parts = steps, np.stack([h[:, -1] for h in own], 1), c
            made.append([part[..., None, :].astype(self._dtype) for part in parts])
        for call in range(calls):
            yield {
                name: part[call]
                for node, parts in zip(self._nodes, made, strict=True)
                for name, part in zip(node.output, parts, strict=False)
                if name
            }

    def play(self, samples: Sequence[Sample], activities: Sequence[Activity]) -> list[np.ndarray]:
        outputs = []
        for sample, activity in zip(samples, activities, strict=True):
            lines = self._lines(activity, len(sample[0]) if self.streams else 1)
            outputs.append(self._outputs(list(self._calls(self._playing, sample, lines))))
        return outputs
