"""One plot of a whole study. Error bars span the seeds."""

import io
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brds.launch.gather import NUMBER
from brds.launch.seeds import MODELS, SPARSITY, Setting
from brds.support import files

_BASELINES = ("dense_control", "smaller_dense")
_MOST_INCHES = 40


def _bars(seeds: Sequence[list[float]]) -> tuple[list[float], list[list[float]]]:
    """Returns each point's mean, and how far below and above it the seeds reach."""
    means = list(map(statistics.mean, seeds))
    pairs = list(zip(seeds, means, strict=True))
    return means, [[abs(end(own) - mean) for own, mean in pairs] for end in (min, max)]


def _is_a_grid(settings: Sequence[Setting]) -> bool:
    """Returns whether the points are every combination of some fields' values."""
    axes = settings[0].point.keys()
    if not axes or any(setting.point.keys() != axes for setting in settings):
        return False
    return len(settings) == math.prod(len({s.point[axis] for s in settings}) for axis in axes)


def _draw_lines(plot: Axes, settings: Sequence[Setting], model: str) -> None:
    """Draws the score against the first axis, with a line for each setting of the others."""
    across, *others = settings[0].point
    is_numeric = all(NUMBER.fullmatch(setting.point[across]) for setting in settings)
    is_sparsity = across == "search.sparsity"
    lines: dict[str, dict[Any, list[float]]] = {}
    for setting in (setting for setting in settings if setting.rows):
        place: Any = float(setting.point[across]) if is_numeric else setting.point[across]
        place = statistics.mean(setting.values(SPARSITY)) if is_sparsity else place
        for drawn in (model, *_BASELINES):
            label = [f"{axis}={setting.point[axis]}" for axis in others]
            label += [MODELS[drawn]] * (drawn != model or not others)
            if values := setting.values(f"{drawn}_valid"):
                lines.setdefault(", ".join(label), {}).setdefault(place, []).extend(values)
    for name, points in lines.items():
        places = sorted(points) if is_numeric else list(points)
        bars = _bars([points[place] for place in places])
        plot.errorbar(places, *bars, marker="o", capsize=3, label=name)
    plot.set_xlabel("Sparsity reached" if is_sparsity else across)


def _draw_list(plot: Axes, settings: Sequence[Setting], model: str) -> None:
    """Draws a row for each point, since they lie on no common axis."""
    for drawn in dict.fromkeys(("best", model, *_BASELINES)):
        scored = {n: own for n, s in enumerate(settings) if (own := s.values(f"{drawn}_valid"))}
        if scored:
            means, spread = _bars(list(scored.values()))
            plot.errorbar(means, list(scored), xerr=spread, fmt="o", capsize=3, label=MODELS[drawn])
    labels = [s.label.replace("search.", "")[:70] for s in settings]
    plot.set_yticks(range(len(settings)), labels, fontsize="small")
    plot.invert_yaxis()


def write(settings: Sequence[Setting], path: Path) -> None:
    """Plots the validation scores: as lines for a grid, and as a list for any other study."""
    varies_hardware = any(name.startswith("hw.") for s in settings for name in s.point)
    model = "fixed_point" if varies_hardware else "best"
    metric = next((f"Validation {s.rows[0]['metric']}" for s in settings if s.rows), "")
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(7, 4), layout="constrained")
        plot = figure.subplots()
        if _is_a_grid(settings):
            _draw_lines(plot, settings, model)
            plot.set_ylabel(f"{metric} ({MODELS[model]})")
        else:
            figure.set_size_inches(10, min(2 + len(settings) / 4, _MOST_INCHES))
            _draw_list(plot, settings, model)
            plot.set_xlabel(metric)
        if plot.get_legend_handles_labels()[1]:
            plot.legend()
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130)
    files.write_bytes(path, image.getvalue())
