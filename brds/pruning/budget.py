"""Ratios as whole weights per row, and the pairs of ratios that fit one budget."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from brds.support.errors import BrdsError

Widths = Sequence[tuple[int, int]]  # (X, H) of each layer.


class Pair(NamedTuple):
    """A point of the search: the two ratios, and the weights a row that they leave each layer."""

    spar_x: float
    spar_h: float
    keep_x: tuple[int, ...]
    keep_h: tuple[int, ...]


def exact_ratio(ratio: float) -> Fraction:
    """The number that was meant: 0.29 is 29/100 and 1 / 3 is a third."""
    written = Fraction(str(ratio))
    simple = written.limit_denominator(1_000_000)
    return simple if float(simple) == float(written) else written


def keep_count(width: int, sparsity: float) -> int:
    """How many of a row's weights stay: width - floor(sparsity * width), without float error.

    Args:
      width: the length of the row.
      sparsity: the fraction to prune, from 0 up to but not including 1.

    Returns:
      A count from 1 to `width`; `keep_count(153, 0.875)` is 20.
    """
    if not 0 <= sparsity < 1:
        raise BrdsError(f"sparsity {sparsity} is outside [0, 1); give a fraction, as 0.875")
    if width < 1 or width != int(width):
        raise BrdsError(f"a row cannot be {width} wide; give a whole number from 1 up")
    return int(width) - math.floor(exact_ratio(sparsity) * int(width))


def pair_at(widths: Widths, spar_x: float, spar_h: float) -> Pair:
    return Pair(
        spar_x,
        spar_h,
        tuple(keep_count(x, spar_x) for x, _ in widths),
        tuple(keep_count(h, spar_h) for _, h in widths),
    )


def _total(widths: Widths, per_row: Sequence[int]) -> int:
    return sum(4 * h * count for (_, h), count in zip(widths, per_row, strict=True))


def weight_count(widths: Widths, pair: Pair) -> int:
    return _total(widths, pair.keep_x) + _total(widths, pair.keep_h)


def _pair_of(widths: Widths, keep_x: Sequence[int], keep_h: Sequence[int]) -> Pair:
    """With the ratios that these counts achieve over all layers."""

    def ratio(keep: Sequence[int], full: Sequence[int]) -> float:
        return (_total(widths, full) - _total(widths, keep)) / _total(widths, full)

    full_x, full_h = zip(*widths, strict=True)
    return Pair(ratio(keep_x, full_x), ratio(keep_h, full_h), tuple(keep_x), tuple(keep_h))


def given_pair(widths: Widths, keep_x: Sequence[int], keep_h: Sequence[int]) -> Pair:
    for side, keep, full in zip("xh", (keep_x, keep_h), zip(*widths, strict=True), strict=True):
        if len(keep) != len(full) or any(k > most for k, most in zip(keep, full, strict=True)):
            raise BrdsError(
                f"config.search.keep_{side} is {list(keep)}; give a count for each layer, "
                f"up to {list(full)}"
            )
    return _pair_of(widths, keep_x, keep_h)


def overall_sparsity(widths: Widths, pair: Pair) -> float:
    return 1 - weight_count(widths, pair) / weight_count(widths, pair_at(widths, 0, 0))


def _fill(widths: Widths, keep: Sequence[int], full: Sequence[int], budget: int) -> list[int]:
    """Grows rows, the sparsest first, until no further weight a row fits in `budget`."""
    keep = list(keep)
    spare = budget - _total(widths, keep)
    while roomy := [n for n, (_, h) in enumerate(widths) if keep[n] < full[n] and 4 * h <= spare]:
        layer = min(roomy, key=lambda n: keep[n] / full[n])
        keep[layer] += 1
        spare -= 4 * widths[layer][1]
    return keep


def fit_pair(widths: Widths, sparsity: float, spar_x: float) -> Pair | None:
    """The pair near `spar_x` that spends the uniform pair's budget, or None if W_h cannot."""
    uniform = pair_at(widths, sparsity, sparsity)
    budget = weight_count(widths, uniform)
    full_x, full_h = zip(*widths, strict=True)
    keep_x = [keep_count(x, spar_x) for x in full_x]
    if tuple(keep_x) == uniform.keep_x:
        return uniform
    keep_h = _fill(widths, [1] * len(widths), full_h, budget - _total(widths, keep_x))
    if _total(widths, keep_x) + _total(widths, keep_h) > budget:
        return None
    keep_x = _fill(widths, keep_x, full_x, budget - _total(widths, keep_h))
    return _pair_of(widths, keep_x, keep_h)


def spread_pairs(widths: Widths, sparsity: float, count: int) -> list[Pair]:
    """The uniform pair, then up to `count` - 1 others spread over all that fit its budget."""
    uniform = pair_at(widths, sparsity, sparsity)
    budget = weight_count(widths, uniform)
    all_x, all_h = (_total(widths, full) for full in zip(*widths, strict=True))
    one_a_row = _total(widths, [1] * len(widths))
    least, most = max(one_a_row, budget - all_h), min(all_x, budget - one_a_row)
    ratios = [1 - (least + (most - least) * (n + 1) / (count + 1)) / all_x for n in range(count)]
    ratios.remove(min(ratios, key=lambda ratio: abs(ratio - sparsity)))
    return distinct([uniform, *(fit_pair(widths, sparsity, ratio) for ratio in ratios)])


def distinct(pairs: Sequence[Pair | None]) -> list[Pair]:
    """The first of each set of pairs that keep the same counts."""
    seen: dict[tuple[tuple[int, ...], ...], Pair] = {}
    for pair in filter(None, pairs):
        seen.setdefault((pair.keep_x, pair.keep_h), pair)
    return list(seen.values())


def spend(widths: Widths, wanted: Sequence[tuple[float, float]], budget: int) -> Pair:
    """The counts in about the proportions `wanted` of each W_x and W_h that best fill `budget`."""
    matrices = [(width, h) for x, h in widths for width in (x, h)]
    shares = [share for layer in wanted for share in layer]
    keep, spare = [1] * len(matrices), budget - _total(matrices, [1] * len(matrices))
    # Sainte-Lague's rule: the next weight a row goes to whichever is furthest below its share.
    while roomy := [n for n, (full, h) in enumerate(matrices) if keep[n] < full and 4 * h <= spare]:
        matrix = min(roomy, key=lambda n: (keep[n] + 0.5) / shares[n])
        keep[matrix] += 1
        spare -= 4 * matrices[matrix][1]
    return _pair_of(widths, keep[::2], keep[1::2])
