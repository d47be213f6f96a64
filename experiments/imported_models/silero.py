"""Silero's voice detector, fitted on noisy TIMIT speech and judged on other recordings."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import scipy.signal
import scipy.special
import soundfile
import torch
from torch.nn import functional

import brds
from experiments.imported_models.trial import Figures, Trial, relative_error

_RATE, _HOP, _CONTEXT = 16_000, 512, 64
_STRIDES = (1, 2, 2, 1)
_NOISE_DECIBELS = 10  # Below the recording.

Tensors = Mapping[str, np.ndarray]


def front_end(weights: Tensors, sound: np.ndarray) -> np.ndarray:
    """What reaches the LSTM, as (frame, 128)."""
    frames = torch.tensor(np.pad(sound, (_CONTEXT, 0)), dtype=torch.float32)
    frames = frames.unfold(0, _HOP + _CONTEXT, _HOP)[:, None]
    tensors = {name: torch.tensor(tensor) for name, tensor in weights.items()}
    padded = functional.pad(frames, (0, _CONTEXT), "reflect")
    x = torch.hypot(*functional.conv1d(padded, tensors["stft_conv.weight"], None, 128).chunk(2, 1))
    for n, stride in enumerate(_STRIDES, 1):
        weight, bias = tensors[f"conv{n}.weight"], tensors[f"conv{n}.bias"]
        x = functional.conv1d(x, weight, bias, stride, padding=1).relu()
    return np.asarray(x[..., 0].numpy())


def _recordings(trial: Trial, weights: Tensors) -> Iterator[tuple[str, np.ndarray]]:
    yield "Silero's test recording", np.load(trial.models / "silero_lstm_inputs.npy")[0]
    for path in sorted(trial.recordings.glob("*.wav")) if trial.recordings else ():
        channels, rate = soundfile.read(path, always_2d=True)
        sound = scipy.signal.resample_poly(channels.mean(1), _RATE, rate)
        size = sound.std() * 10 ** (-_NOISE_DECIBELS / 20)
        noise = np.random.default_rng(0).normal(0, size, len(sound))
        yield path.stem, front_end(weights, sound)
        yield f"{path.stem} with noise", front_end(weights, sound + noise)


def _dense_h(weights: Tensors, x: np.ndarray) -> np.ndarray:
    lstm = torch.nn.LSTM(128, 128)
    names = ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
    lstm.load_state_dict(
        {f"{name}_l0": torch.tensor(weights[f"lstm_cell.{name}"]) for name in names}
    )
    return np.asarray(lstm(torch.tensor(x))[0].detach().numpy())


def _emulated_h(bundle: Path, x: np.ndarray) -> Any:
    accelerator = brds.hw.load(bundle)
    return accelerator.to_floats(brds.hw.run(accelerator, accelerator.to_words(x[:, None])).h)[:, 0]


def _logits(weights: Tensors, h: Any) -> np.ndarray:
    logits = np.maximum(np.asarray(h), 0) @ weights["final_conv.weight"].ravel()
    return np.asarray(logits + weights["final_conv.bias"])


def study(trial: Trial) -> Figures:
    path = trial.models / "silero_vad_16k.safetensors"
    inputs, head = trial.zoo / "inputs/silero_mixed.npz", ["relu", "final_conv"]
    done, figures = trial.compress("silero", path, inputs, head=head)
    dense, pruned = map(safetensors.numpy.load_file, (path, done.model))
    kept = {}
    for name, x in _recordings(trial, dense):
        ours, wanted = (
            _logits(pruned, _emulated_h(done.bundle, x)),
            _logits(dense, _dense_h(dense, x)),
        )
        figures[f"error on {name}"] = relative_error(ours, wanted)
        chances = map(scipy.special.expit, (ours, wanted))
        figures[f"error of the probability on {name}"] = relative_error(*chances)
        kept[f"kept on {name}"] = float(np.mean((ours > 0) == (wanted > 0)))
    figures["error of the design"] = figures["error on Silero's test recording"]
    return figures | kept | {"kept on average": float(np.mean(list(kept.values())))}
