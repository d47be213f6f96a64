"""`brds example`: a small trained Keras model and samples of its inputs, to try brds on.

The model tells three faults of a motor from made-up readings of its vibration.
"""

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from brds.interop.keras.loading import import_keras
from brds.support import files, paths, progress
from brds.support.errors import BrdsError

MODEL, SAMPLES = "motor.keras", "samples.npy"
_COUNT, _READINGS, _AXES, _FAULTS = 2000, 64, 3, 3


def _recordings() -> tuple[np.ndarray, np.ndarray]:
    """Returns noisy vibrations, and the fault that sets the frequency of each."""
    rng = np.random.default_rng(0)
    faults = rng.integers(_FAULTS, size=_COUNT)
    phases = rng.uniform(0, 2 * np.pi, (_COUNT, 1, _AXES))
    angles = (0.2 + 0.07 * faults)[:, None, None] * np.arange(_READINGS)[:, None] + phases
    return (np.sin(angles) + rng.normal(0, 0.7, angles.shape)).astype(np.float32), faults


def _trained(samples: np.ndarray, faults: np.ndarray) -> Any:
    keras = import_keras()
    progress.note("Training a convolution, an LSTM and a Dense layer in Keras.")
    keras.utils.set_random_seed(0)
    layers = [
        keras.Input(samples.shape[1:]),
        keras.layers.Conv1D(16, 8, strides=4, activation="relu"),
        keras.layers.LSTM(64),
        keras.layers.Dense(_FAULTS, activation="softmax"),
    ]
    model = keras.Sequential(layers)
    model.compile(keras.optimizers.Adam(0.005), "sparse_categorical_crossentropy")
    model.fit(samples, faults, epochs=5, verbose=0)
    return model


def write(given: str) -> str:
    """Writes the model and its samples into a folder, and returns what to tell the user.

    No file is ever replaced, so a second call changes nothing.
    """
    folder = paths.local(given, "FOLDER")
    model, inputs = folder / MODEL, folder / SAMPLES
    command = f"brds compress {model} {inputs} --scope=chip --workdir=runs/motor"
    if model.exists() and inputs.exists():
        return f"{folder} has {MODEL} and {SAMPLES} already. Next: {command}"
    if model.exists() or inputs.exists():
        raise BrdsError(f"{folder} has a {MODEL} or a {SAMPLES} of its own; give another folder")
    paths.require_creatable(model, "the model's path")
    samples, faults = _recordings()
    np.save(saved := io.BytesIO(), samples)
    with tempfile.TemporaryDirectory() as scratch:
        _trained(samples, faults).save(whole := Path(scratch, MODEL))
        files.write_bytes(model, whole.read_bytes())
    files.write_bytes(inputs, saved.getvalue())
    return f"Wrote {MODEL} and {_COUNT:,} samples of its inputs to {folder}. Next: {command}"
