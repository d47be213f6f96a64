"""Constant arrays in C, and the checksum by which `brds_is_intact` tests them."""

from collections.abc import Iterable

import numpy as np


def definition(kind: str, name: str, items: Iterable[object], a_line: int) -> str:
    """Returns the definition of an array, with so many items on each line."""
    texts = list(map(str, items))
    lines = (", ".join(texts[first : first + a_line]) for first in range(0, len(texts), a_line))
    return f"{kind} {name}[] = {{\n" + "".join(f"    {line},\n" for line in lines) + "};"


def checksum(values: np.ndarray) -> str:
    """Returns the sum of (2 n + 1) times value n, modulo 2^32, as a C literal."""
    odd = np.arange(1, 2 * len(values), 2, dtype=np.uint32)
    return f"{(values.astype(np.uint32) * odd).sum(dtype=np.uint32)}u"
