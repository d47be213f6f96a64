"""Tiny stand-ins for the files that the manual's examples name. Most have the same LSTM."""

import numpy as np
import safetensors.numpy

RNG = np.random.default_rng(0)
INPUTS, UNITS = 3, 4


def random(*shape):
    return RNG.normal(0, 0.5, shape).astype(np.float32)


SAMPLES = random(20, 16, INPUTS)


def state_dict(inputs=INPUTS, **linears):
    tensors = {
        "rec.weight_ih_l0": random(4 * UNITS, inputs),
        "rec.weight_hh_l0": random(4 * UNITS, UNITS),
    }
    tensors |= {f"rec.bias_{side}_l0": random(4 * UNITS) for side in ("ih", "hh")}
    return tensors | {f"{name}.weight": random(*shape) for name, shape in linears.items()}


def onnx_model(path):
    from onnx import TensorProto, helper, numpy_helper, save

    weights = {"w": random(1, 4 * UNITS, INPUTS), "r": random(1, 4 * UNITS, UNITS)}
    weights |= {"dense": random(UNITS, 2), "axis": np.array([1])}
    nodes = [
        helper.make_node("Transpose", ["x"], ["steps"], perm=[1, 0, 2]),
        helper.make_node("LSTM", ["steps", "w", "r"], ["both"], "lstm", hidden_size=UNITS),
        helper.make_node("Squeeze", ["both", "axis"], ["h"]),
        helper.make_node("MatMul", ["h", "dense"], ["each"]),
        helper.make_node("Transpose", ["each"], ["y"], perm=[1, 0, 2]),
    ]
    x, y = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", "time", width])
        for name, width in (("x", INPUTS), ("y", 2))
    )
    tensors = [numpy_helper.from_array(array, name) for name, array in weights.items()]
    graph = helper.make_graph(nodes, "model", [x], [y], tensors)
    save(helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]), path)


def keras_model(path):
    import keras

    keras.utils.set_random_seed(0)
    layers = [keras.layers.LSTM(UNITS), keras.layers.Dense(2, activation="softmax")]
    keras.Sequential([keras.Input(SAMPLES.shape[1:]), *layers]).save(path)


def log(path):
    steps = np.column_stack([np.arange(320), SAMPLES.reshape(-1, INPUTS)])
    np.savetxt(path, steps, "%g", ",", header="time,ax,ay,az", comments="")


def weights_with(**linears):
    return lambda path: safetensors.numpy.save_file(state_dict(**linears), path)


WRITERS = {
    "model.pt": weights_with(fc1=(3, UNITS), fc2=(2, 3)),
    "model.onnx": onnx_model,
    "model.keras": keras_model,
    "inputs.npz": lambda path: np.savez(path, *SAMPLES),
    "inputs.npy": lambda path: np.save(path, SAMPLES),
    "x.npy": lambda path: np.save(path, SAMPLES),
    "log.csv": log,
}
