"""From the points of a study to jobs that share what they can."""

import hashlib
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from brds.configs import loading, overriding, parsing
from brds.configs.schema import Config
from brds.launch.study import Fields, Study, grid
from brds.results.run import Searched, Trained
from brds.stages.workdir import Workdir
from brds.stages.workdir.resuming import DENSE_FIELDS, continued, differences
from brds.support import paths, plugins
from brds.support.errors import BrdsError

_PATHS = ("data.path", "task", "search.criterion", "search.pattern", "search.recipe")
_DENSE = ("seed", "precision", *DENSE_FIELDS)

Point = dict[str, str]  # Config fields, as they would be written in flags.


class Job(NamedTuple):
    command: str  # "train", "search" or "run".
    workdir: Path
    point: Point  # What sets it apart from the other jobs.
    flags: list[str]
    config: Config
    after: "Job | None"  # The job whose model it starts from.
    label: str = ""  # The name that its study gives its point.

    def arguments(self) -> list[str]:
        """Returns the arguments of `brds` that run this job."""
        source = [f"--dense_from={self.after.workdir}"] if self.after else []
        return [self.command, f"--workdir={self.workdir}", *source, *self.flags]

    def command_line(self) -> list[str]:
        """Returns the whole command that runs this job with this Python."""
        return [sys.executable, "-m", "brds", *self.arguments()]

    @property
    def log(self) -> Path:
        """The file that takes the job's output."""
        return self.workdir.parent / "logs" / f"{self.workdir.name}.log"

    def is_finished(self) -> bool:
        """Returns whether the job's workdir holds its results, made with this very config."""
        workdir, fields = Workdir(self.workdir), _DENSE if self.command == "train" else ("",)
        try:
            saved, results = workdir.saved_config(), workdir.results()
        except BrdsError:
            return False  # The job itself will say what is wrong.
        if (
            saved is None
            or differences(saved, continued(self.config, workdir), fields)
            or not isinstance(results, Trained)
        ):
            return False
        if self.command != "run":
            return self.command == "train" or isinstance(results, Searched)
        stopped = isinstance(results, Searched) and results.search.stopped
        return workdir.report_file.exists() and bool(stopped or workdir.bundle.exists())


def parse_axes(specifications: Sequence[str]) -> dict[str, list[str]]:
    """Returns the values of each field, from `--grid` flags such as "hw.bits=8,16"."""
    axes: dict[str, list[str]] = {}
    for specification in specifications:
        name, _, values = specification.removeprefix("config.").partition("=")
        if not values or name in axes:
            raise BrdsError(
                f"--grid={specification} is unclear; give each field once, as hw.bits=8,16"
            )
        axes[name] = list(dict.fromkeys(value.strip() for value in values.split(",")))
    return axes


def _name(kind: str, point: Mapping[str, str]) -> str:
    """Returns a workdir's name: readable, safe in any file system, and stable as the grid grows."""
    exact = "".join(f"-{name.split('.')[-1]}={value}" for name, value in sorted(point.items()))
    safe = re.sub(r"[^a-z0-9_.=-]", "_", exact)[:120]
    return kind + safe + f"-{hashlib.sha256(exact.encode()).hexdigest()[:6]}" * (safe != exact)


def _as_flags(fields: Fields) -> Point:
    """Returns fields as the text of flags. They may be nested, and hold lists or NumPy's values."""

    def text(value: Any) -> str:
        is_list = isinstance(value, Iterable) and not isinstance(value, str)
        return parsing.as_flag(tuple(value) if is_list else value)

    return {name.removeprefix("config."): text(v) for name, v in parsing.flatten(fields).items()}


def _points(study: Study, axes: Mapping[str, Sequence[str]]) -> list[tuple[str, Point]]:
    """Returns each distinct point of a study, at every value of further axes, with its label."""
    given = study.points
    named = given.items() if isinstance(given, Mapping) else [("", point) for point in given]
    points: dict[str, tuple[str, Point]] = {}
    seeds = grid({"seed": list(map(str, study.seeds))}) or [{}]
    for parts in grid({"own": named, "seed": seeds, "more": grid(axes)}):
        (label, own), seed, more = parts.values()
        label = label and ", ".join([str(label), *(f"{k}={more[k]}" for k in more if k != "seed")])
        point = seed | _as_flags(own) | more
        points.setdefault(_name("", point), (label, point))
    return list(points.values())


def jobs_for(
    study: Study, root: Path, overrides: Point, axes: Mapping[str, Sequence[str]]
) -> list[Job]:
    """Checks every point's config, and returns the jobs, each after the one that it needs.

    A dense model is trained once, and points that differ only in `hw.*` share one search.

    Args:
      overrides: fields for every point, which win over the study's `fields`.
      axes: more values to run each point at, which win over the point's own.

    Returns:
      The dense models' jobs, and then one for each point.
    """
    source, points = os.fspath(study.config), _points(study, axes)
    base, shared = loading.read(source), _as_flags(study.fields) | overrides
    if plugins.is_file(source):
        source = str(paths.local(source, "--config").absolute())
    for name in overrides:
        if name not in axes and all(name in point for _, point in points):
            raise BrdsError(
                f"this study sets {name} at every point; give --grid={name}=..., not --set"
            )

    def job(command: str, point: Point, after: Job | None, label: str = "") -> Job:
        fields = shared | point
        config = loading.resolve(overriding.overlaid(base, overriding.with_goals(fields, {})))
        # With absolute paths, since a job on another machine may start in another folder.
        used = loading.as_values(config)
        fields |= {k: used[k] for k in _PATHS if used[k] and (k in fields or k == "data.path")}
        flags = [f"--config={source}", *(f"--config.{k}={v}" for k, v in fields.items())]
        name = _name("dense" if command == "train" else command, point)
        return Job(
            command, root.absolute() / study.folder / name, point, flags, config, after, label
        )

    dense: dict[str, Job] = {}
    searched: dict[str, Job] = {}
    runs = []
    for label, point in points:
        trained = job("train", {k: v for k, v in point.items() if k.startswith(_DENSE)}, None)
        trained = dense.setdefault(trained.workdir.name, trained)
        software = {k: v for k, v in point.items() if not k.startswith("hw.")}
        search = _name("", software)
        command = "run" if study.hardware or software != point else "search"
        runs.append(job(command, point, searched.get(search, trained), label))
        searched.setdefault(search, runs[-1])
    return [*dense.values(), *runs]


def starting_from(lender: Workdir, jobs: Sequence[Job]) -> list[Job]:
    """Returns the jobs with the dense model of `lender`, in place of one that they would train."""
    dense, *others = [job for job in jobs if job.command == "train"]
    if others:
        raise BrdsError(f"the points need {len(others) + 1} dense models; leave out --dense_from")
    if not lender.has_reached(Trained):
        raise BrdsError(f"{lender.path} has no finished dense model; use brds train there first")
    lent = dense._replace(workdir=lender.path.absolute())
    return [job._replace(after=lent) if job.after is dense else job for job in jobs[1:]]
