"""A guitar amplifier as bare weights: LSTM, Linear, plus the input."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import safetensors.numpy
import torch

from experiments.imported_models.trial import Figures, Trial, arrays_in, relative_error

_UNSEEN = 2


def _sound(path: Path, clips: Sequence[np.ndarray]) -> np.ndarray:
    model = torch.nn.ModuleDict({"rec": torch.nn.LSTM(1, 32), "lin": torch.nn.Linear(32, 1)})
    tensors = safetensors.numpy.load_file(path)
    model.load_state_dict({name: torch.tensor(tensor) for name, tensor in tensors.items()})
    with torch.no_grad():
        signals = [torch.tensor(clip).reshape(-1, 1) for clip in clips]
        return torch.cat([model["lin"](model["rec"](x)[0]) + x for x in signals]).numpy()


def study(trial: Trial) -> Figures:
    state = json.loads((trial.zoo / "wright_ht1.json").read_text())["state_dict"]
    path, clips = trial.root / "wright_ht1.safetensors", arrays_in(trial.zoo / "inputs/guitar.npz")
    safetensors.numpy.save_file({key: np.array(part, "f4") for key, part in state.items()}, path)
    done, figures = trial.compress("amplifier", path, clips[:-_UNSEEN], head=["lin"])
    error = relative_error(*(_sound(model, clips[-_UNSEEN:]) for model in (done.model, path)))
    return figures | {"error-to-signal ratio": error**2}
