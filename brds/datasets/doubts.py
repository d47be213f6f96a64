"""Signs that samples of an LSTM's inputs are not what their owner meant to give."""

from collections.abc import Sequence

import numpy as np

_FEW_STEPS = 8
_SMOOTHER = 0.7  # Neighbouring sequences this much nearer than neighbouring steps are steps.
_MUCH_PADDING = 0.02
_LOOKED_AT = 256


def described(sequences: Sequence[np.ndarray]) -> str:
    lengths = sorted({min(map(len, sequences)), max(map(len, sequences))})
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


def _padded_steps(sequence: np.ndarray) -> int:
    """At either end: steps of zeros or, if there are several inputs, of any one value."""
    count = 0
    for ordered in (sequence, sequence[::-1]):
        value = ordered[0, 0] if sequence.shape[1] > 1 else 0
        real = (ordered != value).any(1)
        count += int(real.argmax()) if real.any() else len(sequence)
    return min(count, len(sequence))


def doubts(sequences: Sequence[np.ndarray]) -> list[str]:
    """Each is one line: what was seen, what it does to the figures, and the fix."""
    if not any(sequence.any() for sequence in sequences):
        return [
            "every input is 0, as a decoder's may be. Each sequence is run from zero state, so the "
            "error says nothing of a model that starts from another; check it with your own metric"
        ]
    found = []
    if _is_time_major(sequences):
        found.append(
            f"the inputs were read as {described(sequences)}. If time is their first axis, the "
            "error is too low; save x.swapaxes(0, 1), and use a new --workdir"
        )
    padding = sum(map(_padded_steps, sequences)) / sum(map(len, sequences))
    if len(sequences) > 1 and padding > _MUCH_PADDING:
        found.append(
            f"{padding:.0%} of the steps look like padding, which is scored like the rest and "
            "makes the error too low; save the unpadded sequences with numpy.savez"
        )
    return found
