"""A guitar amplifier with its head on the chip: LSTM, Linear, plus the input."""

import json
from pathlib import Path

import numpy as np
import torch

import brds
from experiments.imported_models.trial import Figures, Trial, arrays_in, relative_error

_UNSEEN = 2
_RATE = 44_100


def _dense_sound(path: Path, x: np.ndarray) -> np.ndarray:
    model = torch.nn.ModuleDict({"rec": torch.nn.LSTM(1, 32), "lin": torch.nn.Linear(32, 1)})
    tensors = json.loads(path.read_text())["state_dict"]
    model.load_state_dict({name: torch.tensor(tensor) for name, tensor in tensors.items()})
    with torch.no_grad():
        return np.asarray(model["lin"](model["rec"](torch.tensor(x))[0]).numpy() + x)


def _emulated_sound(bundle: Path, x: np.ndarray) -> np.ndarray:
    accelerator = brds.hw.load(bundle)
    words = accelerator.to_words(x)
    y = brds.hw.run_head(accelerator, words, brds.hw.run(accelerator, words).h)
    assert accelerator.head
    return np.asarray(accelerator.head.to_floats(y))


def study(trial: Trial) -> Figures:
    path, clips = trial.zoo / "wright_ht1.json", arrays_in(trial.zoo / "inputs/guitar.npz")
    options = {"head": ["lin"], "overrides": {"hw.head": True}}
    done, figures = trial.compress("amplifier", path, clips[:-_UNSEEN], **options)
    x = np.stack(clips[-_UNSEEN:], 1)
    dense = _dense_sound(path, x)
    ours = _emulated_sound(done.bundle, np.pad(x, [(0, _RATE), (0, 0), (0, 0)]))
    error, hum = relative_error(ours[: len(x)], dense), ours[-_RATE // 2 :].std(0).max()
    return figures | {
        "error of the design": error,
        "error-to-signal ratio": error**2,
        "hum in silence over the signal's RMS": float(hum / np.sqrt(np.mean(dense**2))),
    }
