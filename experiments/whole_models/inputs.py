"""Each model's file and samples. Where it has no real ones, they are made to be plausible."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal
import soundfile

from experiments.imported_models.trial import arrays_in

_SAMPLES, _UTTERANCES = 1200, 48
_BANDS = (
    0,
    1,
    2,
    3,
    4,
    5,
    6,
    7,
    8,
    10,
    12,
    14,
    16,
    20,
    24,
    28,
    34,
    40,
    48,
    60,
    78,
    100,
)  # RNNoise's, in 200 Hz.

Samples = list[np.ndarray]


class Case(NamedTuple):
    """A model's file under the folder of data, and what makes its samples from that folder."""

    file: str
    samples: Callable[[Path, np.random.Generator], Samples]
    are_real: bool = True


def _noisy_speech(data: Path, rng: np.random.Generator) -> Samples:
    """Returns TIMIT utterances at 16 kHz, between pauses, at several levels and in noise."""
    paths = sorted((data / "timit_sample").glob("*/*.wav"))
    sounds = (soundfile.read(paths[n])[0] for n in rng.permutation(len(paths))[:_UTTERANCES])
    padded = (
        np.pad(sound / np.abs(sound).max(), rng.integers(4000, 16_000, 2)) for sound in sounds
    )
    return [
        rng.uniform(0.1, 0.5) * (one + rng.normal(0, 10 ** rng.uniform(-3, -1.3), len(one)))
        for one in padded
    ]


def _frames(sound: np.ndarray, size: int, hop: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(sound, size)[::hop]


def _cepstra(sound: np.ndarray) -> np.ndarray:
    """Returns RNNoise's 22 cepstral coefficients and 12 differences, with no pitch features."""
    frames = _frames(scipy.signal.resample_poly(32768 * sound, 3, 1), 960, 480)
    power = np.abs(np.fft.rfft(frames * scipy.signal.windows.cosine(960)) / 960) ** 2
    bands = np.stack([np.interp(np.arange(481) / 4, _BANDS, row, right=0) for row in np.eye(22)], 1)
    cepstra = scipy.fft.dct(np.log10(0.01 + power @ bands), norm="ortho") - np.pad([12, 4], (0, 20))
    now, before, earlier = cepstra[2:, :6], cepstra[1:-1, :6], cepstra[:-2, :6]
    parts = now + before + earlier, cepstra[2:, 6:], now - earlier, now - 2 * before + earlier
    return np.pad(np.hstack(parts), [(0, 0), (0, 8)])


def _unit(x: np.ndarray) -> np.ndarray:
    return (x - x.min(1, keepdims=True)) / np.ptp(x, 1, keepdims=True)


def _discharges(_: Path, rng: np.random.Generator) -> Samples:
    """Returns five readings that wander between 0 and 1."""
    walks = rng.normal(0, 0.01, (_SAMPLES, 100, 5)).cumsum(1)
    return list(np.clip(rng.uniform(0.1, 0.9, (_SAMPLES, 1, 5)) + walks, 0, 1))


def _pulses(_: Path, rng: np.random.Generator) -> Samples:
    """Returns pulse waves of one to five beats, with a second harmonic and noise."""
    beats, phase, second, noise = rng.uniform(
        [1, 0, 0, 0], [5, 7, 0.6, 0.3], (_SAMPLES, 1, 4)
    ).T.swapaxes(1, 2)
    angle = 2 * np.pi * beats * np.linspace(0, 1, 100) + phase
    waves = np.sin(angle) + second * np.sin(2 * angle + 1) + noise * rng.normal(size=angle.shape)
    return list(_unit(waves)[..., None])


def _heartbeats(_: Path, rng: np.random.Generator) -> Samples:
    """Returns beats from one R peak to past the next, scaled to 0 to 1 and padded with zeros."""
    time, period = np.arange(187), rng.uniform(70, 140, (_SAMPLES, 1))

    def wave(place: np.ndarray | float, width: float, least: float, most: float) -> np.ndarray:
        size, spread = rng.uniform([least, 0.6], [most, 2], (_SAMPLES, 1, 2)).T.swapaxes(1, 2)
        return size * np.exp(-(((time - place) / (width * spread)) ** 2))

    beats = wave(0, 2, 0.8, 1) + wave(5, 2, -0.3, 0) + wave(0.35 * period, 8, -0.2, 0.4)
    beats += (
        wave(0.8 * period, 4, 0, 0.15) + wave(period, 2, 0.8, 1) + rng.normal(0, 0.01, beats.shape)
    )
    return list((_unit(beats) * (time < 1.2 * period))[..., None])


def _guitar(data: Path, rng: np.random.Generator) -> Samples:
    windows = _frames(np.concatenate(arrays_in(data / "zoo/inputs/guitar.npz"), None), 180, 180)
    return list(rng.permutation(windows)[:_SAMPLES, :, None])


def _jets(_: Path, rng: np.random.Generator) -> Samples:
    """Returns 20 particles of six standardised features, in falling order of the first."""
    jets = rng.normal(size=(_SAMPLES, 20, 6))
    jets[..., 0] = -np.sort(-jets[..., 0], 1)
    return list(jets)


CASES = {
    "rnnoise": Case(
        "whole/rnnoise.hdf5", lambda *given: list(map(_cepstra, _noisy_speech(*given))), False
    ),
    "soc_lstm": Case("whole/soc_lstm.h5", _discharges, False),
    "ppg": Case("whole/ppg.h5", _pulses, False),
    "ecg_cnn_lstm": Case("whole/ecg_cnn_lstm.h5", _heartbeats, False),
    "guitarml_ts9": Case("zoo/guitarml_ts9.h5", _guitar),
    "ten_vad": Case(
        "zoo/ten_vad.onnx", lambda data, _: arrays_in(data / "zoo/inputs/ten_vad_frames.npz")
    ),
    "emg": Case("zoo/emg.keras", lambda data, _: list(np.load(data / "zoo/inputs/emg.npy"))),
    "toptag_lstm": Case("zoo/toptag_lstm.h5", _jets, False),
    "dtln": Case(
        "models/dtln_model_1.onnx",
        lambda *given: [
            np.abs(np.fft.rfft(_frames(one, 512, 128))) for one in _noisy_speech(*given)[:24]
        ],
    ),
    "silero": Case(
        "silero_vad.onnx", lambda *given: [_frames(one, 576, 512) for one in _noisy_speech(*given)]
    ),
}
