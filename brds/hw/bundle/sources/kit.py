"""All of a bundle that follows from its memories: RTL, C, drivers, a core file and a README."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from brds.hw.bundle import naming
from brds.hw.bundle.sources import c_model, drivers, project
from brds.hw.bundle.target import PAPERS_TARGET, Target
from brds.hw.design import head_timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.streams import streams_of
from brds.support import files

BOARD = "board"
FOLDERS = project.FOLDER, c_model.FOLDER, drivers.FOLDER, BOARD
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("brds.hw.bundle"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["thousands"] = "{:,.0f}".format


def write_around_the_rtl(
    folder: Path, name: str, load_beats: list[str], readme: str, values: Mapping[str, Any]
) -> None:
    """Writes what every bundle has beside its RTL, which must be there, and its C model.

    Args:
      readme: the name of its template.
      values: those that it needs, and `streams`, `target`, `memories` and `golden`.
    """
    drivers.write(values["streams"], load_beats, folder, name)
    naming.write_renamed(naming.shipped(BOARD), folder / BOARD, name)
    sources = {
        part: [
            f"{part}/{path.name}"
            for path in sorted(folder.glob(f"{part}/*.sv"))
            if "_testbench" not in path.name
        ]
        for part in (project.FOLDER, BOARD)
    }
    templates = {
        "README.md": readme,
        f"{name}.core": "core.j2",
        f"{project.FOLDER}/vivado.tcl": "vivado.tcl.j2",
        f"{project.FOLDER}/{name}_wrapper.v": "wrapper.v.j2",
    }
    for file, template in templates.items():
        text = _TEMPLATES.get_template(template).render(name=name, **values, **sources)
        files.write_bytes(folder / file, naming.renamed(text, name).encode())


def write(
    accelerator: Accelerator,
    golden_steps: int,
    folder: Path,
    name: str,
    target: Target = PAPERS_TARGET,
) -> None:
    """Writes the RTL, C model, drivers, board files, FuseSoC core and README of a bundle."""
    load_beats = project.write(accelerator, golden_steps, folder, name)
    c_model.write(accelerator, golden_steps, folder, name)
    geometries, head = accelerator.geometries, accelerator.head_shape
    golden = [f"layer{n}/{signal}" for n in range(len(geometries)) for signal in "xhc"]
    values = {
        "target": target,
        "accelerator": accelerator,
        "streams": streams_of(accelerator),
        "cycles": head_timing.sustained_cycles(geometries, head),
        "between": head_timing.sequence_cycles(geometries, head),
        "memories": [stored.path for stored in accelerator.memories()],
        "golden": golden + ["head/y"] * bool(head),
    }
    write_around_the_rtl(folder, name, load_beats, "README.md.j2", values)
