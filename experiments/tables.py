"""Tables 1 and 2: the published figures, beside our cost model's and our RTL's in a simulator.

python -m experiments.tables --root=runs/paper --size=small [--timit=DIR]

With --timit it also compresses that model, for the accuracy that is lost.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import app, flags
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from brds.cli import process
from brds.configs.hardware import Hardware
from brds.hw import bundle, cost
from brds.hw.cost import devices
from brds.hw.design.block import BlockDesign
from brds.hw.design.geometry import GAPS, choose_lanes
from brds.hw.tools import verification
from brds.launch.gather import Row
from brds.launch.plan import Job
from brds.results.run import Emulated
from brds.support import files, progress
from experiments import published, study
from experiments.random_layers import Shape, Words, random_layer
from experiments.study import distinct, where
from launch import paper

flags.adopt_module_key_flags(study)

_HW = Hardware()  # Its defaults are the paper's: 16 bits, 200 MHz and the XCKU9P.
_READINGS = {"336 multipliers": 4, "1,344 multipliers": 16}  # Engines of 84 lanes.
_FASTEST = "fastest that fits"
_NARROW = {f"336, {bits}-bit weights": (bits, 8) for bits in (8, 4)}  # With 8-bit activations.
# The other reading does not fit, and is slow to build.
_SIMULATED = ("336 multipliers", _FASTEST, *_NARROW)
_KEPT = 1 - paper.HEADLINE  # The paper's effective GOPS are GOPS over this.
_SPEECH = "our speech model"
_COLOURS = {"published": study.GREY, "modelled": study.SKY, "simulated": study.BLUE}


def jobs() -> list[Job]:
    return study.paper_jobs("tables", "timit") if study.DATA["timit"].value else []


def _designs() -> dict[str, BlockDesign]:
    """The two readings of "R = 336, Q = 4", our model's advice, and the first with narrow words."""
    layer = paper.SIZES[study.SIZE.value].layer
    lanes = choose_lanes(*layer[2:], _HW.multipliers)
    designs = {
        name: Words().design((*layer, *lanes, engines), _HW.segments)
        for name, engines in _READINGS.items()
    }
    first = next(iter(designs.values()))
    if fastest := cost.fastest([first], devices.find_device(_HW.device)):
        designs[_FASTEST] = first.at(fastest)
    for name, narrow in _NARROW.items():
        like_the_first = *layer, *first.geometry.parallelism
        designs[name] = Words(narrow=narrow, addresses=GAPS).design(like_the_first, _HW.segments)
    return designs


def _simulated_cycles(design: BlockDesign) -> int:
    """With random weights, on which timing does not depend. Any differing word is an error."""
    geometry, narrow = design.geometry, design.widths[:2] if design.datapath.is_exact else None
    layer, lanes = paper.SIZES[study.SIZE.value].layer, geometry.lanes_x + geometry.lanes_h
    saved = study.folder() / "rtl" / f"{geometry.engines}x{lanes}_{design.widths.weights}.json"
    if not saved.exists():
        progress.note(f"Simulating {geometry.engines} engines of {lanes} lanes.")
        shape = Shape(*layer, batch=1, steps=8)
        accelerator, *_, x = random_layer(
            shape, lanes, geometry.engines, narrow=narrow, addresses=GAPS
        )
        assert accelerator.layers[0].geometry == geometry
        with tempfile.TemporaryDirectory() as scratch:
            bundle.save(accelerator, x[:, 0], folder := Path(scratch, "hw"))
            files.write_json(saved, verification.verify(folder)._asdict())
    return int(files.read_json(saved)["cycles_per_step"][0])


def _ours(shape: BlockDesign, simulate: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    modelled = cost.estimate([shape], devices.find_device(_HW.device), _HW.mhz)
    geometry, (layer,) = shape.geometry, modelled.layers
    yield (
        "modelled",
        {
            "R_x": geometry.lanes_x,
            "R_h": geometry.lanes_h,
            "Q": geometry.engines,
            "Sparsity, %": 100 * (1 - layer.weights / layer.dense_weights),
            "Cycles a step": modelled.cycles_per_step,
            "Peak GOPS": modelled.peak_gops,
            "GOPS": modelled.gops,
            "Effective GOPS": modelled.gops / _KEPT,
            "Effective GOPS/DSP": modelled.gops / _KEPT / modelled.dsps,
            "DSPs": modelled.dsps,
            "BRAMs": modelled.brams,
            "LUTs": modelled.luts,
            "Flip-flops": modelled.flip_flops,
        },
    )
    if simulate:
        cycles = _simulated_cycles(shape)
        gops = modelled.gops * modelled.cycles_per_step / cycles
        yield "simulated", {"Cycles a step": cycles, "GOPS": gops}


def measure(finished: study.Finished) -> Iterator[Row]:
    groups: list[tuple[str, str, dict[str, Any]]] = [
        (published.PAPER, "published", published.TABLE_1)
    ]
    groups += [(design, "published", figures) for design, figures in published.TABLE_2.items()]
    for design, shape in _designs().items():
        groups += [(design, *group) for group in _ours(shape, design in _SIMULATED)]
    for _, results in finished:
        assert isinstance(results, Emulated) and results.dense_control
        tests = {
            "Dense": results.dense.test,
            "Dense control": results.dense_control.test,
            "Pruned": results.best.test,
            "Pruned, 16 bits": results.fixed_point.test,
        }
        errors = {name: 100 * test for name, test in tests.items() if isinstance(test, float)}
        groups.append((f"{_SPEECH}, on {results.data['source']}", "measured", errors))
    for design, source, figures in groups:
        for figure, value in figures.items():
            if value is not None:
                yield {"design": design, "source": source, "figure": figure, "value": value}


def _accelerators(rows: list[Row]) -> list[str]:
    """The paper's and ours: those with a count of DSPs."""
    return distinct(where(rows, figure="DSPs"), "design")


def draw(figure: Figure, rows: list[Row]) -> None:
    figure.set_size_inches(11.5, 3.8)
    device = devices.find_device(_HW.device)
    limits = {"GOPS": None, "DSPs": device.dsps, "BRAMs": device.brams, "LUTs": device.luts}
    panels = figure.subplots(1, len(limits), sharey=True)
    for axes, (name, limit) in zip(panels, limits.items(), strict=True):
        # The last row of a figure is the simulated one, where there is one.
        cells = [where(rows, design=design, figure=name)[-1] for design in _accelerators(rows)]
        colours = [_COLOURS[cell["source"]] for cell in cells]
        bars = axes.barh(_accelerators(rows), study.column(cells, "value"), color=colours, zorder=2)
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
        axes.bar_label(bars, fmt="{:,.0f}", padding=2, bbox=backing)
        if limit:
            axes.axvline(limit, color=study.ORANGE, linestyle="--", linewidth=1)
        axes.set_xlabel(f"{name} (dashed: the {device.name}'s)" if limit else f"{name} at 200 MHz")
        axes.margins(x=0.3)
    panels[0].invert_yaxis()
    handles = [Patch(color=colour, label=source) for source, colour in _COLOURS.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1e4 else f"{value:,.{5 if value >= 1e3 else 4}g}"


def _table(rows: list[Row], designs: list[str]) -> str:
    """A row for each figure and source, so that every cell is marked."""
    rows = [row for row in rows if row["design"] in designs]
    order = distinct(where(rows, source="modelled") + rows, "figure")
    kinds = dict.fromkeys((row["figure"], row["source"]) for row in rows)

    def cell(design: str, figure: str, source: str) -> str:
        found = where(rows, design=design, figure=figure, source=source)
        return "".join(_number(row["value"]) for row in found)

    return study.markdown(
        ["", "Source", *designs],
        [
            [*kind, *(cell(design, *kind) for design in designs)]
            for kind in sorted(kinds, key=lambda kind: order.index(kind[0]))
        ],
    )


def summarise(rows: list[Row]) -> list[str]:
    ours = distinct(where(rows, source="modelled"), "figure") + list(published.TABLE_1)
    shared = [row for row in rows if row["figure"] in ours]
    others = [row for row in rows if row["figure"] not in published.TABLE_1]
    tables = [_table(shared, _accelerators(rows)), _table(others, list(published.TABLE_2))]
    if speech := [row for row in rows if row["design"].startswith(_SPEECH)]:
        scores = [f"{row['value']:.1f}" for row in speech]
        header = ["Measured", *distinct(speech, "figure")]
        tables.append(study.markdown(header, [["Test phone error rate, %", *scores]]))
    return tables


STUDY = study.Study("tables", jobs, measure, draw, summarise)

if __name__ == "__main__":
    process.silence_libraries()  # Only this script starts JAX itself.
    app.run(STUDY.main)
