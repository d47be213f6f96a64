"""`brds compress` on two real models, judged by their own outputs.

python -m experiments.imported_models --models=DIR --speech=TIMIT_SAMPLE --root=runs/imported
"""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import safetensors.numpy
import soundfile
from absl import app, flags

import brds
from brds.cli import process
from brds.interop import models
from brds.nn import recurrence

_HELD_OUT_FRAMES = 375
_PLAIN: dict[str, Any] = {"search.recipe": "plain"}  # As docs/results.md measured them.
_FRAME, _HOP = 512, 128


def silero_agreement(folder: Path, root: Path, overrides: dict[str, Any] | None = None) -> float:
    """The share of the last frames, unseen by brds, on which the emulator agrees with Silero."""
    path, x = folder / "silero_vad_16k.safetensors", np.load(folder / "silero_lstm_inputs.npy")[0]
    done = brds.compress(path, x[:-_HELD_OUT_FRAMES], root / "silero", overrides=overrides)
    accelerator = brds.hw.load(done.bundle)
    emulated = accelerator.to_floats(brds.hw.run(accelerator, accelerator.to_words(x[:, None])).h)
    dense = recurrence.record_signals(brds.read_lstm(path), x[:, None], np.ones((len(x), 1), bool))
    head = safetensors.numpy.load_file(path)

    def is_speech(h: Any) -> np.ndarray:
        last = np.maximum(np.asarray(h)[-_HELD_OUT_FRAMES:, 0], 0)
        return last @ head["final_conv.weight"].ravel() + head["final_conv.bias"] > 0

    return float(np.mean(is_speech(emulated) == is_speech(dense[-1].h)))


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


def dtln_errors(folder: Path, speech: Path, root: Path) -> dict[str, float]:
    """The relative error of DTLN's output in onnxruntime at 75%, on two unseen speakers."""
    path, speakers = folder / "dtln_model_1.onnx", sorted(speech.glob("dr*"))
    seen, unseen = (
        [_magnitudes(wav) for speaker in group for wav in sorted(speaker.glob("*.wav"))]
        for group in (speakers[:-2], speakers[-2:])
    )
    ours = brds.compress(
        path, seen, root / "dtln", overrides=_PLAIN | {"search.sparsity": 0.75}
    ).model

    def by_magnitude(weights: Any) -> Any:
        return weights * np.asarray(brds.row_mask(weights, brds.keep_count(weights.shape[1], 0.75)))

    reading = models.read(path)
    plain = {
        layer.name: w._replace(w_x=by_magnitude(w.w_x), w_h=by_magnitude(w.w_h))
        for layer in reading.layers
        if (w := layer.weights)
    }
    wanted = _masks(path.read_bytes(), unseen)
    return {
        name: float(np.linalg.norm(_masks(model, unseen) - wanted) / np.linalg.norm(wanted))
        for name, model in {"brds": ours.read_bytes(), "magnitude": reading.rewrite(plain)}.items()
    }


def main(_: Sequence[str]) -> None:
    process.reuse_freed_memory()
    process.silence_libraries()
    folder, speech, root = (
        Path(getattr(flags.FLAGS, name)) for name in ("models", "speech", "root")
    )
    began = time.perf_counter()
    print(f"Silero agrees on {silero_agreement(folder, root, _PLAIN):.2%} of frames", end=" ")
    print(f"after {time.perf_counter() - began:.0f} s")
    print(f"DTLN's relative output error: {dtln_errors(folder, speech, root)}")


if __name__ == "__main__":
    flags.DEFINE_string(
        "models", None, "The folder of the models and of Silero's inputs.", required=True
    )
    flags.DEFINE_string("speech", None, "NLTK's TIMIT sample.", required=True)
    flags.DEFINE_string("root", "runs/imported", "Where the workdirs go.")
    app.run(main)
