"""Where jobs run. Each executor is given the unfinished jobs, in an order that is safe."""

import contextlib
import os
import queue
import shlex
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from brds.support.errors import BrdsError, first_line, require
from launch.plan import Job


def _command(job: Job) -> list[str]:
    return [sys.executable, "-m", "brds", *job.arguments()]


def core_shares(at_once: int) -> list[list[int]]:
    """The cores of each of the jobs that run at once; none where they cannot be shared out."""
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    if len(cores) < at_once:
        return [[]] * at_once
    return [
        cores[n * len(cores) // at_once : (n + 1) * len(cores) // at_once] for n in range(at_once)
    ]


@contextlib.contextmanager
def _on_own_cores(free: queue.SimpleQueue[list[int]]) -> Iterator[None]:
    """XLA starts a thread for every core it may use, so jobs would crowd each other."""
    cores = free.get()
    try:
        if cores and sys.platform == "linux":
            os.sched_setaffinity(0, cores)  # Of this thread, and so of the process it starts.
        yield
    finally:
        free.put(cores)


def run_locally(jobs: Sequence[Job], at_once: int) -> int:
    """A failed job stops only those that need it. Returns how many did not finish."""
    futures: dict[Path, Future[bool]] = {}
    free: queue.SimpleQueue[list[int]] = queue.SimpleQueue()
    for cores in core_shares(at_once):
        free.put(cores)

    def run(job: Job) -> bool:
        if job.after and job.after.workdir in futures:
            futures[job.after.workdir].result()
        # A job that failed only in its hardware stages still has a model to give.
        if job.after and not (job.after.workdir / "checkpoints/dense").exists():
            print(f"skipped  {job.workdir.name}: {job.after.workdir.name} failed", flush=True)
            return False
        job.log.parent.mkdir(parents=True, exist_ok=True)
        with job.log.open("w") as log, _on_own_cores(free):
            status = subprocess.run(_command(job), stdout=log, stderr=log).returncode
        outcome = (
            f"FAILED   {job.workdir.name}: see {job.log}"
            if status
            else f"finished {job.workdir.name}"
        )
        print(outcome, flush=True)
        return status == 0

    pool = ThreadPoolExecutor(at_once)
    try:
        for job in jobs:
            futures[job.workdir] = pool.submit(run, job)
        return sum(not future.result() for future in futures.values())
    finally:
        pool.shutdown(cancel_futures=True)


def submit_to_slurm(jobs: Sequence[Job], parameters: Mapping[str, Any]) -> None:
    """Submits everything at once; Slurm holds each job until the one it needs has succeeded."""
    submitit = require("submitit", "slurm")
    numbers: dict[Path, str] = {}
    for job in jobs:
        needed = numbers.get(job.after.workdir) if job.after else None
        waiting = (
            {"dependency": f"afterok:{needed}", "kill-on-invalid-dep": "yes"} if needed else {}
        )
        # With several tasks a job, they are hosts of one run.
        hosts = parameters.get("nodes", 1) * parameters.get("ntasks_per_node", 1)
        command = _command(job) + ["--distributed"] * (hosts > 1)
        try:
            executor = submitit.SlurmExecutor(job.log.parent)
            executor.update_parameters(
                **{"job_name": job.workdir.name, **parameters}, additional_parameters=waiting
            )
            numbers[job.workdir] = executor.submit(submitit.helpers.CommandFunction(command)).job_id
        except (RuntimeError, ValueError) as error:
            raise BrdsError(
                f"cannot submit to Slurm ({first_line(error)}); run this on a login node, "
                "and check --slurm"
            ) from error
        print(f"submitted {job.workdir.name} as {numbers[job.workdir]}")


def tpu_commands(jobs: Sequence[Job], name: str, zone: str) -> list[str]:
    """Each runs one job on all workers of the TPU, which must share the workdirs' disk."""
    start = ["gcloud", "compute", "tpus", "tpu-vm", "ssh", name, f"--zone={zone}", "--worker=all"]
    remote = (["python3", "-m", "brds", *job.arguments(), "--distributed"] for job in jobs)
    return [shlex.join([*start, f"--command={shlex.join(command)}"]) for command in remote]
