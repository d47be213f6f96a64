"""Telling the padding of sequences from their real steps."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

_MUCH = 0.02


def _run_of(row: np.ndarray, sequence: np.ndarray) -> int:
    """How many steps at the start of `sequence` equal `row`."""
    if (sequence[0] != row).any():
        return 0
    real = (sequence != row).any(1)
    return int(real.argmax()) if real.any() else len(sequence)


def _flat_run(sequence: np.ndarray) -> int:
    """Steps of zeros or, if there are several inputs, of any one value."""
    return _run_of(sequence[0, :1] * (sequence.shape[1] > 1), sequence)


def real_spans(sequences: Sequence[np.ndarray]) -> list[slice] | None:
    """Each (time, X) sequence without its padding; None if there is next to none.

    A padding token that has been embedded is not flat, but most sequences end in it.
    """
    if len(sequences) < 2 or not any(sequence.any() for sequence in sequences):
        return None
    ending, count = Counter(sequence[-1].tobytes() for sequence in sequences).most_common(1)[0]
    shared = np.frombuffer(ending, sequences[0].dtype)
    is_token = len(shared) > 1 and count > max(1, len(sequences) / 2)
    spans = []
    for sequence in sequences:
        tokens = _run_of(shared, sequence[::-1]) if is_token else 0
        stop = max(1, len(sequence) - max(_flat_run(sequence[::-1]), tokens * (tokens > 1)))
        spans.append(slice(min(_flat_run(sequence), stop - 1), stop))
    return spans if share(spans, sequences) > _MUCH else None


def share(spans: Sequence[slice], sequences: Sequence[np.ndarray]) -> float:
    return 1 - sum(span.stop - span.start for span in spans) / sum(map(len, sequences))
