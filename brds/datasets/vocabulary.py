"""Tokens to numbers."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

UNKNOWN = "<unk>"
_MANY_UNKNOWN = 0.2


class Vocabulary:
    """The commonest training tokens. Any other token is `<unk>`, which has number 0."""

    def __init__(self, training_tokens: Iterable[str], size: int) -> None:
        counts = Counter(training_tokens)
        # A model must meet <unk> to predict it: where the text has none, single tokens stand in.
        least = 1 if counts.pop(UNKNOWN, 0) else 2
        ranked = sorted(counts, key=lambda token: (-counts[token], token))
        self.tokens = [UNKNOWN, *(token for token in ranked[: size - 1] if counts[token] >= least)]
        self._numbers = {token: number for number, token in enumerate(self.tokens)}

    def __len__(self) -> int:
        return len(self.tokens)

    def encode(self, tokens: Iterable[str]) -> Int[np.ndarray, "tokens"]:
        number = self._numbers.get
        return np.fromiter((number(token, 0) for token in tokens), np.int32)


def unknown_facts(held_out: Int[np.ndarray, "tokens"]) -> tuple[float, list[str]]:
    """The share of `<unk>` among validation tokens, and a warning if it is high."""
    share = round(float(np.mean(held_out == 0)), 4)
    warning = (
        f"{share:.0%} of the validation tokens are {UNKNOWN}, so the scores say little; give more "
        "text, or a larger --config.data.vocab_size"
    )
    return share, [warning] * (share > _MANY_UNKNOWN)
