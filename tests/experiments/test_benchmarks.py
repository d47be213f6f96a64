"""At toy size, each benchmark finds that both sides computed the same. No time is judged."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize(
    "command",
    ["pruner --rows=50", "training --shapes=toy", "emulator --cases=toy"],
)
@pytest.mark.slow
def test_a_benchmark_runs(command):
    pytest.importorskip("torch")
    if sys.platform != "linux":
        pytest.skip("peak memory is read from /proc")
    arguments = [sys.executable, "-m", *f"experiments.benchmarks.{command}".split()]
    without_bfloat16 = os.environ | {"ONEDNN_MAX_CPU_ISA": "AVX2"}
    done = subprocess.run(arguments, cwd=ROOT, env=without_bfloat16, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("peak") == (4 if "toy, bfloat16" in done.stdout else 2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
@pytest.mark.parametrize(
    ("minutes", "status", "said"), [(9, 0, "batch=1024"), (1e-4, 1, "of time")]
)
def test_the_accelerators_command_reports_each_part(tmp_path, minutes, status, said):
    flags = "--small", "--only=emulator", f"--root={tmp_path}", f"--minutes={minutes}"
    command = [sys.executable, "-m", "experiments.benchmarks.accelerator", *flags]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == status and said in done.stdout, done.stdout + done.stderr
