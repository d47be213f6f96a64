"""Kills, conflicts and full disks."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from brds.results.run import Searched, Trained
from brds.stages.workdir import Workdir
from brds.training import checkpoints
from tests.helpers import SEQUENTIAL, TINY, outcome, results, snapshot

EVERY_CHANCE = "--config.train.checkpoint_seconds=0"

# Runs brds, and kills it just before the nth rename: the moment at which a write would count.
KILLER = """
import os, signal, sys
from brds import cli
left = int(sys.argv.pop(1))
def audit(event, arguments):
    global left
    if event == "os.rename" and "/run" in str(arguments[0]):
        left -= 1
        if not left:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(audit)
cli.main()
"""


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_killed_again_and_again_it_ends_as_an_unbroken_run(finished_run, tmp_path):
    command = "run", *TINY, EVERY_CHANCE, f"--workdir={tmp_path / 'run'}"
    stages = set()
    for renames in (1, 18, 27, 32, 35, 40, 45, 999):
        finished = python("-c", KILLER, renames, *command)
        if finished.returncode != -signal.SIGKILL:
            break
        found = Workdir(tmp_path / "run").results()
        stages.add(sum(isinstance(found, kind) for kind in (Trained, Searched)))
    assert finished.returncode == 0, finished.stderr
    assert stages == {0, 1, 2}
    assert outcome(tmp_path / "run") == outcome(finished_run)
    shown = [line for line in finished.stderr.splitlines() if line]
    assert all("%|" in line or "equations" in line for line in shown), "library noise"


@pytest.mark.parametrize(
    "changes",
    [
        ["--config.search.criterion=magnitude", "--config.search.chunk=3"],
        ["--config.search.candidates=1", "--config.hw.bits=6", "--config.hw.finetune_steps=50"],
        [*SEQUENTIAL, "--config.search.dense_control=false", "--config.search.pattern=block"],
        [
            "--config.search.score_size=200",
            "--config.search.chunk=2",
            "--config.search.pattern=block",
        ],
    ],
    ids=["magnitude", "finetune", "sequential", "full recipe"],
)
@pytest.mark.slow
def test_interrupted_after_any_save_it_ends_the_same(
    brds, finished_run, tmp_path, monkeypatch, changes
):
    command = "run", f"--dense_from={finished_run}", EVERY_CHANCE, *changes
    command += "--config.hw.widths=", "--config.hw.multipliers=2"
    brds(*command, f"--workdir={tmp_path / 'unbroken'}").assert_ok()
    write = checkpoints._write

    def write_then_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "_write", write_then_stop)
    statuses = []
    while statuses[-1:] != [0]:
        statuses.append(brds(*command, f"--workdir={tmp_path / 'broken'}").status)
        assert statuses[-1] in (0, 130) and len(statuses) < 40
    assert len(statuses) > 5
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "unbroken")


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--config.seed=1", ["seed=0 (not 1)", "new --workdir"]),
        ("--config.train.steps=9", ["train.steps"]),
        ("--config.search.sparsity=0.5", ["search.sparsity", "--dense_from"]),
        (f"--config.data.path={__file__}", ["other data"]),
    ],
)
def test_a_conflicting_config_is_refused_and_changes_nothing(brds, workdir, flag, words):
    before = snapshot(workdir)
    brds("run", *TINY, flag, f"--workdir={workdir}").assert_refused(*words)
    assert snapshot(workdir) == before


@pytest.mark.slow
def test_a_workdir_in_use_is_refused_and_unchanged(workdir):
    with Workdir(workdir).locked():
        before = snapshot(workdir)
        second = python("-m", "brds", "run", f"--workdir={workdir}", "--config.hw.bits=8")
        assert snapshot(workdir) == before
    assert second.returncode == 1 and second.stderr.count("\n") == 1 and "in use" in second.stderr


def test_a_folder_with_someone_elses_files_is_refused(brds, tmp_path):
    (tmp_path / "hw").mkdir()
    brds("run", *TINY, f"--workdir={tmp_path}").assert_refused("hw is not from")
    (tmp_path / "config.json").write_text("{}")
    brds("run", *TINY, f"--workdir={tmp_path}").assert_refused("did not write it")


def test_a_newer_workdir_is_refused(brds, workdir):
    path = workdir / "config.json"
    path.write_text(path.read_text().replace('"format": 3', '"format": 4'))
    brds("run", f"--workdir={workdir}").assert_refused("upgrade")


def test_a_damaged_checkpoint_is_named(brds, workdir):
    shutil.rmtree(workdir / "checkpoints/pruned/0/d")
    (workdir / "checkpoints/pruned/0/manifest.ocdbt").write_text("damaged")
    brds("run", f"--workdir={workdir}", "--config.hw.bits=8").assert_refused("pruned", "damaged")
    assert results(workdir)["fixed_point"]["bits"] == Workdir(workdir).saved_config().hw.bits == 16


def test_a_disk_too_full_to_start_is_refused_at_once(brds, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    brds("run", *TINY, f"--workdir={tmp_path / 'w'}").assert_refused("too full", "0.1 MB")
    assert not (tmp_path / "w").exists()


@pytest.mark.skipif(os.name != "posix", reason="needs a file size limit")
@pytest.mark.slow
def test_a_disk_that_fills_loses_no_checkpoint(brds, finished_run, tmp_path):
    command = "run", *TINY, f"--workdir={tmp_path}"
    brds("train", *command[1:]).assert_ok()
    dense = snapshot(tmp_path / "checkpoints/dense")
    limited = (
        "import resource as r, brds.cli; r.setrlimit(r.RLIMIT_FSIZE, (8000,) * 2); brds.cli.main()"
    )
    full = python("-c", limited, *command)
    assert full.returncode == 1 and "Traceback" not in full.stderr
    assert "the disk is full" in full.stderr.splitlines()[-1]
    assert snapshot(tmp_path / "checkpoints/dense") == dense
    brds(*command).assert_ok()
    assert outcome(tmp_path) == outcome(finished_run)


def test_dense_training_that_diverges_says_what_to_change(brds, tmp_path):
    finished = brds("train", *TINY, "--config.train.learning_rate=1e30", f"--workdir={tmp_path}")
    assert finished.status == 1 and "learning_rate" in finished.err.splitlines()[-1]
