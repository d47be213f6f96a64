"""Runs brds at every point of a grid, and gathers the results.

  python -m launch --config=quickstart --root=runs/grid \\
      --grid=search.sparsity=0.75,0.875 --grid=hw.bits=8,16 --set=train.steps=500

Run it again to resume: what is finished is skipped.
"""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from brds.errors import BrdsError
from launch import executors, gather, plan

_CONFIG = flags.DEFINE_string("config", None, "A preset or a config file.")
_ROOT = flags.DEFINE_string("root", None, "The folder for the workdirs, the CSV and the plot.")
_GRID = flags.DEFINE_multi_string("grid", [], "An axis, as FIELD=VALUE,VALUE,...")
_SET = flags.DEFINE_multi_string("set", [], "An override for every point, as FIELD=VALUE.")
_EXECUTOR = flags.DEFINE_enum("executor", "local", ["local", "slurm", "tpu"], "Where jobs run.")
_JOBS = flags.DEFINE_integer("jobs", 1, "Local jobs at once.", lower_bound=1)
_SLURM = flags.DEFINE_multi_string("slurm", [], "An argument of submitit's, such as time=600.")
_TPU = flags.DEFINE_string("tpu", None, "The TPU VM, as ZONE/NAME.")
_DRY_RUN = flags.DEFINE_boolean("dry_run", False, "Show the plan and do nothing.")
_GATHER = flags.DEFINE_boolean("gather_only", False, "Write the CSV and plot of what is finished.")


def _pairs(flag: flags.FlagHolder[list[str]]) -> dict[str, str]:
    if unclear := [item for item in flag.value if "=" not in item]:
        raise BrdsError(f"--{flag.name}={unclear[0]} has no value; give NAME=VALUE")
    return dict(item.removeprefix("config.").split("=", 1) for item in flag.value)


def _launch(words: Sequence[str]) -> int:
    if words[1:] or not (_CONFIG.value and _ROOT.value):
        raise BrdsError("give --config and --root, and no bare arguments; see --help")
    if "://" in _ROOT.value:
        raise BrdsError(f"--root is {_ROOT.value}; give a folder on a mounted disk")
    root, axes = Path(_ROOT.value).expanduser(), plan.parse_axes(_GRID.value)
    jobs = plan.plan(_CONFIG.value, _pairs(_SET), axes, root)
    waiting = [job for job in jobs if not job.is_finished()]
    if _DRY_RUN.value:
        for job in jobs:
            print("# finished:" * (job not in waiting), shlex.join(["brds", *job.arguments()]))
        print(f"# {len(waiting)} of {len(jobs)} jobs to run")
        return 0
    if _EXECUTOR.value == "tpu" and not _GATHER.value:
        zone, _, name = (_TPU.value or "").partition("/")
        if not name:
            raise BrdsError("give --tpu=ZONE/NAME")
        print("\n".join(executors.tpu_commands(waiting, name, zone)))
        return 0
    if _EXECUTOR.value == "slurm" and waiting and not _GATHER.value:
        given = {k: int(v) if v.isdecimal() else v for k, v in _pairs(_SLURM).items()}
        executors.submit_to_slurm(waiting, {"time": 1440, **given})
        print("When they are done, run this again with --gather_only.")
        return 0
    failed = 0 if _GATHER.value else executors.run_locally(waiting, _JOBS.value)
    rows = [gather.row_of(job) for job in jobs if job.command == "run"]
    gather.write_csv(rows, root / "results.csv")
    gather.write_plot(rows, list(axes), root / "results.png")
    done = sum(row["status"] == "finished" for row in rows)
    print(f"{done} of {len(rows)} points are finished; see {root / 'results.csv'} and results.png")
    return int(failed > 0)


def main(words: Sequence[str]) -> int:
    try:
        return _launch(words)
    except (BrdsError, OSError) as error:
        print(f"launch: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("launch: interrupted; run the same command to resume", file=sys.stderr)
        return 130


if __name__ == "__main__":
    app.run(main)
