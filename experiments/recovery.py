"""The counts, rates and times of the searches of launch/recovery.py, beside their scores.

python -m experiments.recovery --config=quickstart --root=runs/recovery
"""

from collections.abc import Sequence

from absl import app, flags

from brds.results.run import Searched
from brds.stages.workdir import Workdir
from experiments import study

_CONFIG = flags.DEFINE_string("config", "quickstart", "A preset or a config file.")
_CHANGES = flags.DEFINE_string("changes", "", "Which searches to run; by default, all.")
flags.adopt_module_key_flags(study)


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
    jobs = study.planned("recovery", config=_CONFIG.value, changes=_CHANGES.value)
    if (failed := study.launcher().execute(jobs)) is None:
        return 0
    rows = [
        _row(job.label, Workdir(job.workdir).results_at(Searched))
        for job in jobs
        if job.command == "search" and job.is_finished()
    ]
    print(study.markdown(["Change", "Counts", "Rates", "Validation", "Test", "Seconds"], rows))
    return int(failed > 0)


def main(words: Sequence[str]) -> int:
    return study.exit_status("recovery", words, _run)


if __name__ == "__main__":
    app.run(main)
