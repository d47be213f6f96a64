import csv
import os
import shlex
import subprocess
import sys

import pytest

from brds.launch import Study, executors, gather, plan, shares
from tests.helpers import ROOT, TINY_FIELDS, Finished, results, snapshot

GRID = "--grid=search.sparsity=0.5,0.75", "--grid=hw.bits=8,16", "--grid=seed=0,1"


def planned(root, *axes):
    return plan.jobs_for(Study("quickstart", [{}]), root, {}, plan.parse_axes(axes))


def launch(root, *flags, **environment):
    command = [sys.executable, "-m", "brds.launch", "--config=quickstart", f"--root={root}", *flags]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    return Finished(done.returncode, done.stdout, done.stderr)


@pytest.mark.slow
def test_the_released_name_plans_the_same(tmp_path):
    plans = [
        subprocess.check_output(
            [
                sys.executable,
                "-m",
                name,
                "--config=quickstart",
                f"--root={tmp_path}",
                *GRID,
                "--dry_run",
            ],
            cwd=ROOT,
        )
        for name in ("launch", "brds.launch")
    ]
    assert plans[0] == plans[1] and b"10 of 10 jobs" in plans[0]


def test_a_dense_model_and_a_search_are_each_planned_once(tmp_path):
    jobs = planned(tmp_path, *(flag[7:] for flag in GRID))
    assert [job.point for job in jobs if job.command == "train"] == [{"seed": "0"}, {"seed": "1"}]
    assert len({job.workdir for job in jobs}) == 10
    for number, job in enumerate(jobs[2:], 2):
        assert job.after in jobs[:number] and job.after.config.seed == job.config.seed
        assert job.after.command == {8: "train", 16: "run"}[job.config.hw.bits]


@pytest.mark.slow
def test_a_dry_run_shows_the_plan_and_writes_nothing(tmp_path):
    printed = launch(tmp_path / "grid", *GRID, "--dry_run").assert_ok().out
    assert printed.count("brds train") == 2 and printed.count("brds run") == 8
    assert not (tmp_path / "grid").exists()


@pytest.mark.slow
def test_a_bad_point_is_refused_before_any_runs(tmp_path):
    launch(tmp_path / "grid", "--grid=search.sparsity=0.5,87.5").assert_refused("0.875")
    launch(tmp_path / "grid", f"--grid=data.path={__file__},lost.txt").assert_refused("lost.txt")
    assert not (tmp_path / "grid").exists()


@pytest.mark.slow
def test_a_local_grid_survives_a_failed_job_and_skips_what_is_finished(tmp_path):
    flags = [f"--set={name}={value}" for name, value in TINY_FIELDS.items()]
    flags += ["--set=hw.widths=", "--grid=hw.bits=16,8", "--grid=train.learning_rate=1e30,0.02"]
    first = launch(tmp_path, *flags)
    assert first.status == 1 and first.out.count("FAILED") == 1 and first.out.count("skipped") == 2
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["unfinished", "finished"] * 2
    wide, narrow = (tmp_path / row["workdir"] for row in rows[1::2])
    assert float(rows[3]["fixed_point_valid"]) == results(narrow)["fixed_point"]["valid"]
    assert results(narrow)["best"] == results(wide)["best"]
    assert "Searching" not in (tmp_path / "logs" / f"{narrow.name}.log").read_text()
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")
    before = snapshot(wide)
    assert "finished run" not in launch(tmp_path, *flags).out and snapshot(wide) == before


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can share out cores")
def test_jobs_side_by_side_get_cores_of_their_own(tmp_path, monkeypatch):
    cores = os.sched_getaffinity(0)
    show = [sys.executable, "-c", "import os; print(len(os.sched_getaffinity(0)))"]
    monkeypatch.setattr(plan.Job, "command_line", lambda job: show)
    (job, _) = planned(tmp_path)
    assert executors.run_locally([job], at_once=len(cores)) == 0
    assert job.log.read_text() == "1\n" and os.sched_getaffinity(0) == cores
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {1, 2, 4, 5, 7})
    assert shares.core_shares(2) == [[1, 2], [4, 5, 7]] and shares.core_shares(6) == [[]] * 6


def test_jobs_side_by_side_share_out_the_gpus(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,3,4,6")
    assert [share["CUDA_VISIBLE_DEVICES"] for share in shares.gpu_shares(2)] == ["1,3", "4,6"]
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 0; echo 1\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    show = ["sh", "-c", "echo $CUDA_VISIBLE_DEVICES $XLA_PYTHON_CLIENT_MEM_FRACTION"]
    monkeypatch.setattr(plan.Job, "command_line", lambda job: show)
    (job, _) = planned(tmp_path)
    assert executors.run_locally([job], at_once=3) == 0 and job.log.read_text() == "0 0.375\n"
    assert list(shares.gpu_shares(3)[1].values()) == ["1", "0.750"]


@pytest.mark.slow
def test_tpu_commands_keep_text_as_text(tmp_path):
    path = "/data/it's $(mine); x.txt"
    printed = launch(tmp_path, "--executor=tpu", "--tpu=zone-a/pod", f"--set=data.path={path}")
    commands = [shlex.split(line) for line in printed.assert_ok().out.splitlines()]
    assert [command[5:8] for command in commands] == [["pod", "--zone=zone-a", "--worker=all"]] * 2
    remote = shlex.split(commands[1][8].removeprefix("--command="))
    assert remote[-2:] == [f"--config.data.path={path}", "--distributed"]


@pytest.mark.skipif(os.name != "posix", reason="the stand-in for sbatch is a shell script")
def test_slurm_jobs_wait_for_the_dense_model(tmp_path):
    for tool in ("sbatch", "srun"):
        (tmp_path / tool).write_text(
            f'#!/bin/sh\ncat "$1" >> {tmp_path}/scripts\n'
            f"echo Submitted batch job 10$(grep -c job-name {tmp_path}/scripts)\n"
        )
        (tmp_path / tool).chmod(0o755)
    flags = "--executor=slurm", "--slurm=partition=gpu", "--grid=search.sparsity=0.5,0.75"
    given = (
        "setup=module load cuda",
        "srun_args=--cpu-bind none",
        "time=10:00:00",
        "reservation=ours",
    )
    flags += tuple(f"--slurm={pair}" for pair in (*given, "nodes=2", "gpus-per-node=4"))
    launch(tmp_path / "grid", *flags, PATH=f"{tmp_path}:{os.environ['PATH']}").assert_ok()
    scripts = (tmp_path / "scripts").read_text()
    assert scripts.count("--partition=gpu") == 3 and scripts.count("--dependency=afterok:101") == 2
    lines = "--time=600", "--ntasks-per-node=4", "--reservation=ours", "--requeue"
    assert all(scripts.count(f"#SBATCH {line}\n") == 3 for line in lines)
    assert "\nmodule load cuda\n" in scripts and " --cpu-bind none " in scripts


def test_text_in_the_csv_is_never_a_formula(tmp_path):
    gather.write_csv([{"metric": "=1+1", "value": "-0.5", "score": -1}], tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "'=1+1,-0.5,-1"
