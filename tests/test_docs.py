"""The manual's examples run, and its tables are complete."""

import importlib
import re
import shlex
import shutil
from pathlib import Path

import pytest

from brds import cli, options
from brds.configs import loading
from brds.configs.presets import PRESETS
from brds.schema import Config
from tests.helpers import results

ROOT = Path(__file__).parent.parent


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)
    return [code for marked, code in found if marked == language]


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


def test_a_config_file(tmp_path):
    (tmp_path / "mine.py").write_text(*blocks("usage.md", "python"))
    assert loading.resolve(loading.read(str(tmp_path / "mine.py"))).hw.bits == 10


def test_the_cost_table_is_what_its_command_prints(brds):
    printed = brds(*shlex.split(*blocks("cost.md", ""))[1:]).assert_ok().out
    for label in ("Cycles per step", "GOPS", "DSPs", "BRAMs"):
        assert re.findall(rf"\| {label} \| \S+ \| (\S+) ", page("cost.md"))[0] in printed


def test_every_field_is_documented_as_it_is():
    for name, field in options.options(Config):
        assert f"| `{name}` | {options.shown(field.default)} | {field.help}" in page("config.md")


def test_every_command_and_preset_is_documented_and_every_preset_is_valid():
    assert all(f"`brds {command}" in page("usage.md") for command in cli.COMMANDS)
    for preset in PRESETS:
        assert f"`{preset}`" in page("tasks.md") and loading.resolve(loading.read(preset))


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r".*pytest.*", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert command in (ROOT / ".ci/run").read_text().splitlines()


def test_capturing_inputs_with_a_pytorch_hook(tmp_path, monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    model = torch.nn.Sequential()
    model.add_module("lstm", torch.nn.LSTM(8, 8))
    quick = '{"search.candidates": 1, "search.steps": 5, "hw.widths": "", "search.sparsity"'
    (code,) = blocks("compress.md", "python")
    exec(
        code.replace('{"search.sparsity"', quick),
        {"model": model, "batches": torch.ones(3, 40, 4, 8)},
    )
    assert model.lstm.weight_hh_l0.count_nonzero(1).tolist() == [2] * 32


def test_the_python_page_runs_and_names_the_whole_public_interface():
    defined = {}
    exec(*blocks("python.md", "python"), defined)
    assert defined["h"].shape == (10, 4, 256)
    for package in ("brds", "brds.hw", "brds.configs", "brds.tasks"):
        for name in importlib.import_module(package).__all__:
            assert f"`{package}.{name}" in page("python.md")
