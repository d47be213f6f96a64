"""The manual's examples run, and its tables are complete."""

import contextlib
import importlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from brds import load_chip
from brds.configs import loading
from brds.configs.presets import PRESETS
from brds.hw import load
from brds.hw.tools import simulated_board, simulators, yowasp
from brds.support import hosts
from experiments.random_layers import save_random_stack
from tests import example_files
from tests.helpers import ROOT, TINY_FIELDS, flags, results


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)
    return [code for marked, code in found if marked == language]


@pytest.mark.slow
def test_a_users_own_task(brds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,), (command,) = blocks("tasks.md", "python"), blocks("tasks.md", "")
    Path("echo.py").write_text(code.replace("def score", "def other"))
    brds(*shlex.split(command)[1:]).assert_refused("Echo lacks score")
    Path("echo.py").write_text(code)
    shorter = "--config.train.steps=500", "--config.search.candidates=2", "--config.hw.widths="
    brds(*shlex.split(command)[1:], *shorter).assert_ok()
    found = results(tmp_path / "runs/echo")
    assert found["metric"] == "squared error" and found["fixed_point"]["test"] < 0.3


def test_running_a_bundle(finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(finished_run / "hw", "runs/a/hw")
    defined = {}
    exec(*blocks("bundle.md", "python"), defined)
    assert defined["h"].shape == (50, 1, 18)


def test_the_driver_example(finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(finished_run / "hw", "runs/a/hw")
    defined = {}
    exec(*blocks("rtl.md", "python"), defined)
    assert np.shape(defined["outputs"]) == (10, 18)


@pytest.mark.skipif(not shutil.which("cc"), reason="no cc")
def test_the_firmware_example_compiles(finished_run):
    command = ["cc", "-fsyntax-only", "-Werror", f"-I{finished_run / 'hw/c'}", "-xc", "-"]
    subprocess.run(command, input="".join(blocks("rtl.md", "c")), text=True, check=True)


def test_a_config_file(tmp_path):
    (tmp_path / "mine.py").write_text(*blocks("usage.md", "python"))
    assert loading.resolve(loading.read(str(tmp_path / "mine.py"))).hw.bits == 10


def commands(program):
    """Each line of a shell example that starts `program`, without its comment."""
    pages = {path.name for path in ROOT.glob("docs/*.md")} - {"examples.md"}  # It is run whole.
    names = ["../README.md", *sorted(pages)]
    lines = "\n".join(code for name in names for code in blocks(name, "")).replace("\\\n", "")
    parts = (part.strip() for line in lines.splitlines() for part in line.split("&&"))
    found = (part.split(" #")[0].strip() for part in parts if re.match(program, part))
    return list(
        dict.fromkeys(re.sub("runs/(quickstart|mine|motor)", "runs/a", one) for one in found)
    )


@pytest.fixture
def users_folder(finished_run, tmp_path, monkeypatch):
    """With the files that the examples speak of."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(finished_run, "runs/a")
    np.save("x.npy", np.full((8, 12), 0.1))
    shutil.copy(finished_run / "pruned.safetensors", "model.pt")
    example_files.onnx_model("model.onnx")


@pytest.mark.parametrize("command", commands("brds compress (?!example/)"))
@pytest.mark.slow
def test_a_compress_command(brds, tmp_path, monkeypatch, command):
    """On tiny files, with no retraining. Holding a tolerance has its own tests, and takes long."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KERAS_BACKEND", "numpy")  # Any command before this one has set it to JAX.
    words = shlex.split(command)[1:]
    for name in words[1:3]:
        example_files.WRITERS[name](name)
    Path("mine.py").write_text(*blocks("tolerance.md", "python"))
    np.save("y.npy", np.arange(20) % 2)
    shorter = flags({"search.steps": 0, "search.candidates": 1, "hw.widths": ""})
    shorter += [f"--sparsity={0.5 * ('--tolerance' not in command)}"] * (
        "--sparsity" not in command
    )
    assert "Verdict" in brds(*words, *shorter).assert_ok().out
    found = results(tmp_path / "runs/a")
    judged = "model" if "--scope" in command else "head" if "--head" in command else "h"
    assert found["verdict"]["basis"]["judged"] == judged
    if "--scope=chip" in command:
        example_files.WRITERS["inputs.npy"]("inputs.npy")
        assert load_chip("runs/a/hw")(np.load("inputs.npy")[0]).any()
        assert Path(f"runs/a/pruned_{words[1]}").exists()
        return
    widths = found["fixed_point"]
    assert load(tmp_path / "runs/a/hw").bits == widths.get("cell_bits", widths["bits"])
    assert (tmp_path / "runs/a" / f"pruned_{words[1]}").exists()


@pytest.mark.parametrize(
    "command", commands("brds (?!compress|example|launch|check)(?!.*(echo.py|mine.py:|plant))")
)
@pytest.mark.slow
def test_a_brds_command(brds, users_folder, finished_run, monkeypatch, command):
    """One that needs a cluster, a board or minutes of synthesis runs up to that point."""
    words, joined = shlex.split(command)[1:], []
    if words[0] in ("verify", "board") and not set(simulators.NAMES) <= set(simulators.available()):
        pytest.skip("needs both simulators; see docs/rtl.md")
    if "--coordinator" in command:

        def join(*place):
            joined.append(place)
            raise KeyboardInterrupt

        monkeypatch.setattr(hosts, "join", join)
        assert brds(*words).status == 130 and joined == [("host0:1234", 2, 0)]
    elif "--config=quickstart" in words:
        shutil.rmtree("runs")
        brds(*words, *flags(TINY_FIELDS)).assert_ok()
        assert results(Path("runs/a"))["best"] == results(finished_run)["best"]
    elif words[0] == "board":
        monkeypatch.setattr(simulated_board, "running", lambda *_: contextlib.nullcontext("none"))
        refused = brds(*(re.sub("--port=.*", "--port=none", word) for word in words))
        assert "cannot use the port none" in refused.err
    elif words[0] == "synth":
        shutil.rmtree("runs/a")  # Its design is too large for an ECP5.
        save_random_stack(Path("runs/a/hw"), [(3, 4, 1, 1, 1, 1, 1)], 8)
        monkeypatch.setattr(yowasp, "is_installed", lambda tool: False)
        assert "[synth]" in brds(*words).err.splitlines()[-1]
    else:
        assert brds(*words).assert_ok().out


@pytest.mark.parametrize("command", commands("python -m (brds.launch|experiments)(?!.*mine.py)"))
@pytest.mark.slow
def test_a_script_accepts_its_flags(command, tmp_path):
    shutil.copytree(ROOT / "experiments/results", tmp_path / "experiments/results")
    arguments = [sys.executable, "-P", *shlex.split(command)[1:], "--dry_run"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run(arguments, cwd=tmp_path, env=environment, check=True, capture_output=True)


@pytest.mark.skipif(not shutil.which("iverilog"), reason="no Icarus Verilog")
@pytest.mark.slow
def test_simulating_by_hand(workdir):
    command = " && ".join(commands("iverilog|vvp"))
    done = subprocess.run(command, shell=True, cwd=workdir / "hw", capture_output=True, text=True)
    assert "PASS" in done.stdout


def test_every_link_leads_somewhere():
    for path in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(
            r"\]\((?!https:)([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8")
        ):
            target = path.parent / (name or path.name)
            assert target.exists(), (path.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
                ]
                assert anchor in slugs, (path.name, name, anchor)


def test_the_reference_pages_are_current():
    for name, text in runpy.run_path(ROOT / "docs/reference.py")["pages"]().items():
        assert page(name) == text, "run python docs/reference.py"


def test_every_preset_is_documented_and_valid():
    for preset in PRESETS:
        assert f"`{preset}`" in page("tasks.md") and loading.resolve(loading.read(preset))


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r".*pytest.*", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert command in (ROOT / ".ci/run").read_text().splitlines()


@pytest.mark.slow
def test_compressing_a_pytorch_module(tmp_path, monkeypatch):
    pytest.importorskip("torch")
    from tests.interop import torch_models

    monkeypatch.chdir(tmp_path)
    quick = '{"search.candidates": 1, "search.steps": 5, "hw.widths": "", "search.sparsity"'
    (code,) = blocks("compress.md", "python")
    samples = np.random.default_rng(0).normal(size=(20, 30, 5))
    defined = {"model": torch_models.made(torch_models.Tagger), "samples": samples}
    exec(code.replace('{"search.sparsity"', quick), defined)
    assert defined["pruned"].lstm.weight_hh_l0.count_nonzero(1).tolist() == [2] * 32


def test_the_python_page_runs_and_names_the_whole_public_interface():
    defined = {}
    exec(blocks("python.md", "python")[0], defined)
    assert defined["h"].shape == (10, 4, 256)
    for package in ("brds", "brds.hw", "brds.configs", "brds.tasks"):
        for name in importlib.import_module(package).__all__:
            assert f"`{package}.{name}" in page("python.md")
