"""The first stage of the DTLN noise suppressor, against one-shot pruning by magnitude."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import soundfile

import brds
from brds.interop import models
from experiments.imported_models.trial import Figures, Trial, compact_copy, relative_error

_FRAME, _HOP = 512, 128
_UNSEEN_SPEAKERS = 2


def _magnitudes(path: Path) -> np.ndarray:
    frames = np.lib.stride_tricks.sliding_window_view(soundfile.read(path)[0], _FRAME)[::_HOP]
    return np.abs(np.fft.rfft(frames)).astype(np.float32)


def _masks(model: bytes, utterances: Sequence[np.ndarray]) -> np.ndarray:
    session, masks = onnxruntime.InferenceSession(model), []
    for frames in utterances:
        state = np.zeros((1, 2, 128, 2), np.float32)
        for frame in frames:
            mask, state = session.run(None, {"input_2": frame[None, None], "input_3": state})
            masks.append(mask)
    return np.concatenate(masks)


def _by_magnitude(path: Path, sparsity: float) -> Any:
    def pruned(weights: Any) -> Any:
        keep = brds.keep_count(weights.shape[1], sparsity)
        return weights * np.asarray(brds.row_mask(weights, keep))

    reading = models.read(path)
    return reading.rewrite(
        {
            layer.name: w._replace(w_x=pruned(w.w_x), w_h=pruned(w.w_h))
            for layer in reading.layers
            if (w := layer.weights)
        }
    )


def study(trial: Trial) -> Figures:
    if trial.speech is None:
        raise brds.BrdsError("dtln needs speech; give NLTK's TIMIT sample as --speech")
    path, speakers = trial.models / "dtln_model_1.onnx", sorted(trial.speech.glob("dr*"))
    seen, unseen = (
        [_magnitudes(wav) for speaker in group for wav in sorted(speaker.glob("*.wav"))]
        for group in (speakers[:-_UNSEEN_SPEAKERS], speakers[-_UNSEEN_SPEAKERS:])
    )
    done, figures = trial.compress("dtln", path, seen, scope="model")
    wanted, plain = _masks(path.read_bytes(), unseen), _by_magnitude(path, figures["sparsity"])
    if compact := compact_copy(done):
        figures["error of the design"] = relative_error(
            _masks(compact.read_bytes(), unseen), wanted
        )
    return figures | {
        "error": relative_error(_masks(done.model.read_bytes(), unseen), wanted),
        "error by magnitude": relative_error(_masks(plain, unseen), wanted),
    }
