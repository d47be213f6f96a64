"""The surface of (Spar_x, Spar_h) as two heat maps: its scores, and its gains over one ratio."""

from collections.abc import Callable

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from brds.report import surface
from brds.results.run import Searched

_LEAST_RANGE = 1.0  # Percent. Smaller gains stay pale, however small the largest is.


def _panel(
    axes: Axes,
    ratios: tuple[float, ...],
    shades: np.ndarray,
    colours: str,
    label: Callable[[int, int], str],
) -> None:
    """Draws cells by Spar_x and then Spar_h, with shades from 0 to 1, and outlines the diagonal."""
    palette, places = matplotlib.colormaps[colours].with_extremes(bad="white"), range(len(ratios))
    edges = np.arange(len(ratios) + 1) - 0.5
    axes.pcolormesh(edges, edges, shades.T, cmap=palette, vmin=0, vmax=1, edgecolor="white", lw=1)
    for x, h in np.ndindex(shades.shape):
        is_dark = np.dot(palette(shades[x, h])[:3], (0.3, 0.6, 0.1)) < 0.5
        style = {"color": "white" if is_dark else "black", "fontsize": min(9, 54 / len(ratios))}
        axes.text(x, h, label(x, h), style, ha="center", va="center")
    for n in places:
        axes.add_patch(Rectangle((n - 0.5, n - 0.5), 1, 1, fill=False, lw=1.2, clip_on=False))
    names = [f"{100 * ratio:.4g}" for ratio in ratios]
    axes.set_xticks(places, names)
    axes.set_yticks(places, names)
    axes.set(xlabel="Spar_x, %", ylabel="Spar_h, %")
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, labelsize=min(9.5, 80 / len(ratios)))


def draw(figure: Figure, results: Searched) -> None:
    """Draws both maps side by side."""
    assert results.surface
    ratios, points, higher = (
        results.surface.ratios,
        results.surface.points,
        results.higher_is_better,
    )
    scores = np.array([point.valid for point in points], float).reshape(len(ratios), -1)
    gains = 100 * np.reshape([surface.gain(point, higher) for point in points], scores.shape)
    np.fill_diagonal(gains, np.nan)
    left, right = figure.subplots(1, 2)

    # Shaded by rank, since one collapsed model would leave the rest one colour.
    distinct = np.unique(scores[np.isfinite(scores)])
    ranks = np.searchsorted(distinct, scores) / max(len(distinct) - 1, 1)
    shades = np.where(np.isfinite(scores), 0.05 + 0.8 * (ranks if higher else 1 - ranks), np.nan)

    def score(x: int, h: int) -> str:
        return f"{scores[x, h]:#.4g}".rstrip(".") if np.isfinite(scores[x, h]) else "diverged"

    _panel(left, ratios, shades, "Greens", score)
    left.set_title(f"Validation {results.metric}\n(darker is better)", fontsize=9.5)

    # The scale follows the wins, which are the question, and large losses share its last colour.
    most = np.max(gains, where=np.isfinite(gains), initial=_LEAST_RANGE)
    shades = 0.1 + 0.8 * np.ma.filled(Normalize(-most, most, clip=True)(np.nan_to_num(gains)))

    def gain(x: int, h: int) -> str:
        return f"{gains[x, h]:+.1f}%" if np.isfinite(gains[x, h]) else "one\nratio" * (x == h)

    _panel(right, ratios, np.where(np.isfinite(gains), shades, np.nan), "RdBu", gain)
    right.set_title(
        "Gain over one ratio with as many weights\n(blue: two ratios win; red: one ratio wins)",
        fontsize=9.5,
    )
