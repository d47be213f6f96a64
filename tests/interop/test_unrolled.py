"""ONNX graphs that spell a cell out: step by step as PyTorch exports them, or in a Loop."""

import numpy as np
import onnx
import onnxruntime
import pytest

import brds
from brds.interop import models, opening
from tests.interop.importing import X, assert_round_trip

torch = pytest.importorskip("torch")
nn = torch.nn
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


class Joined(nn.Module):
    """One product of x and h side by side, with a constant added to the forget gate."""

    def __init__(self):
        super().__init__()
        self.gates = nn.Linear(9, 16)

    def forward(self, x, state):
        i, g, f, o = self.gates(torch.cat([x, state[0]], 1)).chunk(4, 1)
        c = state[1] * (f + 1).sigmoid() + g.tanh() * i.sigmoid()
        return c.tanh() * o.sigmoid(), c


class ResetBefore(nn.Module):
    def __init__(self):
        super().__init__()
        self.of_x, self.of_h, self.of_m = nn.Linear(5, 12), nn.Linear(4, 8), nn.Linear(4, 4)

    def forward(self, x, h):
        z = self.of_x(x)
        u, r = (z[:, :8] + self.of_h(h)).sigmoid().split(4, 1)
        return u * h + (1 - u) * (z[:, 8:] + self.of_m(r * h)).tanh()


class Functions(nn.Module):
    """An LSTM or a GRU with these activations, and Keras's product with ones for its dropout."""

    def __init__(self, gate, squash):
        super().__init__()
        self.of_x, self.of_h, self.gate, self.squash = (
            nn.Linear(5, 16),
            nn.Linear(4, 16),
            gate,
            squash,
        )

    def forward(self, x, state):
        h = state if torch.is_tensor(state) else state[0]
        of_x, of_h = self.of_x(x * torch.ones_like(x)).split(4, 1), self.of_h(h).split(4, 1)
        i, f, o = (self.gate(of_x[n] + of_h[n]) for n in range(3))
        if torch.is_tensor(state):
            return f * h + (1 - f) * self.squash(of_x[3] + i * of_h[3])
        c = f * state[1] + i * self.squash(of_x[3] + of_h[3])
        return o * self.squash(c), c


def as_keras_2(z):
    return (0.2 * z + 0.5).clamp(0, 1)


def as_keras_3(z):
    return nn.functional.relu6(z + 3) / 6


def with_two_bounds(z):
    return torch.minimum(z * 2 + 0.5, torch.tensor(1.0)).relu()


CELLS = {
    "LSTMCell": (lambda: nn.LSTMCell(5, 4), 2),
    "GRUCell": (lambda: nn.GRUCell(5, 4), 1),
    "joined": (Joined, 2),
    "reset before": (ResetBefore, 1),
    "linear LSTM": (lambda: Functions(as_keras_2, lambda z: z), 2),
    "linear GRU": (lambda: Functions(with_two_bounds, lambda z: z), 1),
    "hard_tanh": (lambda: Functions(as_keras_3, nn.functional.hardtanh), 2),
}


class Step(nn.Module):
    def __init__(self, name):
        super().__init__()
        torch.manual_seed(0)
        self.cell, self.states = CELLS[name][0](), CELLS[name][1]

    def forward(self, x, *state):
        new = self.cell(x, state if self.states == 2 else state[0])
        return new if self.states == 2 else (new,)


class Steps(Step):
    def forward(self, x):
        state, outputs = [torch.zeros(3, 4)] * self.states, []
        for step in x:
            state = super().forward(step, *state)
            outputs.append(state[0])
        return torch.stack(outputs)


class Stream(Step):
    def forward(self, x, *state):
        state = super().forward(x, *state)
        return 2 * state[0].sum(1, keepdim=True), *state


def export(model, path, *inputs):
    names = ["x", "first", "second"][: len(inputs)]
    torch.onnx.export(model, inputs, path, input_names=names, opset_version=17, dynamo=False)
    return path


def run(path):
    return onnxruntime.InferenceSession(path).run(None, {"x": X})[0]


@pytest.mark.parametrize("name", CELLS)
def test_unrolled_steps_are_one_layer(tmp_path, name):
    path = export(Steps(name), tmp_path / "a.onnx", torch.tensor(X))
    assert_round_trip(path, lambda: run(path))


@pytest.mark.parametrize("name", CELLS)
def test_a_stream_of_one_step_a_call_is_run_whole(tmp_path, name):
    model = Stream(name)
    states = [torch.zeros(1, 4) for _ in range(model.states)]
    path = export(model, tmp_path / "a.onnx", torch.ones(1, 5), *states)
    if name == "hard_tanh":  # ONNX's operators lack it.
        with pytest.raises(brds.BrdsError, match="with --scope=lstm"):
            opening.open_runtime(models.read_whole(path), (), {"": X.swapaxes(0, 1)}, "it")
        return
    runtime = opening.open_runtime(models.read_whole(path), (), {"": X.swapaxes(0, 1)}, "it")
    recording, wanted = runtime.record(runtime.samples[:1])[0], []
    for x in torch.tensor(X[:, :1]):
        output, *states = model(x, *states)
        wanted.append(output.item())
    (played,) = runtime.play(runtime.samples[:1], [opening.activity_of(runtime.stack, recording)])
    np.testing.assert_allclose(played.ravel(), wanted, atol=1e-5)


def test_a_cell_that_only_looks_like_one_is_caught_by_running_it(tmp_path):
    class Swapped(Joined):
        def forward(self, x, state):
            i, g, f, o = self.gates(torch.cat([x, state[0]], 1)).split(4, 1)
            c = state[1] * f.sigmoid() + g.tanh() * i.sigmoid().to(torch.int32).float()
            return c.tanh() * o.sigmoid(), c

    model = Step("joined")
    model.cell = Swapped()
    path = export(model, tmp_path / "a.onnx", torch.ones(1, 5), torch.ones(1, 4), torch.ones(1, 4))
    with pytest.raises(brds.BrdsError, match="onnxruntime computes something else"):
        brds.read_lstm(path)


@pytest.mark.parametrize("file", ["zoo/emg.onnx", "whole/precise_computer.onnx"])
def test_a_loop_is_read_written_back_and_run_whole(real_data, tmp_path, file):
    """The second is a GRU with a spelt-out hard_sigmoid, and no activation for its candidate."""
    model, path = onnx.load(real_data / file), tmp_path / "a.onnx"
    x = np.load(real_data / "zoo/inputs/emg.npy")[:3].astype("f4")
    if "precise" in file:
        x = np.random.default_rng(0).normal(size=(3, 29, 13)).astype("f4")
    imported = models.read_whole(real_data / file)
    assert len(opening.open_runtime(imported, (), {"": x}, "it").samples) == 3
    loop = next(node for node in model.graph.node if node.op_type == "Loop")
    model.graph.output.append(onnx.helper.make_empty_tensor_value_info(loop.output[-1]))
    onnx.save(model, path)

    def run_the_file():
        return onnxruntime.InferenceSession(path).run(None, {model.graph.input[0].name: x})[1]

    assert_round_trip(path, run_the_file, x=x.swapaxes(0, 1), atol=1e-4)
