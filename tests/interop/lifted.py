"""What the tests of whole models share."""

import keras
import numpy as np

from brds.interop.whole import lifting
from brds.nn.network.graph import Matrix

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 12, 4)).astype(np.float32)


def lift(path, arrays):
    ports = (source := lifting.open_model(path)).ports(arrays)
    return lifting.lift(source, ports, ports.samples(arrays))


def labels(lifted):
    return [block.label for block in lifted.network.graph.blocks]


def changed(network):
    """The network with new numbers wherever a copy can hold them."""

    def new(name, weight, bias):
        moved = weight * RNG.uniform(0.5, 1.5, weight.shape) * (RNG.random(weight.shape) < 0.7)
        if name not in network.fixed_biases:
            bias = np.float32(bias + RNG.normal(0, 0.3, bias.shape))
        return Matrix(weight if name in network.fixed_weights else np.float32(moved), bias)

    return network._replace(
        matrices={name: new(name, *own) for name, own in network.matrices.items()}
    )


def assert_near(found, wanted):
    for ours, theirs in zip(zip(*found, strict=True), wanted, strict=True):
        np.testing.assert_allclose(np.stack(ours), theirs, atol=2e-4, rtol=1e-3)


def chain(*makers):
    def build(x):
        for layer in makers[0]():
            x = layer(x)
        return x

    return build


def saved(build, path, x=X):
    keras.utils.set_random_seed(0)
    given = keras.Input(x.shape[1:], dtype=x.dtype.name.replace("int64", "int32"))
    model = keras.Model(given, build(given))
    model.set_weights(
        [w + RNG.uniform(0.1, 0.3, w.shape) * (w.ndim == 1) for w in model.get_weights()]
    )
    model.save(path)
    return model


def predicted(model, x):
    return [np.asarray(part) for part in keras.tree.flatten(model(x))]


def exported(path, forward, parts, inputs, **more):
    """Writes a PyTorch module of these parts as ONNX, and returns its first output."""
    import torch

    module = type("Model", (torch.nn.ModuleDict,), {"forward": forward})(parts).eval()
    given = tuple(torch.tensor(one.copy()) for one in inputs.values())
    torch.onnx.export(module, given, path, dynamo=False, input_names=list(inputs), **more)
    return keras.tree.flatten(module(*given))[0].detach().numpy()
