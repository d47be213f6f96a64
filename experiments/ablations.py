"""What each choice is worth on PTB: the criterion, the search, and four of the datapath's.

python -m experiments.ablations --root=runs/paper --size=small
"""

from collections.abc import Iterator
from typing import Any

from absl import app, flags
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brds.configs.hardware import Hardware
from brds.launch.gather import Row
from brds.report.plots import fit_scale
from brds.results.records import Score
from brds.results.run import Emulated, Searched
from experiments import study
from experiments.study import column, distinct, percent, shown, where
from launch.paper import HEADLINE

flags.adopt_module_key_flags(study)

_LOOKS = ((study.ORANGE, "o"), (study.BLUE, "v"), (study.GREEN, "^"))


def _all_steps(results: Searched) -> int:
    """Fig. 5's plan leaves out the rounds in which the uniform pair catches up."""
    steps, uniform = results.search.planned_steps, results.uniform
    if uniform and results.search.method == "sequential":
        steps += uniform.steps - uniform.history[0].steps
    return steps


def _datapath_rows(hw: Hardware, results: Emulated) -> Iterator[tuple[str, str, int, Score]]:
    changes = {"Recovery off": hw.overflow == "wrap", "bias correction off": not hw.bias_correction}
    variant = next((name for name, made in changes.items() if made), "default")
    if variant == "default":
        yield "segments", variant, hw.segments, results.fixed_point.valid
    if hw.widths:
        for width in results.hardware.widths:
            yield "bits", variant, width.bits, width.valid


def measure(finished: study.Finished) -> Iterator[Row]:
    for job, results in finished:
        search, best = results.search, results.best
        if isinstance(results, Emulated):
            scores: list[Any] = list(_datapath_rows(job.config.hw, results))
        else:
            variant = f"{search.method} by {search.criterion}"
            scores = [("search", variant, results.sparsity, best.valid)]
        for ablation, variant, value, valid in scores:
            yield {
                "ablation": ablation,
                "variant": variant,
                "value": value,
                "seed": job.config.seed,
                "spar_x": best.spar_x,
                "spar_h": best.spar_h,
                "winner_steps": best.steps,
                "all_steps": _all_steps(results),
                "float_valid": best.valid,
                "valid": valid,
            }


def _retrained(rows: list[Row]) -> list[Row]:
    searches = where(rows, ablation="search")
    return [row for row in searches if row["all_steps"] and row["variant"].startswith("sweep")]


def _lines(axes: Axes, rows: list[Row], across: str, scale: float = 1) -> None:
    for variant, (colour, marker) in zip(distinct(rows, "variant"), _LOOKS, strict=False):
        points = sorted(where(rows, variant=variant), key=lambda row: row[across])
        places = column(points, across, scale), column(points, "valid")
        axes.plot(*places, color=colour, marker=marker, label=variant)
    if rows and rows[0]["ablation"] != "search":
        level = rows[0]["float_valid"]
        axes.axhline(level, color=study.GREY, linestyle="--", linewidth=1, label="floating point")
    if rows:
        fit_scale(axes)
        axes.legend()
    axes.set_ylabel("Validation perplexity")


def draw(figure: Figure, rows: list[Row]) -> None:
    figure.set_size_inches(9.2, 6.4)
    criterion, search, bits, segments = figure.subplots(2, 2).flat
    _lines(criterion, _retrained(rows), "value", 100)
    criterion.set(title="Criterion", xlabel="Sparsity, %")
    at_headline = [
        row for row in where(rows, ablation="search", value=HEADLINE) if row["all_steps"]
    ]
    _lines(search, at_headline, "all_steps")
    search.legend(loc="upper left", frameon=True)  # Unframed, its markers would pass for points.
    search.set(title=f"Search at {percent(HEADLINE)}", xlabel="Retraining steps of all pairs")
    search.margins(0.3)
    search.set_xlim(left=0)
    _lines(bits, where(rows, ablation="bits"), "value")
    bits.set(title="Word width", xlabel="Bits")
    tables = where(rows, ablation="segments")
    _lines(segments, tables, "value")
    segments.set_xscale("log", base=2)
    segments.set_xticks(counts := distinct(tables, "value"), [f"{count:g}" for count in counts])
    segments.set(title="Activation tables, at 16 bits", xlabel="Segments")


def _by_value(title: str, rows: list[Row], digits: int) -> str:
    values = sorted(distinct(rows, "value"))
    return study.markdown(
        [title, *(percent(value) if value < 1 else f"{value:g}" for value in values)],
        [
            [name, *(shown(where(rows, variant=name, value=v), "valid", 1, digits) for v in values)]
            for name in distinct(rows, "variant")
        ],
    )


def summarise(rows: list[Row]) -> list[str]:
    searches = study.markdown(
        [
            f"At {percent(HEADLINE)}",
            "Steps of all pairs",
            "Of the winner",
            "Spar_x / Spar_h",
            "Perplexity",
        ],
        [
            [
                row["variant"],
                *(shown([row], key, digits=0) for key in ("all_steps", "winner_steps")),
                " / ".join(shown([row], key, 100) for key in ("spar_x", "spar_h")),
                shown([row], "valid"),
            ]
            for row in where(rows, ablation="search", value=HEADLINE)
        ],
    )
    return [
        _by_value("Sparsity", _retrained(rows), 1),
        searches,
        _by_value("Bits", where(rows, ablation="bits"), 2),
        _by_value("Segments", where(rows, ablation="segments"), 2),
    ]


STUDY = study.Study("ablations", lambda: study.paper_jobs("ablations"), measure, draw, summarise)

if __name__ == "__main__":
    app.run(STUDY.main)
