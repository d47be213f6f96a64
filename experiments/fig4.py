"""Fig. 4: perplexity against (Spar_x, Spar_h), with every pair retrained for as long.

python -m experiments.fig4 --root=runs/paper --size=small
"""

from collections.abc import Iterator

from absl import app, flags
from matplotlib.figure import Figure

from brds.launch.gather import Row
from experiments import study
from experiments.study import column, distinct, where

flags.adopt_module_key_flags(study)


def measure(finished: study.Finished) -> Iterator[Row]:
    for job, results in finished:
        for pair in results.candidates:
            yield {
                "seed": job.config.seed,
                "sparsity": results.sparsity,
                "spar_x": pair.spar_x,
                "spar_h": pair.spar_h,
                "steps": pair.steps,
                "valid": pair.valid,
                "dense_valid": results.dense.valid,
            }


def draw(figure: Figure, rows: list[Row]) -> None:
    sparsities = distinct(rows, "sparsity")
    figure.set_size_inches(4.6 * len(sparsities), 3.4)
    for axes, sparsity in zip(
        figure.subplots(1, len(sparsities), squeeze=False)[0], sparsities, strict=True
    ):
        pairs = where(rows, sparsity=sparsity)
        spar_x = column(pairs, "spar_x", 100)
        axes.plot(spar_x, column(pairs, "valid"), "o-", color=study.BLUE)
        uniform = where(pairs, spar_x=sparsity)
        ring = {"markersize": 13, "markerfacecolor": "none", "color": study.ORANGE}
        axes.plot(100 * sparsity, column(uniform, "valid"), "o", **ring, label="one ratio")
        axes.set_xticks(
            spar_x, [f"{100 * p['spar_x']:.3g}\n{100 * p['spar_h']:.3g}" for p in pairs]
        )
        axes.set_xlabel("Spar_x (upper) and Spar_h (lower), %")
        axes.set_ylabel("Validation perplexity")
        axes.set_title(f"{study.percent(sparsity)} overall")
        axes.legend(loc="upper left")


def summarise(rows: list[Row]) -> list[str]:
    tables = []
    for sparsity in distinct(rows, "sparsity"):
        pairs = where(rows, sparsity=sparsity)
        header = [f"{100 * pair['spar_x']:.3g} / {100 * pair['spar_h']:.3g}" for pair in pairs]
        scores = [f"{score:.1f}" for score in column(pairs, "valid")]
        label = f"{study.percent(sparsity)} overall"
        tables.append(study.markdown(["Spar_x / Spar_h", *header], [[label, *scores]]))
    return tables


STUDY = study.Study("fig4", lambda: study.paper_jobs("fig4"), measure, draw, summarise)

if __name__ == "__main__":
    app.run(STUDY.main)
