"""What each piece of the full recipe adds: the same search with one piece changed at a time.

python -m experiments.recovery --config=quickstart --root=runs/recovery
"""

from collections.abc import Sequence

from absl import app, flags

from brds.launch import plan, running
from brds.results.run import Searched
from brds.stages.workdir import Workdir
from brds.support.errors import BrdsError, suggest
from experiments.study import markdown

# With the baseline and the control off, each search retrains only its winner.
_WINNER_ONLY = {"search.uniform_baseline": "false", "search.dense_control": "false"}
CHANGES: dict[str, plan.Point] = {
    "none": {},
    "no_imitation": {"search.recovery.imitation": "0"},
    "no_weighting": {"search.recovery.weighting": "0"},
    "no_embedding": {"search.recovery.embedding": "false"},
    "no_output_layer": {"search.recovery.output_layer": "false"},
    "no_mask_learning": {"search.recovery.mask_learning": "0"},
    "no_per_layer": {"search.recovery.per_layer": "false"},
    "no_distillation": {"search.recovery.distillation": "0"},
    "plain": {"search.recipe": "plain"},
}

_CONFIG = flags.DEFINE_string("config", "quickstart", "A preset or a config file.")
_DENSE_FROM = flags.DEFINE_string("dense_from", None, "A workdir whose dense model to reuse.")
_CHANGES = flags.DEFINE_list("changes", list(CHANGES), "Which searches to run.")
flags.adopt_module_key_flags(running)


def _jobs() -> list[plan.Job]:
    for name in _CHANGES.value:
        if name not in CHANGES:
            raise BrdsError(f"there is no change {name!r}; {suggest(name, CHANGES)}")
    points, fields = [CHANGES[name] for name in _CHANGES.value], _WINNER_ONLY | running.overrides()
    dense, *searches = plan.jobs_for(_CONFIG.value, fields, points, running.root(), hardware=False)
    if not _DENSE_FROM.value:
        return [dense, *searches]
    lender = dense._replace(workdir=Workdir(_DENSE_FROM.value).path.absolute())
    return [job._replace(after=lender) for job in searches]


def _row(name: str, results: Searched) -> list[str]:
    best, done = results.best, results.search.recovery
    rates = (done.imitation_rate, done.learning_rate) if done else ()
    return [
        name,
        ", ".join(f"{x} / {h}" for x, h in zip(best.keep_x, best.keep_h, strict=True)),
        ", ".join(f"{rate:.3g}" for rate in rates if rate),
        *(f"{score:.5g}" for score in (best.valid, best.test)),
        f"{results.seconds['search']:.0f}",
    ]


def _run() -> int:
    jobs = _jobs()
    if (failed := running.execute(jobs)) is None:
        return 0
    searches = zip(_CHANGES.value, (job for job in jobs if job.command == "search"), strict=True)
    rows = [
        _row(name, Workdir(job.workdir).results_at(Searched))
        for name, job in searches
        if job.is_finished()
    ]
    print(markdown(["Change", "Counts", "Rates", "Validation", "Test", "Seconds"], rows))
    return int(failed > 0)


def main(words: Sequence[str]) -> int:
    return running.exit_status("recovery", words, _run)


if __name__ == "__main__":
    app.run(main)
