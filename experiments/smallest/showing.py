"""The plot and the tables, from the CSV alone."""

from typing import Any

from matplotlib.figure import Figure

from brds.launch.gather import Row
from experiments import study
from experiments.smallest.measuring import BOTH, INT8, NARROW, PRUNED
from experiments.study import distinct, where

OPTIONAL = "unseen_error", "file_bytes", "file_error"  # Columns that some models lack.
_COLUMNS = 4
_STYLES: dict[str, dict[str, Any]] = {
    PRUNED: {"color": study.GREEN, "marker": "s"},
    NARROW: {"color": study.SKY, "marker": "^"},
    BOTH: {"color": study.BLUE, "marker": "o"},
    INT8: {"color": study.ORANGE, "marker": "D", "linestyle": ""},
}


def _front(rows: list[Row]) -> list[Row]:
    """Returns the designs that no smaller one matches."""
    front: list[Row] = []
    for row in sorted(rows, key=lambda row: (row["bytes"], row["loss"] or 0)):
        if row["loss"] and (not front or row["loss"] < front[-1]["loss"]):
            front.append(row)
    return front


def draw(figure: Figure, rows: list[Row]) -> None:
    models = distinct(rows, "model")
    lines = -(-len(models) // _COLUMNS)
    figure.set_size_inches(3.1 * _COLUMNS, 2.7 * lines + 0.4)
    for number, model in enumerate(models, 1):
        axes, own = figure.add_subplot(lines, _COLUMNS, number), where(rows, model=model)
        (baseline,) = where(own, goal=INT8)
        for goal, style in _STYLES.items():
            points = _front(
                [r for r in own if r["goal"] == goal or (goal == BOTH and r["goal"] != INT8)]
            )
            times = [baseline["float_bytes"] / row["bytes"] for row in points]
            axes.plot(study.column(points, "loss", 100), times, markersize=4, label=goal, **style)
        axes.axvline(5, color=study.GREY, linestyle=":", linewidth=1, label="the default tolerance")
        axes.set(title=model, xscale="log", ylim=(0, None))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    figure.supxlabel("Loss on validation data, % (the top of its interval)")
    figure.supylabel("Times smaller than float32")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)


def _error(row: Row, key: str = "error") -> str:
    return "" if row[key] is None else f"{100 * row[key]:.2g}%"


def _cell(rows: list[Row]) -> str:
    (row,) = where(rows, chosen=1)
    size = f"{row['bytes'] / 1e3:.1f} kB, {row['float_bytes'] / row['bytes']:.1f}x"
    return f"{size}, {_error(row)}" + ", misses" * (row["holds"] == 0)


def _design(row: Row) -> list[str]:
    widths = f"{row['weight_bits']:.2g} and {row['activation_bits']:.0f}"
    file = (
        f"{row['file_bytes'] / 1e3:.1f} kB, {_error(row, 'file_error')}"
        if row["file_bytes"]
        else ""
    )
    cycles = f"{row['cycles']:.0f} of {row['dense_cycles']:.0f}"
    return [
        _cell([row]),
        f"{row['sparsity']:.0%}",
        widths,
        cycles,
        _error(row, "unseen_error"),
        file,
    ]


def summarise(rows: list[Row]) -> list[str]:
    goals = INT8, PRUNED, NARROW, BOTH
    side_by_side = (
        [model, *(_cell(where(rows, model=model, goal=goal)) for goal in goals)]
        for model in distinct(rows, "model")
    )
    chosen = (row for row in where(rows, chosen=1) if row["goal"] not in goals[:-1])
    header = "Model", "Goal", "Gets", "Sparsity", "Bits", "Cycles", "Other inputs", "Compact copy"
    files = (row for row in where(rows, goal=INT8) if row["file_bytes"])
    return [
        study.markdown(("Model", *goals), side_by_side),
        study.markdown(header, ([row["model"], str(row["goal"]), *_design(row)] for row in chosen)),
        *(
            f"{r['model']} in int8: {r['file_bytes'] / 1e3:.1f} kB, {_error(r, 'file_error')}"
            for r in files
        ),
    ]
