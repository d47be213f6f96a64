"""The worked examples, from their first command to their last, with less training."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from brds.hw.tools import simulators, yowasp
from tests.helpers import ROOT, results
from tests.test_docs import blocks

pytestmark = pytest.mark.slow
TRAINING, READING = blocks("examples.md", "python")
*HARDWARE, GRID = (
    shlex.split(line)
    for line in "".join(blocks("examples.md", "")).replace("\\\n", "").splitlines()
)


@pytest.mark.skipif(
    not simulators.available() or not shutil.which("make"), reason="no simulator or make"
)
def test_from_a_keras_model_to_a_bitstream(brds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train, compress, stricter, verify, make, synth = HARDWARE
    Path("train.py").write_text(TRAINING.replace("epochs=8", "epochs=3").replace("2000", "600"))
    as_keras_needs = os.environ | {"JAX_NUMPY_RANK_PROMOTION": "allow"}
    subprocess.run([sys.executable, *train[1:]], env=as_keras_needs, check=True)
    assert "decisions" in brds(*compress[1:], "--config.search.steps=20").assert_ok().out
    first = results(tmp_path / "runs/motor")
    brds(*stricter[1:]).assert_ok()
    found = results(tmp_path / "runs/motor")
    assert first["size"]["bytes"] < found["size"]["bytes"] and found["output"]["test"] < 0.01
    assert found["network"]["cost"]["steps_per_second"] >= 1500
    brds(*verify[1:]).assert_ok()
    subprocess.run(make, check=True, capture_output=True)
    # Routing takes minutes, and has its own test.
    monkeypatch.setattr(yowasp, "is_installed", lambda tool: False)
    assert "[synth]" in brds(*synth[1:]).err.splitlines()[-1]


def test_an_ablation(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    shorter = (
        "model.hidden_size=16",
        "model.embedding_size=16",
        "train.steps=40",
        "search.steps=10",
        "search.candidates=1",
        "data.holdout=0.01",
        "hw.calibration_size=256",
        "search.calibration_size=512",
    )
    subprocess.run(
        [sys.executable, *GRID[1:], "--jobs=1", *(f"--set={field}" for field in shorter)],
        check=True,
    )
    exec(READING, {})
    points = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [point[:2] for point in points] == [
        [sparsity, recipe] for sparsity in ("0.5", "0.875") for recipe in ("plain", "full")
    ]
    assert len({point[2] for point in points}) > 2
