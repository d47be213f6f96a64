"""What `brds launch` does: from its flags to jobs, and from finished jobs to a table."""

import dataclasses
import shlex
from collections.abc import Sequence
from pathlib import Path

from brds.launch import executors, plan, slurm, study_file
from brds.launch.plan import Job
from brds.launch.study import Study
from brds.stages.workdir import Workdir
from brds.support import paths
from brds.support.errors import BrdsError

_EXECUTORS = ("local", "slurm", "tpu")


def pairs(flag: str, items: Sequence[str]) -> dict[str, str]:
    """Returns the NAME=VALUE items of a flag that may be repeated."""
    if unclear := [item for item in items if "=" not in item]:
        raise BrdsError(f"--{flag}={unclear[0]} has no value; give NAME=VALUE")
    return dict(item.removeprefix("config.").split("=", 1) for item in items)


@dataclasses.dataclass(frozen=True)
class Launch:
    """The flags that apply to any study. `brds launch --help` describes them."""

    root: str | None = None
    set: Sequence[str] = ()
    grid: Sequence[str] = ()
    dense_from: str | None = None
    executor: str = "local"
    jobs: int = 1
    slurm: Sequence[str] = ()
    tpu: str | None = None
    dry_run: bool = False
    gather_only: bool = False

    def __post_init__(self) -> None:
        if self.executor not in _EXECUTORS:
            raise BrdsError(f"--executor is {self.executor!r}; give {', '.join(_EXECUTORS)}")
        if self.jobs < 1:
            raise BrdsError(f"--jobs is {self.jobs}; give 1 or more")

    @property
    def folder(self) -> Path:
        """The folder that `--root` names."""
        if not self.root:
            raise BrdsError("give --root=DIR, the folder for the workdirs and the results")
        return paths.local(self.root, "--root")

    def jobs_of(self, study: Study, file: Path | None = None) -> list[Job]:
        """Returns a study's jobs, under `--set`, `--grid` and `--dense_from`.

        Args:
          file: the study's own, which is blamed for a config that is wrong without those flags too.
        """
        folder, given, axes = self.folder, pairs("set", self.set), plan.parse_axes(self.grid)
        try:
            jobs = plan.jobs_for(study, folder, given, axes)
        except BrdsError as error:
            if file and str(error) == _own_fault(study, folder):
                raise study_file.blame(file, error) from error
            raise
        return plan.starting_from(Workdir(self.dense_from), jobs) if self.dense_from else jobs

    def execute(self, jobs: Sequence[Job]) -> int | None:
        """Does with the unfinished jobs what the flags ask.

        Returns:
          How many failed, or None if they were only shown or submitted, leaving nothing to gather.
        """
        waiting = [job for job in jobs if not job.is_finished()]
        if self.dry_run:
            for job in jobs:
                print("# finished:" * (job not in waiting), shlex.join(["brds", *job.arguments()]))
            print(f"# {len(waiting)} of {len(jobs)} jobs to run")
            return None
        if self.gather_only:
            return 0
        if self.executor == "tpu":
            zone, _, name = (self.tpu or "").partition("/")
            if not name:
                raise BrdsError("give --tpu=ZONE/NAME")
            print("\n".join(executors.tpu_commands(waiting, name, zone)))
            return None
        if self.executor == "slurm" and waiting:
            slurm.submit(waiting, slurm.options_of(self.slurm))
            print("When they are done, run this again with --gather_only.")
            return None
        for path in {job.config.data.path for job in waiting}:  # Now, and not hours into the run.
            if path and not Path(path).exists():
                raise BrdsError(f"{path} does not exist; check the path of the data")
        return executors.run_locally(waiting, self.jobs)

    def run(self, study: Study, file: Path | None = None) -> None:
        """Runs a study, and then writes and prints the results of its points."""
        jobs, folder = self.jobs_of(study, file), self.folder / study.folder
        if (failed := self.execute(jobs)) is None:
            return
        from brds.launch import gather, plot, seeds  # Matplotlib is slow to import.

        points = [job for job in jobs if job.command != "train"]
        rows = gather.rows_of(points)
        settings = seeds.settings_of(points, rows)
        gather.write_csv(rows, folder / "results.csv")
        gather.write_csv(list(map(seeds.summary_row, settings)), folder / "summary.csv")
        plot.write(settings, folder / "results.png")
        done = sum(row["status"] == "finished" for row in rows)
        print(
            *seeds.table_of(settings),
            f"{done} of {len(rows)} points are finished; see {folder / 'results.csv'}, "
            "summary.csv and results.png",
            sep="\n",
        )
        if failed:
            raise BrdsError(
                f"{failed} of the jobs did not finish; see the logs in {folder / 'logs'}"
            )


def _own_fault(study: Study, folder: Path) -> str | None:
    try:
        plan.jobs_for(study, folder, {}, {})
    except BrdsError as error:
        return str(error)
    return None
