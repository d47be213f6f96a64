"""Fig. 9: quality against sparsity for five ways to prune, all by magnitude and retrained alike.

python -m experiments.fig9 --root=runs/paper --size=small --timit=DIR
"""

import statistics
from collections.abc import Iterator

from absl import app, flags
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brds.launch.gather import Row
from brds.launch.plan import Job
from brds.support.errors import BrdsError, suggest
from experiments import patterns, study
from experiments.patterns import DENSE, LOOKS
from experiments.study import column, distinct, percent, where
from launch.paper import HEADLINE

_TASKS = flags.DEFINE_list("tasks", list(study.DATA), "Which of ptb, timit and imdb to run.")
flags.adopt_module_key_flags(study)

_TITLES = {"ptb": "PTB", "timit": "TIMIT", "imdb": "IMDB"}


def jobs() -> list[Job]:
    planned = []
    for task in dict.fromkeys(name.strip().lower() for name in _TASKS.value):
        if task not in study.DATA:
            raise BrdsError(f"there is no task {task!r}; {suggest(task, study.DATA)}")
        planned += study.paper_jobs("fig9", task, task=task)
    return planned


def measure(finished: study.Finished) -> Iterator[Row]:
    for job, results in finished:
        run = {
            "task": job.workdir.parent.name,
            "data": results.data["source"],
            "seed": job.config.seed,
        }
        yield from (run | row for row in patterns.rows(results))


def _scale(rows: list[Row]) -> tuple[float, str]:
    metric = rows[0]["metric"]
    return (1, metric) if metric == "perplexity" else (100, f"{metric}, %")


def _title(rows: list[Row]) -> str:
    return _TITLES[rows[0]["task"]] + " sample" * ("not TIMIT" in rows[0]["data"])


def _first_seed(rows: list[Row], task: str) -> list[Row]:
    return where(rows, task=task, seed=where(rows, task=task)[0]["seed"])


def _repeats(rows: list[Row]) -> dict[str, list[Row]]:
    """Each method's rows at the headline sparsity, for the seeds that all methods have."""
    ptb = [row for row in where(rows, task="ptb") if row["sparsity"] in (0, HEADLINE)]
    methods = [*DENSE, *LOOKS]
    whole = [row for row in ptb if len(where(ptb, seed=row["seed"])) == len(methods)]
    return {name: where(whole, method=name) for name in methods if len(whole) > len(methods)}


def _draw_task(axes: Axes, rows: list[Row]) -> None:
    scale, unit = _scale(rows)
    for method, (colour, marker) in LOOKS.items():
        line = where(rows, method=method)
        points = column(line, "sparsity", 100), column(line, "test", scale)
        axes.plot(*points, color=colour, marker=marker, markersize=4.5, label=method)
    for method, dashes in DENSE.items():
        for level in column(where(rows, method=method), "test", scale):
            axes.axhline(level, color=study.GREY, linestyle=dashes, linewidth=1, label=method)
    axes.set(xlabel="Sparsity, %", ylabel=f"Test {unit}", title=_title(rows))


def _draw_repeats(axes: Axes, repeats: dict[str, list[Row]]) -> None:
    """Blocks are left out: they would flatten the differences between the rest."""
    methods = [method for method in LOOKS if method != "block"]
    for seed in zip(*(column(repeats[method], "test") for method in methods), strict=True):
        axes.plot(methods, seed, color=study.GREY, linewidth=0.7)
    for method in methods:
        scores = column(repeats[method], "test")
        colour, marker = LOOKS[method]
        axes.plot([method] * len(scores), scores, marker, color=colour)
    axes.set(ylabel="Test perplexity", title=f"PTB at {percent(HEADLINE)}, a line for each seed")


def draw(figure: Figure, rows: list[Row]) -> None:
    tasks, repeats = distinct(rows, "task"), _repeats(rows)
    count = len(tasks) + bool(repeats)
    down, across = -(-count // 2), min(count, 2)
    figure.set_size_inches(4.2 * across + 1.4, 3.2 * down)
    panels = [figure.add_subplot(down, across, n + 1) for n in range(count)]
    for axes, task in zip(panels, tasks, strict=False):
        _draw_task(axes, _first_seed(rows, task))
    if repeats:
        _draw_repeats(panels[-1], repeats)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")


def _task_table(rows: list[Row]) -> str:
    scale, unit = _scale(rows)
    sparsities = sorted(distinct(rows, "sparsity"))
    return study.markdown(
        [f"{_title(rows)}, test {unit}", *map(percent, sparsities)],
        [
            [method]
            + [
                study.shown(where(rows, method=method, sparsity=s), "test", scale)
                for s in sparsities
            ]
            for method in (*DENSE, *LOOKS)
        ],
    )


def _repeats_table(repeats: dict[str, list[Row]]) -> str:
    lines, bank = [], column(repeats["bank"], "test")
    for method, rows in repeats.items():
        scores = column(rows, "test")
        changes = [100 * (score / base - 1) for score, base in zip(scores, bank, strict=True)]
        margin = f"{statistics.mean(changes):+.1f}% ({min(changes):+.1f} to {max(changes):+.1f})"
        lines.append(
            [method, *(f"{s:.1f}" for s in scores), "" if method in ("bank", *DENSE) else margin]
        )
    seeds = [f"Seed {seed:g}" for seed in distinct(repeats["bank"], "seed")]
    return study.markdown([f"PTB at {percent(HEADLINE)}", *seeds, "Against bank"], lines)


def summarise(rows: list[Row]) -> list[str]:
    tables = [_task_table(_first_seed(rows, task)) for task in distinct(rows, "task")]
    return tables + ([_repeats_table(repeats)] if (repeats := _repeats(rows)) else [])


STUDY = study.Study("fig9", jobs, measure, draw, summarise)

if __name__ == "__main__":
    app.run(STUDY.main)
