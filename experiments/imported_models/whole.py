"""Three whole models, each written back and then run in its own framework."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnxruntime
import torch

from experiments.imported_models.trial import (
    Figures,
    Trial,
    arrays_in,
    compact_copy,
    relative_error,
)

_ALARMS = 0.05  # The share of the motor's windows on which the dense model raises one.


def _voice(path: Path, clips: Sequence[np.ndarray]) -> np.ndarray:
    session, outputs = onnxruntime.InferenceSession(path), []
    names = [port.name for port in session.get_inputs()]
    for clip in clips:
        states = [np.zeros((1, 64), np.float32)] * (len(names) - 1)
        for frame in clip:
            voice, *states = session.run(
                None, dict(zip(names, [frame[None], *states], strict=True))
            )
            outputs.append(voice)
    return np.ravel(outputs)


def ten_vad(trial: Trial) -> Figures:
    path, clips = trial.zoo / "ten_vad.onnx", arrays_in(trial.zoo / "inputs/ten_vad_frames.npz")
    given = [clip for number, clip in enumerate(clips) if number % 4]
    done, figures = trial.compress("ten_vad", path, given, scope="model")
    ours, dense = (_voice(model, clips[::4]) for model in (done.model, path))
    kept = float(np.mean((ours > 0.5) == (dense > 0.5)))
    if compact := compact_copy(done):
        figures["error of the design"] = relative_error(_voice(compact, clips[::4]), dense)
    return figures | {"error": relative_error(ours, dense), "decisions kept": kept}


def emg(trial: Trial) -> Figures:
    os.environ.setdefault("KERAS_BACKEND", "jax")
    import keras

    path, x = trial.zoo / "emg.keras", np.load(trial.zoo / "inputs/emg.npy")
    done, figures = trial.compress("emg", path, np.delete(x, slice(0, None, 4), 0), scope="model")
    ours, dense = (
        np.asarray(keras.saving.load_model(model, compile=False)(x[::4]))
        for model in (done.model, path)
    )
    kept = float(np.mean(ours.argmax(1) == dense.argmax(1)))
    return figures | {"error": relative_error(ours, dense), "decisions kept": kept}


class Autoencoder(torch.nn.Module):
    def __init__(self, features: int = 5, hidden: int = 32) -> None:
        super().__init__()
        self.encoder = torch.nn.LSTM(features, hidden, batch_first=True)
        self.decoder = torch.nn.LSTM(hidden, hidden, batch_first=True)
        self.fc = torch.nn.Linear(hidden, features)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        encoded, state = self.encoder(x)
        outputs: torch.Tensor = self.fc(self.decoder(torch.zeros_like(encoded), state)[0])
        return outputs


def motor(trial: Trial, layer: str) -> Figures:
    model, x = Autoencoder(), np.load(trial.zoo / "inputs/motor.npy").astype(np.float32)
    model.load_state_dict(torch.load(trial.zoo / "motor_ae.pth", "cpu", weights_only=True))
    given, unseen = np.delete(x, slice(0, None, 4), 0), x[::4]
    done, figures = trial.compress(f"motor_{layer}", model, given, layers=[layer])
    with torch.no_grad():
        ours, dense = (one(torch.tensor(unseen)).numpy() for one in (done.model, model))
    ours_off, dense_off = (((outputs - unseen) ** 2).mean((1, 2)) for outputs in (ours, dense))
    alarms = float(np.mean(ours_off > np.quantile(dense_off, 1 - _ALARMS)))
    return figures | {"error": relative_error(ours, dense), "alarms": alarms}
