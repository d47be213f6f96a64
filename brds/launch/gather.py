"""The figures of every point of a study, as rows of a CSV."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from brds.configs import loading, parsing
from brds.launch.plan import Job
from brds.report import summary
from brds.results.records import to_plain
from brds.results.run import Searched
from brds.stages.workdir import Workdir
from brds.support import files

_FIGURES = {
    "naive": ("valid", "test"),
    "dense": ("valid", "test"),
    "dense_control": ("valid", "test"),
    "smaller_dense": ("valid", "test", "weights"),
    "uniform": ("valid",),
    "best": ("spar_x", "spar_h", "valid", "test"),
    "search": ("achieved_sparsity",),
    "fixed_point": ("bits", "valid", "test"),
    "size": ("bytes",),
    "seconds": ("search", "emulate"),
}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)

Row = dict[str, Any]


def row_of(job: Job) -> Row:
    """Returns a point's figures, named after the keys of results.json. Ratios are those reached."""
    found = Workdir(job.workdir).results() if job.is_finished() else None
    results = to_plain(found) if found else {}
    if found and found.task == "series":
        results["naive"] = found.data["naive"]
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


def rows_of(jobs: Sequence[Job]) -> list[Row]:
    """Returns a row for each point. Each has every field that any point sets, as it was used."""
    fields = dict.fromkeys(name for job in jobs for name in job.point)
    rows = []
    for job in jobs:
        used = loading.as_values(job.config)
        own = {name: parsing.as_flag(used.get(name, "")) for name in fields}
        rows.append(({"point": job.label} if job.label else {}) | own | row_of(job))
    return rows


def _cell(value: Any) -> Any:
    """Returns a value for the CSV, quoting text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
    return f"'{value}" if risky and not NUMBER.fullmatch(value) else value


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Writes a row for each point of the grid."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [list(rows[0]), *(map(_cell, row.values()) for row in rows)]
    )
    files.write_bytes(path, text.getvalue().encode())
