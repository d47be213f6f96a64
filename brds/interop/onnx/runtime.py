"""A whole ONNX model, run by onnxruntime on whole samples or on a stream's frames."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import onnx

from brds.interop.located import Store
from brds.interop.onnx import edits, feeds, lifting, unrolled
from brds.interop.onnx.graph import OPERATORS, Scope
from brds.interop.onnx.operators import INITIAL_C, INITIAL_H, LENGTHS, input_at, recurrent_nodes
from brds.interop.onnx.ports import find_ports
from brds.interop.onnx.sessions import Run, open_session
from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import (
    Arrays,
    Choose,
    Feed,
    Recording,
    Runtime,
    Sample,
    cannot_run_whole,
    float_noise,
    joined,
    several_sequences,
    zero_state,
)
from brds.nn.cells import BACKWARD
from brds.nn.weights import Activity, LayerState
from brds.support.errors import BrdsError

_AGREEMENT, _ROUNDING = 1e-2, 1e-4


def _are_near(ours: np.ndarray, theirs: np.ndarray, share: float) -> bool:
    """Returns whether the relative error is within `share`. NaN counts as 0, to be named later."""
    ours, theirs = (np.nan_to_num(part, posinf=0, neginf=0) for part in (ours, theirs))
    return ours.shape == theirs.shape and bool(
        np.linalg.norm(ours - theirs) <= share * np.linalg.norm(theirs) + float_noise(theirs)
    )


def _not_an_operator(name: str) -> BrdsError:
    return cannot_run_whole(f"{name} is inside a loop, or is unrolled")


class OnnxRuntime(Runtime):
    """Runs two edited copies of a model: one gives its LSTM's inputs, one takes its outputs."""

    def __init__(self, content: bytes, arrays: Arrays, choose: Choose) -> None:
        model = onnx.load_from_string(content)
        for name, (_, node) in recurrent_nodes(model).items():
            node.name = name
        given, model = model, lifting.lifted(model)
        was_lifted = model is not given
        if not recurrent_nodes(model):
            raise _not_an_operator(choose(None)[0].name)
        self._ports = ports = find_ports(model, arrays)
        self._feeder = feeds.Feeder(ports, arrays, self._usual_batch_axis(model))
        self.streams, self.samples = ports.streams, self._feeder.dealt.samples

        def is_true(condition: Any) -> bool:
            feed = next(self._feeder.feeds(self.samples[:1]))
            return bool(*open_session(condition)(feed).values())

        model = edits.with_branches_taken(model, is_true)
        left = (spelt.layer.name for spelt in unrolled.find(model, Store()))
        self.layers = choose([*recurrent_nodes(model), *(() if was_lifted else left)])
        self._nodes = [self._node(model, layer.name) for layer in self.layers]
        wanted, self._x = [*ports.judged, *ports.carried.values()], self._nodes[0].input[0]
        lengths_and_starts = [name for node in self._nodes for name in node.input[4:7] if name]
        self._listening = open_session(edits.giving(model, [*wanted, self._x, *lengths_and_starts]))
        has_lengths = any(input_at(node, LENGTHS) for node in self._nodes)
        # Gives the LSTM's input, where padding makes it longer than an activity.
        is_padded = has_lengths and not self.streams
        self._front = open_session(edits.giving(model, [self._x])) if is_padded else None
        self._output_axes = self._find_output_axes()
        # A model that has lengths may sort its rows by them.
        may_share = not (has_lengths or self._feeder.dealt.names) and self._keeps_rows_apart()
        self._together = self._feeder.batch if may_share else 1
        if was_lifted:
            self._require_the_outputs_of(open_session(edits.giving(given, wanted)))
        self._dtype = np.asarray(Scope(model).constant(self._nodes[0].input[1])).dtype
        made = [name for node in self._nodes for name in node.output if name]
        types = dict.fromkeys(made, onnx.helper.np_dtype_to_tensor_dtype(self._dtype))
        self._playing = open_session(edits.giving(edits.fed_instead(model, types), wanted))

    def _require_the_outputs_of(self, original: Run) -> None:
        for sample in sampling.to_check(self.samples, self.streams):
            ours = self._outputs(self._calls(self._listening, [sample]), 0)
            theirs = self._outputs(self._calls(original, [sample]), 0)
            if not _are_near(ours, theirs, _AGREEMENT):
                raise cannot_run_whole("the model's loop is not one plain pass over its sequence")

    @staticmethod
    def _node(model: Any, name: str) -> Any:
        for node in model.graph.node:
            if node.name == name and node.op_type in OPERATORS:
                return node
        raise _not_an_operator(name)

    def _usual_batch_axis(self, model: Any) -> int:
        """Returns 1 if the main input goes straight to an LSTM, which has time first; else 0."""
        nodes = recurrent_nodes(model).values()
        return int(any(node.input[0] == self._ports.main for _, node in nodes))

    def _find_output_axes(self) -> dict[str, list[int]]:
        """Returns the axes that may be each output's batch: equal samples give equal rows."""
        usual = [self._feeder.axis, 0, 1]
        if self._feeder.batch == 1:
            return dict.fromkeys(self._ports.judged, usual)
        found = self._listening(next(self._feeder.feeds(self.samples[:1])))

        def repeats(value: np.ndarray, axis: int) -> bool:
            return axis < value.ndim and _are_near(np.roll(value, 1, axis), value, _ROUNDING)

        axes = [*usual, 2]  # An LSTM node's own Y has it third.
        return {name: [n for n in axes if repeats(found[name], n)] for name in self._ports.judged}

    def _keeps_rows_apart(self) -> bool:
        """Returns whether samples that share a call give what each gives alone."""
        if self._feeder.batch == 1:
            return False
        samples = sampling.to_check(self.samples, self.streams)
        group = samples[next(sampling.in_groups(samples, self._feeder.batch))]
        pairs = zip(self._record(group), (self._record([one])[0] for one in group), strict=True)
        return len(group) > 1 and all(
            _are_near(shared.x, alone.x, _ROUNDING)
            and _are_near(shared.outputs, alone.outputs, _ROUNDING)
            for shared, alone in pairs
        )

    def _calls(
        self, run: Run, group: Sequence[Sample], extras: Iterable[Feed] = itertools.repeat({})
    ) -> list[Feed]:
        calls = []
        for feed, extra in zip(self._feeder.feeds(group), extras, strict=False):
            calls.append(run(feed | extra))
            feed |= {name: calls[-1][end] for name, end in self._ports.carried.items()}
        return calls

    def _outputs(self, calls: Sequence[Feed], row: int) -> np.ndarray:
        def own(call: Feed, name: str) -> np.ndarray:
            value, batch = call[name], (self._feeder.batch,)
            axes = [n for n in self._output_axes[name] if value.shape[n : n + 1] == batch]
            return value.take(row, axes[0]) if axes else value

        judged = self._ports.judged
        if not self.streams:
            return joined([own(calls[0], name) for name in judged])
        return joined([np.stack([own(call, name).ravel() for call in calls]) for name in judged])

    def _real_steps(self, calls: Sequence[Feed], row: int) -> np.ndarray:
        """Returns a mask that is True at the steps within the nodes' `sequence_lens`."""

        def within(name: str) -> np.ndarray:
            steps = len(calls[0][self._x])
            lengths = [call[name][row] if name else steps for call in calls]
            return (np.arange(steps) < np.array(lengths)[:, None]).ravel()

        real, *others = (within(input_at(node, LENGTHS)) for node in self._nodes)
        if any((real != other).any() for other in others):
            raise BrdsError(
                "the model gives its layers different sequence_lens; compress one at a time, "
                "with --layers"
            )
        if self.streams and not real.all():
            raise cannot_run_whole("the model's sequence_lens skip frames of its stream")
        return real

    def _start(self, call: Feed, row: int) -> Iterator[LayerState]:
        for node, layer in zip(self._nodes, self.layers, strict=True):
            names = input_at(node, INITIAL_H), input_at(node, INITIAL_C)
            for n, half in enumerate(layer.directions):
                h, c = (
                    call[name][n, row].astype(np.float32) if name else zeros
                    for name, zeros in zip(names, zero_state(half), strict=True)
                )
                yield LayerState(h, c if half.cell.definition.has_c else h)

    def _record(self, group: Sequence[Sample]) -> list[Recording]:
        calls, recordings = self._calls(self._listening, group), []
        x = np.concatenate([call[self._x] for call in calls], dtype=np.float32)
        if x.shape[1] != self._feeder.batch:
            raise several_sequences(-(-x.shape[1] // self._feeder.batch))
        for row in range(len(group)):
            real, start = self._real_steps(calls, row), tuple(self._start(calls[0], row))
            recordings.append(Recording(x[real, row], real, start, self._outputs(calls, row)))
        return recordings

    def record(self, samples: Sequence[Sample]) -> list[Recording]:
        """Runs the model, and returns each sample's LSTM inputs and model outputs."""
        groups = sampling.in_groups(samples, self._together)
        return [recording for places in groups for recording in self._record(samples[places])]

    def outputs_of(self, content: bytes, samples: Sequence[Sample]) -> list[np.ndarray]:
        """Returns each sample's outputs from another model that has the same inputs and outputs."""
        run = open_session(onnx.load_from_string(content))
        return [self._outputs(self._calls(run, [sample]), 0) for sample in samples]

    def _node_outputs(self, activity: Activity, calls: int, padding: int) -> Feed:
        """Returns the LSTM nodes' Y, last h and last c in each call, for a batch of one."""
        made: Feed = {}
        for number, node in enumerate(self._nodes):
            entries = self.entries_of(range(number, number + 1))
            outputs = (activity.outputs[n] for n in entries)
            own = [np.reshape(h, (calls, -1, h.shape[1])) for h in outputs]
            ways = (-1 if self.stack[n].cell.direction == BACKWARD else 1 for n in entries)
            steps = np.stack([h[:, ::way] for h, way in zip(own, ways, strict=True)], 2)
            if padding:
                steps = np.pad(steps, [(0, 0), (0, padding), (0, 0), (0, 0)])
            c = np.stack([[activity.state[n].c for n in entries]] * calls)
            parts = zip(node.output, (steps, np.stack([h[:, -1] for h in own], 1), c), strict=False)
            made |= {name: part[..., None, :].astype(self._dtype) for name, part in parts if name}
        return made

    def _play(self, group: Sequence[Sample], activities: Sequence[Activity]) -> list[np.ndarray]:
        count, padding = len(group[0][0]) if self.streams else 1, 0
        if self._front:
            x = self._front(next(self._feeder.feeds(group)))[self._x]
            padding = len(x) - len(activities[0].outputs[0])
        rows = [self._node_outputs(activity, count, padding) for activity in activities]
        made = {name: self._feeder.filled([row[name] for row in rows], -2) for name in rows[0]}
        lines = ({name: part[call] for name, part in made.items()} for call in range(count))
        calls = self._calls(self._playing, group, lines)
        return [self._outputs(calls, row) for row in range(len(group))]

    def play(self, samples: Sequence[Sample], activities: Sequence[Activity]) -> list[np.ndarray]:
        """Returns each sample's outputs, with `activities` fed in place of the LSTM nodes'."""
        groups = sampling.in_groups(samples, self._together)
        return [one for places in groups for one in self._play(samples[places], activities[places])]
