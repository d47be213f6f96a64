"""report.html: one file, with no scripts and nothing to fetch."""

import base64
from pathlib import Path

import jinja2

from brds.report import figures, frontier, hardware, heat_map, network, plots, summary, verdict
from brds.results.run import Searched, Trained, WholeModel
from brds.results.synthesis import Synthesis
from brds.support import files, progress

_WORKDIR = Path("WORKDIR")  # A report may be shared or moved, so it names no folder.


def render(results: Trained | WholeModel, synthesis: Synthesis | None = None) -> str:
    """Returns the report as one page of HTML, with its plots inside."""

    def plot(name: str) -> str:
        if name == "surface" and isinstance(results, Searched):
            image = plots.figure_svg(heat_map.draw, results, height=4.2)
        else:
            image = plots.svg(getattr(plots, name), results)
        return f"data:image/svg+xml;base64,{base64.b64encode(image).decode()}"

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("brds.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": summary.number,
        "percent": summary.percent,
        "in_bytes": figures.in_bytes,
        "share": figures.share,
        "stored": verdict.stored,
        "counts": summary.counts,
        "duration": progress.duration,
        "thousands": "{:,}".format,
        "short": "{:.3g}".format,
    }
    shared = {"r": results, "hardware": hardware, "synthesis": synthesis, "plot": plot}
    if isinstance(results, WholeModel):
        return environment.get_template("network.html").render(shared, network=network)
    return environment.get_template("report.html").render(
        shared,
        summary=summary,
        frontier=frontier,
        workdir=_WORKDIR,
        verdict=verdict.lines(results, _WORKDIR),
        curve=verdict.curve_rows(results),
    )


def write(results: Trained | WholeModel, synthesis: Synthesis | None, path: Path) -> None:
    """Writes the report to `path`."""
    files.write_bytes(path, render(results, synthesis).encode(errors="replace"))
