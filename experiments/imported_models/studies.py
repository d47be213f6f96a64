"""Each study of a published model, by name."""

import functools
from collections.abc import Callable

from experiments.imported_models import amplifier, dtln, silero, whole
from experiments.imported_models.trial import Figures, Trial

STUDIES: dict[str, Callable[[Trial], Figures]] = {
    "amplifier": amplifier.study,
    "silero": silero.study,
    "ten_vad": whole.ten_vad,
    "emg": whole.emg,
    "motor_encoder": functools.partial(whole.motor, layer="encoder"),
    "motor_decoder": functools.partial(whole.motor, layer="decoder"),
    "dtln": dtln.study,
}
