"""Runs a stack of a Keras 2 file in TensorFlow 2.15, for which it needs an environment of its own.

python in_tensorflow.py MODEL LAYER,LAYER X.npy H.npy
"""

import importlib
import json
import os
import sys
from typing import Any

import h5py
import numpy as np
import tensorflow as tf


def _layers(path: str, names: list[str]) -> list[tuple[dict[str, Any], list[np.ndarray]]]:
    """Each one's config and weights. Whole models may need code that their files do not hold."""
    if os.path.isdir(path):
        layers = map(tf.keras.models.load_model(path, compile=False).get_layer, names)
        return [(tf.keras.layers.serialize(layer), layer.get_weights()) for layer in layers]
    with h5py.File(path) as file:
        if "model_config" not in file.attrs:
            return [_of_dpcrn(file, name) for name in names]
        config = json.loads(file.attrs["model_config"])["config"]
        configs = {
            one["config"]["name"]: one
            for one in (config["layers"] if isinstance(config, dict) else config)
        }
        groups = [file["model_weights"][name] for name in names]
        weights = [[group[key][()] for key in group.attrs["weight_names"]] for group in groups]
    return list(zip(map(configs.__getitem__, names), weights, strict=True))


def _of_dpcrn(file: Any, name: str) -> tuple[dict[str, Any], list[np.ndarray]]:
    block = file["dprnn_block"]
    keys = [key for key in block.attrs["weight_names"].astype(str) if f"/{name}/" in key]
    layer = tf.keras.layers.Bidirectional(
        tf.keras.layers.LSTM(64, recurrent_activation="hard_sigmoid")
    )
    return tf.keras.layers.serialize(layer), [block[key][()] for key in keys]


def main(path: str, names: str, inputs: str, outputs: str) -> None:
    h = np.load(inputs)
    for entry, weights in _layers(path, names.split(",")):
        config = entry["config"]
        own = config["layer"]["config"] if "layer" in config else config
        own["return_sequences"] = True
        if entry["class_name"] == "GRU":
            own.setdefault("reset_after", False)  # Before the option, all were so.
        is_qkeras = entry["class_name"].startswith("Q")  # Importing it changes Keras.
        home = importlib.import_module("qkeras") if is_qkeras else tf.keras.layers
        layer = getattr(home, entry["class_name"]).from_config(config)
        layer(h)
        layer.set_weights(weights)
        h = layer(h)
    np.save(outputs, h)


if __name__ == "__main__":
    main(*sys.argv[1:])
