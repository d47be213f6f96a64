"""Which separator a table of numbers has, given that a comma may also be a decimal mark."""

import re
from collections.abc import Sequence

from brds.configs.data import Data
from brds.datasets.tables import cells
from brds.datasets.tables.rows import filled_rows
from brds.support.errors import BrdsError

ONE_COLUMN = "\x1f"  # A separator that no text has.
SAMPLE_ROWS = 300
_SEPARATORS = "\t;|, "
_PAIR = re.compile(r"[-+]?\d+(,\d+(e[-+]?\d+)?)?", re.IGNORECASE)


def _merit(lines: Sequence[str], separator: str) -> tuple[int, float]:
    """Returns how many numbers a separator yields, and the share of cells that are not words."""
    cut = [line if separator != " " else " ".join(line.split()) for line in lines]
    if separator != ONE_COLUMN and 2 * sum(separator in line for line in cut) < len(lines):
        return -1, 0
    found = [cell for row in filled_rows(lines, separator) for cell in row.cells]
    return sum(map(cells.is_number, found)), 1 - sum(map(cells.is_word, found)) / max(len(found), 1)


def find_separator(lines: Sequence[str]) -> str:
    """Returns the separator that makes the most of the lines into numbers."""
    filled = [line[:10_000] for line in lines[:SAMPLE_ROWS] if re.search(r"\d", line)][-40:]
    return max(_SEPARATORS + ONE_COLUMN, key=lambda separator: _merit(filled, separator))


def has_decimal_commas(lines: Sequence[str], width: int | None, data: Data, source: str) -> bool:
    """Returns whether lines such as 0,25 are one number each, and not two."""
    sample = [line.strip() for line in lines[:SAMPLE_ROWS] if line.strip()]
    pairs = [line for line in sample if _PAIR.fullmatch(line)]
    if 2 * len(pairs) < len(sample) or "decimal_point" in data.assume:
        return False
    if "decimal_comma" in data.assume:
        return True
    if data.columns:
        return False
    above = sample[: sample.index(pairs[0])]
    if above and "," in above[-1]:
        return False
    if any(re.fullmatch(r"-0,\d+|[-+]?\d+,0\d+", pair) for pair in pairs):
        return True
    if width == 1 and not above:
        raise BrdsError(
            f"{source} has lines such as {pairs[0]!r}, which may be one number or two; give "
            "--assume=decimal_comma for one, or choose one of the two with --columns"
        )
    return bool(above) and width in (1, None)
