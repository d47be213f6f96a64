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
from brds.report import summary
from brds.results.records import to_plain
from brds.results.run import Searched
from brds.stages.workdir import Workdir
from brds.support import files

_FIGURES = {
    "dense": ("valid", "test"),
    "dense_control": ("valid", "test"),
    "uniform": ("valid",),
    "best": ("spar_x", "spar_h", "valid", "test"),
    "search": ("achieved_sparsity",),
    "fixed_point": ("bits", "valid", "test"),
    "size": ("bytes",),
    "seconds": ("search", "emulate"),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)

Row = dict[str, Any]


def row_of(job: Job) -> Row:
    """Returns a point's figures, named after the keys of results.json. Ratios are those reached."""
    found = Workdir(job.workdir).results() if job.is_finished() else None
    results = to_plain(found) if found else {}
    if isinstance(found, Searched):
        results["best"]["spar_x"], results["best"]["spar_h"] = summary.reached(found, found.best)
        if found.uniform and found.uniform.spar_x != found.uniform.spar_h:
            del results["uniform"]  # Some stored runs have the user's own counts there.
    figures = {
        f"{section}_{key}": (results.get(section) or {}).get(key)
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


def table_of(rows: Sequence[Row], axes: Sequence[str]) -> list[str]:
    """Returns lines that set each finished point's validation score beside the dense models'."""
    done = [row for row in rows if row["search_achieved_sparsity"] is not None]
    scores = {"dense_valid": "dense", "dense_control_valid": "dense, retrained"}
    scores |= {"best_valid": "pruned", "fixed_point_valid": "fixed point"}
    shown = [key for key in scores if any(row[key] is not None for row in done)]
    lines = [
        [
            ", ".join(f"{axis}={row[axis]}" for axis in axes),
            summary.percent(row["search_achieved_sparsity"]),
            *("" if row[key] is None else summary.number(row[key]) for key in shown),
            summary.change(row["best_valid"], row["dense_valid"]),
            summary.change(row["best_valid"], row["dense_control_valid"]),
        ]
        for row in done
    ]
    changes = "pruned vs dense", "vs retrained" * ("dense_control_valid" in shown)
    header = ["On validation data", "sparsity", *map(scores.__getitem__, shown), *changes]
    return summary.table([header, *lines]) if lines else []


def _cell(value: Any) -> Any:
    """Returns a value for the CSV, quoting text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
    return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Writes a row for each point of the grid."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [list(rows[0]), *(map(_cell, row.values()) for row in rows)]
    )
    files.write_bytes(path, text.getvalue().encode())


def write_plot(rows: Sequence[Row], axes: Sequence[str], path: Path) -> None:
    """Plots the score against the first axis, with a line for each setting of the others.

    Error bars span the seeds.
    """
    across, *others = [axis for axis in axes if axis != "seed"] or ["workdir"]
    score = "fixed_point_valid" if any(axis.startswith("hw.") for axis in axes) else "best_valid"
    scored = [row for row in rows if row[score] is not None]
    numeric = all(_NUMBER.fullmatch(row[across]) for row in scored)
    is_sparsity = across == "search.sparsity"
    lines: dict[str, dict[Any, list[float]]] = {}
    for row in scored:
        label = ", ".join(f"{axis}={row[axis]}" for axis in others)
        place = float(row[across]) if numeric else row[across]
        place = row["search_achieved_sparsity"] if is_sparsity else place
        lines.setdefault(label, {}).setdefault(place, []).append(row[score])
        if (control := row["dense_control_valid"]) is not None:
            name = f"{label}, dense, retrained".removeprefix(", ")
            lines.setdefault(name, {}).setdefault(place, []).append(control)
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
            plot.errorbar(places, means, spread, marker="o", capsize=3, label=label or "pruned")
        kind = "fixed point" if score.startswith("fixed") else "best pair"
        plot.set(
            xlabel="Sparsity reached" if is_sparsity else across,
            ylabel=f"Validation {scored[0]['metric']} ({kind})" if scored else "",
        )
        if (others and lines) or len(lines) > 1:
            plot.legend()
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130)
    files.write_bytes(path, image.getvalue())
