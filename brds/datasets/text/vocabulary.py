"""Tokens to numbers."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from brds.support.errors import BrdsError

UNKNOWN = "<unk>"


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
        """Returns the number of each token, which is 0 for one outside the vocabulary."""
        number = self._numbers.get
        return np.fromiter((number(token, 0) for token in tokens), np.int32)


def unknown_share(held_out: Int[np.ndarray, "tokens"]) -> float:
    """Returns the share of `<unk>` among tokens."""
    return round(float(np.mean(held_out == 0)), 4)


def numbers_as_text(source: str) -> BrdsError:
    """Returns the error for a table of numbers that was given to a task for text."""
    return BrdsError(
        f"{source} is a table of numbers, and this task would learn it as text; give "
        "--config=series --config.data.target=COLUMN to forecast or classify a column, or use "
        "brds compress MODEL INPUTS for a model that is trained already, or give "
        "--config.data.assume=text"
    )
