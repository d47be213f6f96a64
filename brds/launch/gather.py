"""One CSV and one plot of a whole grid."""

import csv
import io
import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from brds.launch.plan import Job
from brds.stages.workdir import Workdir
from brds.support import files

_FIGURES = {
    "dense": ("valid", "test"),
    "uniform": ("valid",),
    "best": ("spar_x", "spar_h", "valid", "test"),
    "search": ("achieved_sparsity",),
    "fixed_point": ("bits", "valid", "test"),
    "seconds": ("search", "emulate"),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)

Row = dict[str, Any]


def row_of(job: Job) -> Row:
    """The columns are named after the keys of results.json."""
    results = files.read_json(Workdir(job.workdir).results_file) if job.is_finished() else {}
    figures = {
        f"{section}_{key}": results.get(section, {}).get(key)
        for section, keys in _FIGURES.items()
        for key in keys
    }
    status = "finished" if results else "unfinished"
    return {
        **job.point,
        "status": status,
        "metric": results.get("metric"),
        **figures,
        "workdir": job.workdir.name,
    }


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
    return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value


def write_csv(rows: Sequence[Row], path: Path) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [list(rows[0]), *(map(_cell, row.values()) for row in rows)]
    )
    files.write_bytes(path, text.getvalue().encode())


def write_plot(rows: Sequence[Row], axes: Sequence[str], path: Path) -> None:
    """Against the first axis, with a line for each setting of the others. Bars span the seeds."""
    across, *others = [axis for axis in axes if axis != "seed"] or ["workdir"]
    score = "fixed_point_valid" if any(axis.startswith("hw.") for axis in axes) else "best_valid"
    scored = [row for row in rows if row[score] is not None]
    numeric = all(_NUMBER.fullmatch(row[across]) for row in scored)
    lines: dict[str, dict[Any, list[float]]] = {}
    for row in scored:
        label = ", ".join(f"{axis}={row[axis]}" for axis in others)
        place = float(row[across]) if numeric else row[across]
        lines.setdefault(label, {}).setdefault(place, []).append(row[score])
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(7, 4), layout="constrained")
        plot = figure.subplots()
        for label, points in lines.items():
            places = sorted(points) if numeric else list(points)
            means = [statistics.mean(points[place]) for place in places]
            spread = [
                [abs(end(points[place]) - mean) for place, mean in zip(places, means, strict=True)]
                for end in (min, max)
            ]
            plot.errorbar(places, means, spread, marker="o", capsize=3, label=label)
        kind = "fixed point" if score.startswith("fixed") else "best pair"
        plot.set(
            xlabel=across, ylabel=f"Validation {scored[0]['metric']} ({kind})" if scored else ""
        )
        if others and lines:
            plot.legend()
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130)
    files.write_bytes(path, image.getvalue())
