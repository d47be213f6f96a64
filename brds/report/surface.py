"""The surface of (Spar_x, Spar_h) in words and as a CSV."""

import csv
import io
import math

from brds.results.records import to_plain
from brds.results.search import Surface, SurfacePoint


def gain(point: SurfacePoint, higher_is_better: bool) -> float:
    """Returns the share by which a pair beats one ratio with as many weights; NaN if unknown."""
    if point.valid is None or point.one_ratio_valid is None:
        return math.nan
    ahead = point.valid - point.one_ratio_valid
    return (ahead if higher_is_better else -ahead) / (abs(point.one_ratio_valid) or 1)


def finding(surface: Surface, higher_is_better: bool) -> str:
    """Returns in words whether two ratios beat one."""
    gains = {p: gain(p, higher_is_better) for p in surface.points if p.spar_x != p.spar_h}
    ahead = [point for point, share in gains.items() if share > 0]
    text = (
        f"Two ratios beat one ratio with at least as many weights at {len(ahead)} of "
        f"{len(gains)} unequal pairs"
    )
    if not ahead:
        return f"{text}."
    best = max(ahead, key=gains.__getitem__)
    return (
        f"{text}, and most, by {gains[best]:.2%}, at Spar_x = {best.spar_x:.1%} and "
        f"Spar_h = {best.spar_h:.1%}."
    )


def as_csv(surface: Surface) -> bytes:
    """Returns a row for each pair. A model that diverged has an empty score."""
    rows, text = [to_plain(point) for point in surface.points], io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {k: v if v is None or math.isfinite(v) else None for k, v in row.items()} for row in rows
    )
    return text.getvalue().encode()
