"""Fig. 9 on PTB again, with the full recipe beside the paper's for every pattern and the control.

python -m experiments.recipes --root=runs/paper --size=small
"""

from collections.abc import Iterator

from absl import app, flags
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brds.launch.gather import Row
from experiments import patterns, study
from experiments.patterns import DENSE, LOOKS
from experiments.study import column, distinct, percent, shown, where
from launch.paper import HEADLINE

flags.adopt_module_key_flags(study)

_RECIPES = {"plain": (study.BLUE, "v"), "full": (study.ORANGE, "o")}


def measure(finished: study.Finished) -> Iterator[Row]:
    for job, results in finished:
        run = {"recipe": job.config.search.recipe, "seed": job.config.seed}
        yield from (run | row for row in patterns.rows(results))


def _at_headline(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["sparsity"] in (0, HEADLINE)]


def _draw_recipe(sweeps: Axes, others: Axes, rows: list[Row], recipe: str) -> None:
    colour, marker = _RECIPES[recipe]
    line = where(rows, method="BRDS")
    sweeps.plot(
        column(line, "sparsity", 100),
        column(line, "test"),
        color=colour,
        marker=marker,
        label=f"{recipe} recipe",
    )
    pruned = [row for method in LOOKS for row in where(rows, method=method, sparsity=HEADLINE)]
    others.plot(distinct(pruned, "method"), column(pruned, "test"), marker, color=colour)
    for level in column(where(rows, method="dense control"), "test"):
        for axes in (sweeps, others):
            axes.axhline(level, color=colour, linestyle=":", linewidth=1, label="its dense control")


def draw(figure: Figure, rows: list[Row]) -> None:
    figure.set_size_inches(9.2, 3.4)
    sweeps, others = figure.subplots(1, 2)
    for recipe in _RECIPES:
        _draw_recipe(sweeps, others, where(rows, recipe=recipe), recipe)
    sweeps.set(title="BRDS", xlabel="Sparsity, %", ylabel="Test perplexity")
    sweeps.legend()
    others.set(title=f"Every pattern at {percent(HEADLINE)}", ylabel="Test perplexity")
    others.margins(x=0.1)


def summarise(rows: list[Row]) -> list[str]:
    sparsities, methods = sorted(distinct(where(rows, method="BRDS"), "sparsity")), [*DENSE, *LOOKS]
    sweeps = [
        [
            recipe,
            *(
                shown(where(rows, recipe=recipe, method="BRDS", sparsity=s), "test")
                for s in sparsities
            ),
        ]
        for recipe in _RECIPES
    ]
    others = [
        [
            recipe,
            *(shown(where(_at_headline(rows), recipe=recipe, method=m), "test") for m in methods),
        ]
        for recipe in _RECIPES
    ]
    return [
        study.markdown(["BRDS", *map(percent, sparsities)], sweeps),
        study.markdown([f"At {percent(HEADLINE)}", *methods], others),
    ]


STUDY = study.Study("recipes", lambda: study.paper_jobs("recipes"), measure, draw, summarise)

if __name__ == "__main__":
    app.run(STUDY.main)
