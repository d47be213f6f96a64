"""The report's figures, as SVG."""

import io
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from brds.report import summary
from brds.results.network import NetworkFacts
from brds.results.run import Begun, Emulated, Searched, Trained, WholeModel
from brds.results.search import SearchFacts

Stage = TypeVar("Stage", bound=Begun)

_INK, _ACCENT, _GREY = "#1f4e79", "#c2410c", "#6b7280"
_FAR = 5  # Tolerances.
STYLE = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#eceef1",
    "legend.frameon": False,
    "svg.hashsalt": "brds",  # The same results give the same bytes.
    "text.parse_math": False,  # A user's metric may have a dollar in its name.
}


def svg(draw: Callable[[Axes, Stage], None], results: Stage) -> bytes:
    """Returns the plot that `draw` makes, by default with the validation score on y."""

    def with_legend(figure: Figure, results: Stage) -> None:
        axes = figure.subplots()
        draw(axes, results)
        if not axes.get_ylabel():
            better = "higher" if results.higher_is_better else "lower"
            axes.set_ylabel(f"Validation {results.metric}\n({better} is better)")
        fit_scale(axes)
        figure.legend(loc="outside right upper")

    return figure_svg(with_legend, results)


def figure_svg(draw: Callable[[Figure, Stage], None], results: Stage, height: float = 3.5) -> bytes:
    """Returns the whole figure that `draw` makes, as wide as the page and `height` inches high."""
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        draw(figure := Figure(figsize=(8.6, height), layout="constrained"), results)
        image = io.BytesIO()
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return image.getvalue()


def fit_scale(axes: Axes) -> None:
    """Makes the y axis logarithmic where one collapsed model would flatten the rest."""
    low, high = axes.dataLim.intervaly
    of_data = (line for line in axes.lines if line.get_transform() != axes.get_xaxis_transform())
    # A level line at 0 leaves a rounding error in the limits.
    if high > 3 * low > 0 and all(np.all(line.get_ydata()) for line in of_data):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axes.minorticks_off()
    axes.autoscale(axis="y")  # A level line alone does not always rescale.


def _line(axes: Axes, points: Sequence[tuple[float, float | None]], **style: Any) -> None:
    if finite := [point for point in points if point[1] is not None]:
        axes.plot(*zip(*finite, strict=True), **{"marker": "o", "markersize": 4.5, **style})


def _level(axes: Axes, score: float | None, label: str, style: str = "--") -> None:
    if score is not None:
        axes.axhline(score, color=_GREY, linestyle=style, linewidth=1, label=label)


def ratios(axes: Axes, results: Searched) -> None:
    """Draws the score against Spar_x, as in the paper's Fig. 4, with a line for each scoring."""
    candidates = [c for c in results.candidates if not c.per_layer]
    last = max(score.steps for c in results.candidates for score in c.history)
    lines: dict[str, list[tuple[float, float | None]]] = {}
    scores = [(100 * c.spar_x, score) for c in candidates for score in c.history]
    if results.search.method == "sequential":
        lines["as walked"] = [(100 * c.spar_x, c.history[0].valid) for c in candidates]
    else:
        for spar_x, score in sorted(scores, key=lambda point: point[1].steps):
            label = f"after {score.steps:,} steps" if score.steps else "not retrained"
            if results.search.score_size and score.steps < last:
                label += " (sample)"
            lines.setdefault(label, []).append((spar_x, score.valid))
    for n, (label, points) in enumerate(lines.items()):
        shade = matplotlib.colormaps["Blues"](0.35 + 0.65 * (n + 1) / len(lines))
        _line(axes, points, color=shade, label=label)
    for own in (c for c in results.candidates if c.per_layer):
        points = [(100 * own.spar_x, score.valid) for score in own.history]
        _line(axes, points, color=_ACCENT, marker="D", linestyle="", label="counts for each layer")
    uniform = results.uniform if results.search.uniform_baseline else None
    marked = [("uniform", uniform, "s")] if uniform else []
    for name, pair, marker in (*marked, ("best", results.best, "o")):
        point = 100 * pair.spar_x, pair.valid
        style = {"marker": marker, "markersize": 12, "markerfacecolor": "none", "linestyle": ""}
        _line(
            axes, [point], color=_ACCENT if name == "best" else _GREY, label=f"{name} pair", **style
        )
    _level(axes, results.dense.valid, "dense")
    if results.dense_control:
        _level(axes, results.dense_control.valid, "dense, retrained", ":")
    if results.smaller_dense:
        _level(axes, results.smaller_dense.valid, "smaller dense", "-.")
    shown = candidates[:: -(-len(candidates) // 10)]
    axes.set_xticks(
        [100 * candidate.spar_x for candidate in shown],
        ["\n".join(f"{100 * ratio:.1f}" for ratio in summary.reached(results, c)) for c in shown],
    )
    axes.set_xlabel("Spar_x (upper) and Spar_h (lower), %")


def widths(axes: Axes, results: Emulated) -> None:
    """Draws the score against the width of a word."""
    points = [(entry.bits, entry.valid) for entry in results.hardware.widths]
    _line(axes, points, color=_INK, label="calibrated")
    if tuned := results.fixed_point.finetuned:
        point = results.fixed_point.bits, tuned.after
        _line(axes, [point], color=_ACCENT, linestyle="", label="fine-tuned")
    _level(axes, results.best.valid, "floating point")
    axes.set_xticks([bits for bits, _ in points])
    axes.set_xlabel(f"{'Weight' if results.fixed_point.activation_bits else 'Word'} width, bits")


def training(axes: Axes, results: Trained) -> None:
    """Draws the dense model's score against its training steps."""
    points = [(entry.steps, entry.valid) for entry in results.dense.history]
    _line(axes, points, color=_INK, label="dense")
    axes.set_xlabel("Training steps")


def trade_off(axes: Axes, results: Searched) -> None:
    """Draws the score at each sparsity that a tolerance tried."""
    search, dense = results.search, results.dense.valid
    points = [(100 * entry.sparsity, entry.valid) for entry in search.tried]
    _line(axes, points, color=_INK, label="tried")
    margin = (search.tolerance or 0) * (abs(dense) or 1)
    if not (results.verdict and results.verdict.basis.metric):  # That is what it would hold.
        limit = dense - margin if results.higher_is_better else dense + margin
        _level(axes, limit, "tolerated", ":")
    _level(axes, dense, "dense")
    axes.set_xlabel("Sparsity, %")


def _goal(results: Emulated | WholeModel) -> SearchFacts | NetworkFacts:
    return results.network if isinstance(results, WholeModel) else results.search


def _against_loss(axes: Axes, results: Emulated | WholeModel, cost: str, of_floats: float) -> None:
    """Draws one cost of each design that was tried against its loss, numbered as in the table."""
    numbered = [(n, p) for n, p in enumerate(results.frontier, 1) if p.loss is not None]
    places = {n: (100 * (p.loss or 0), getattr(p, cost)) for n, p in numbered}
    dots: dict[str, Any] = {"linestyle": "", "color": _INK}
    _line(axes, [places[n] for n, p in numbered if not p.missed], label="holds", **dots)
    dots |= {"color": _GREY, "marker": "x"}
    _line(axes, [places[n] for n, p in numbered if p.missed], label="misses", **dots)
    dots |= {"color": _ACCENT, "marker": "o", "markersize": 12, "markerfacecolor": "none"}
    _line(axes, [places[n] for n, p in numbered if p.chosen], label="chosen", **dots)
    _line(axes, [(0, of_floats)], color=_GREY, marker="s", linestyle="", label="float model")
    for n, place in places.items():
        axes.annotate(str(n), place, (6, 4), textcoords="offset points", fontsize=8)
    allowed = 100 * (_goal(results).tolerance or 0)
    axes.axvline(allowed, color=_GREY, linestyle=":", linewidth=1, label="tolerance")
    if axes.dataLim.x1 > _FAR * allowed:  # One broken design would crowd out the rest.
        axes.set_xscale("symlog", linthresh=2 * allowed, linscale=2)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_xlabel("Loss on validation data, %")


def bytes_against_loss(axes: Axes, results: Emulated | WholeModel) -> None:
    """Draws the bytes of each design that a tolerance tried, and of the float32 model."""
    _against_loss(axes, results, "bytes", results.size.float_bytes)
    axes.set_ylabel("Bytes on the chip")


def cycles_against_loss(axes: Axes, results: Emulated | WholeModel) -> None:
    """Draws the cycles of each design that a tolerance tried, and of an unpruned one."""
    _against_loss(axes, results, "cycles", _goal(results).dense_cycles or 0)
    axes.update_datalim([(0, 0)])
    axes.set_ylabel("Cycles a step")


def knee(axes: Axes, results: Searched) -> None:
    """Draws the error against the sparsity under refit alone, and the retrained model's."""
    curve = results.verdict.curve if results.verdict else ()
    _line(axes, [(100 * p.sparsity, p.error) for p in curve], color=_INK, label="refit alone")
    retrained = 100 * results.search.achieved_sparsity, results.best.valid
    _line(axes, [retrained], color=_ACCENT, linestyle="", label="retrained")
    axes.set_xlabel("Sparsity, %")
