"""One masked training step against PyTorch's: python -m experiments.benchmarks.training"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags

from experiments.benchmarks.harness import race, show

_CASES = flags.DEFINE_list("shapes", "ptb_small,ptb_medium,speech", "Which shapes.")
_PRECISIONS = flags.DEFINE_list("precisions", "float32,bfloat16", "In which precisions.")
_RATE = 0.1


class Shape(NamedTuple):
    inputs: int
    hidden: int
    layers: int
    classes: int
    steps: int
    batch: int
    embeds: bool


SHAPES = {
    "toy": Shape(8, 16, 2, 30, 5, 4, embeds=True),
    "ptb_small": Shape(200, 200, 2, 10_000, 20, 20, embeds=True),
    "ptb_medium": Shape(650, 650, 2, 10_000, 35, 20, embeds=True),
    "speech": Shape(153, 1024, 1, 39, 100, 16, embeds=False),
}


def _problem(shape: Shape) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Weights at 87.5% sparsity under PyTorch's names, inputs and targets."""
    rng, rows = np.random.default_rng(0), 4 * shape.hidden

    def draw(*size: int) -> np.ndarray:
        return rng.uniform(-0.1, 0.1, size).astype(np.float32)

    tensors = {
        "output.weight": draw(shape.classes, shape.hidden),
        "output.bias": draw(shape.classes),
    }
    for n in range(shape.layers):
        for name, width in (("ih", shape.hidden if n else shape.inputs), ("hh", shape.hidden)):
            tensors[f"lstm.weight_{name}_l{n}"] = draw(rows, width) * (
                rng.random((rows, width)) < 1 / 8
            )
            tensors[f"lstm.bias_{name}_l{n}"] = draw(rows) * (name == "ih")
    tokens = rng.integers(0, shape.classes, (shape.steps + 1, shape.batch), np.int32)
    if not shape.embeds:
        return tensors, 10 * draw(shape.steps, shape.batch, shape.inputs), tokens[1:]
    return (
        tensors | {"embedding.weight": draw(shape.classes, shape.inputs)},
        tokens[:-1],
        tokens[1:],
    )


def ours(shape: Shape, precision: str) -> Callable[[], float]:
    import types

    from brds.configs import schema
    from brds.interop.torch import state_dicts
    from brds.nn.weights import LayerMask
    from brds.stages.assembly import trainer_for
    from brds.tasks import Batch, layers
    from brds.training import parallel
    from brds.training.model import Model, Pruned

    tensors, inputs, targets = _problem(shape)
    batch = Batch(inputs, targets, np.ones(targets.shape, bool), continues=True)
    task: Any = types.SimpleNamespace(
        biasless=(),
        initial_state=lambda batch: None,
        read=lambda activity: activity.outputs[-1],
        train_batch=lambda step: batch,
        encode=lambda params, b: params["embedding.weight"][b.inputs] if shape.embeds else b.inputs,
        loss=lambda params, h, b: layers.cross_entropy(params, h, b.targets).sum() / shape.batch,
    )
    lstm = [layer.weights for layer in state_dicts.find_layers(tensors) if layer.weights]
    outer: Any = {name: value for name, value in tensors.items() if not name.startswith("lstm")}
    masks = tuple(LayerMask(layer.w_x != 0, layer.w_h != 0) for layer in lstm)
    trainer = trainer_for(
        task, schema.Config(precision=precision, train=schema.Train(optimizer="sgd"))
    )
    group = parallel.scatter([trainer.start(Pruned(Model(outer, tuple(lstm)), masks))], 1)

    def step() -> float:
        nonlocal group
        group, loss = trainer.step(group, batch, np.int32(0), np.float32(_RATE))
        return float(np.asarray(loss)[0])

    return _after_a_step(step)


def _peer(shape: Shape, precision: str) -> Callable[[], float]:
    import torch

    from experiments.benchmarks.torch_model import DEVICE, MaskedModel

    tensors, inputs, targets = _problem(shape)
    model, state = MaskedModel(tensors), None

    def step() -> float:
        nonlocal state
        with torch.autocast(DEVICE, torch.bfloat16, enabled=precision == "bfloat16"):
            loss, state = model(inputs, targets, state)
        model.learn(loss / shape.batch, _RATE)
        return loss.item() / shape.batch

    return _after_a_step(step)


def _after_a_step(step: Callable[[], float]) -> Callable[[], float]:
    """The loss that is compared then depends on the gradients and the update too."""
    step()
    return step


def _precisions() -> list[str]:
    import torch

    if torch.cuda.is_available():
        return _PRECISIONS.value
    try:
        with torch.autocast("cpu", enabled="bfloat16" in _PRECISIONS.value):
            torch.nn.LSTM(1, 1)(torch.zeros(1, 1, 1))
    except RuntimeError:
        print("PyTorch's LSTM has no bfloat16 on this CPU, so that is left out.")
        return [precision for precision in _PRECISIONS.value if precision != "bfloat16"]
    return _PRECISIONS.value


def main(_: Sequence[str]) -> None:
    precisions = _precisions()
    for case in _CASES.value:
        for precision in precisions:
            sides = {"brds": ours, "PyTorch": _peer}
            timings = race(
                {n: functools.partial(f, SHAPES[case], precision) for n, f in sides.items()}
            )
            brds, peer = timings.values()
            np.testing.assert_allclose(
                brds.result, peer.result, 1e-4 if precision == "float32" else 5e-3
            )
            show(
                f"{case}, {precision}",
                timings,
                f"{brds.seconds / peer.seconds:.2f} of PyTorch's time",
            )


if __name__ == "__main__":
    app.run(main)
