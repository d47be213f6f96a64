"""Signs that samples of an LSTM's inputs are not what their owner meant to give."""

from collections.abc import Sequence

import numpy as np

_FEW_STEPS = 8
_SMOOTHER = 0.7  # Neighbouring sequences this much nearer than neighbouring steps are steps.
_LOOKED_AT = 256


def described(sequences: Sequence[np.ndarray]) -> str:
    lengths = sorted({end(map(len, sequences), default=0) for end in (min, max)})
    steps = " to ".join(f"{length:,}" for length in lengths)
    return f"{len(sequences):,} sequence{'s' * (len(sequences) > 1)} of {steps} steps"


def _is_time_major(sequences: Sequence[np.ndarray]) -> bool:
    steps = len(sequences[0])
    if len(sequences) <= steps or any(len(sequence) != steps for sequence in sequences):
        return False
    if steps <= _FEW_STEPS:
        return True
    start = np.stack([sequence[:_LOOKED_AT] for sequence in sequences[:_LOOKED_AT]])
    across, along = (np.abs(np.diff(start, axis=axis)).mean() for axis in (0, 1))
    return bool(across < _SMOOTHER * along)


def doubts(sequences: Sequence[np.ndarray]) -> list[str]:
    """Each is one line: what was seen, what it does to the figures, and the fix."""
    if not any(sequence.any() for sequence in sequences):
        return [
            "every input is 0, as a decoder's may be. Each sequence is run from zero state, so the "
            "error says nothing of a model that starts from another; use --scope=model, or give "
            "a PyTorch module to brds.compress"
        ]
    if _is_time_major(sequences):
        return [
            f"the inputs were read as {described(sequences)}. If time is their first axis, the "
            "error is too low; save x.swapaxes(0, 1), and use a new --workdir"
        ]
    return []
