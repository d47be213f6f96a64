"""The two tutorials, from their first command to their last, with less training."""

import csv
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from brds.hw.tools import simulators, yowasp
from tests.helpers import ROOT, results, snapshot
from tests.test_docs import blocks

(CRITERION,) = blocks("examples.md", "python")
*HARDWARE, GRID = (
    shlex.split(line)
    for line in "".join(blocks("examples.md", "")).replace("\\\n", "").splitlines()
)


def test_the_readme_opens_with_the_first_tutorial():
    _, *commands = blocks("../README.md", "")[0].splitlines()[0].split("&&")
    assert commands and all(shlex.split(command) in HARDWARE for command in commands)


def test_the_example_replaces_no_file(brds, tmp_path):
    (tmp_path / "samples.npy").write_text("mine")
    brds("example", tmp_path).assert_refused("give another folder")
    brds("example", tmp_path / "samples.npy").assert_refused("is a file")
    (tmp_path / "motor.keras").write_text("mine too")
    before = snapshot(tmp_path)
    assert "already" in brds("example", tmp_path).assert_ok().out
    assert snapshot(tmp_path) == before


@pytest.mark.skipif(
    not simulators.available() or not shutil.which("make"), reason="no simulator or make"
)
@pytest.mark.slow
def test_from_a_keras_model_to_a_bitstream(brds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, inspect, compress, stricter, verify, make, synth = HARDWARE
    # In a process of its own, since Keras can be given only one backend.
    as_keras_needs = os.environ | {"PYTHONPATH": str(ROOT), "JAX_NUMPY_RANK_PROMOTION": "allow"}
    subprocess.run([sys.executable, "-m", *example], env=as_keras_needs, check=True)
    assert "conv1d" in brds(*inspect[1:]).assert_ok().out
    printed = brds(*compress[1:], "--config.search.steps=20").assert_ok().out
    assert "decisions" in printed and "Warning" not in printed
    first = results(tmp_path / "runs/motor")
    brds(*stricter[1:]).assert_ok()
    found = results(tmp_path / "runs/motor")
    assert first["size"]["bytes"] < found["size"]["bytes"] and found["output"]["test"] < 0.01
    assert found["network"]["cost"]["steps_per_second"] >= 500
    brds(*verify[1:]).assert_ok()
    subprocess.run(make, check=True, capture_output=True)
    # Routing takes minutes, and has its own test.
    monkeypatch.setattr(yowasp, "is_installed", lambda tool: False)
    assert "[synth]" in brds(*synth[1:]).err.splitlines()[-1]


@pytest.mark.slow
def test_a_new_criterion_over_several_seeds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    Path("mine.py").write_text(CRITERION)
    shorter = (
        "model.hidden_size=16",
        "model.embedding_size=16",
        "train.steps=40",
        "search.steps=0",
        "search.candidates=1",
        "data.holdout=0.01",
        "search.calibration_size=512",
    )
    words = [word.replace("0,1,2", "0,1") for word in GRID]
    subprocess.run(
        [sys.executable, "-m", *words, "--jobs=1", *(f"--set={field}" for field in shorter)],
        check=True,
    )
    with open("runs/criteria/summary.csv") as file:
        refit, wanda = csv.DictReader(file)
    assert wanda["point"].endswith("wanda") and float(wanda["best_valid_std"]) > 0
    assert refit["dense_valid_mean"] == wanda["dense_valid_mean"]
    assert refit["best_valid_mean"] != wanda["best_valid_mean"]
