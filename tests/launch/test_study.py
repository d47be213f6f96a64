"""Studies as files: the manual's, the repository's, and those with a mistake."""

import csv
import re
import shlex
from pathlib import Path

import pytest

from brds import cli
from brds.launch import executors
from tests.helpers import ROOT, TINY_FIELDS, results

STUDIES = sorted(p for p in (ROOT / "launch").glob("*.py") if "def get_study" in p.read_text())
TIED = """from brds.launch import Study

def get_study(size="12"):
    return Study(
        "quickstart",
        {
            "narrow": {"model.hidden_size": size, "search.spar_x": [0.7, 0.8]},
            "8 bits": {"model.hidden_size": size, "hw.bits": 8},
        },
        hardware=False,
    )
"""


@pytest.fixture
def launch(brds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def of(code, *flags):
        Path("mine.py").write_text(code)
        return brds("launch", "mine.py", "--root=runs", *flags)

    return of


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_a_study_states_itself_and_its_command_plans_what_it_says(
    brds, path, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    stated = dict(re.findall(r"^([A-Z][a-z]+): (.*(?:\n    .*)*)", path.read_text(), re.MULTILINE))
    assert list(stated) == ["Grid", "Command", "Cost", "Result"]
    _, command, file, *flags = shlex.split(stated["Command"].splitlines()[0])
    printed = brds(command, ROOT / file, *flags, "--dry_run").assert_ok().out
    assert ROOT / file == path and not list(tmp_path.iterdir())
    if cost := re.search(r"(\d+) dense models? and (\d+) searches\b", stated["Cost"]):
        assert [printed.count(f"brds {c} ") for c in ("train", "search")] == [
            *map(int, cost.groups())
        ]
    page = (ROOT / re.findall(r"docs/\w+\.md", stated["Result"])[0]).read_text(encoding="utf-8")
    assert all(figure in page for figure in re.findall(r"\d+\.\d+", stated["Result"]))
    on_a_tpu = brds(command, path, *flags, "--executor=tpu", "--tpu=zone/pod").assert_ok().out
    assert on_a_tpu.count("gcloud") == printed.count("\n") - 1


def test_points_tie_fields_and_go_on_to_hardware_only_if_they_set_it(launch):
    flags = "--arg=size=20", "--grid=seed=3,4", "--config.train.steps=7", "--dry_run"
    *jobs, _ = launch(TIED, *flags).assert_ok().out.splitlines()
    assert [job.split()[1] for job in jobs] == ["train"] * 2 + ["search"] * 2 + ["run"] * 2
    assert all("hidden_size=20" in job and "train.steps=7" in job for job in jobs)
    assert "--config.search.spar_x=0.7,0.8" in jobs[2]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("hardware=False,", "hardware=False +", ["mine.py, line 11", "SyntaxError"]),
        ('"hw.bits": 8', '"hw.bits": 8 // 0', ["mine.py, line 8", "ZeroDivisionError"]),
        ('"hw.bits"', '"hw.bitz"', ["mine.py, line 8", "did you mean hw.bits"]),
        ("0.7, 0.8", "70, 80", ["mine.py, line 7", "out of range"]),
        ('"quickstart"', '"quikstart"', ["mine.py, line 5", "did you mean quickstart"]),
        ("hardware=", "hardwear=", ["mine.py, line 4", "hardwear"]),
        ('{"model.hidden_size": size, "hw.bits": 8}', "8", ["mine.py, line 4", "each a dict"]),
        ("return Study", "Study", ["mine.py, line 3", "must return"]),
        ("get_study", "study", ["does not define get_study"]),
        ('size="12"', "size", ["needs --arg=size"]),
    ],
)
def test_a_mistake_in_a_study_is_reported_with_its_line(launch, old, new, words):
    launch(TIED.replace(old, new)).assert_refused(*words)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--set=hw.segments=3", "error: config.hw.segments"),
        ("--set=model.hidden_size=3", "give --grid=model.hidden_size"),
        ("--arg=sise=3", "did you mean size"),
        ("--config=quickstart", "either"),
        ("--dense_from=nowhere", "no finished dense model"),
        ("--executor=cloud", "local, slurm, tpu"),
    ],
)
def test_a_mistake_in_a_flag_is_not_blamed_on_the_study(launch, flag, cause):
    launch(TIED, flag).assert_refused(cause)


def test_a_dense_model_can_be_lent(launch, finished_run):
    printed = launch(TIED, f"--dense_from={finished_run}", "--dry_run").assert_ok().out
    assert "brds train" not in printed and printed.count(f"--dense_from={finished_run}") == 2


@pytest.mark.slow
def test_the_manuals_study_gives_a_table_over_seeds(launch, monkeypatch):
    def run_here(jobs, at_once):
        for job in jobs:
            cli.main(job.arguments())
        return 0

    monkeypatch.setattr(executors, "run_locally", run_here)
    page = (ROOT / "docs/scale.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    tiny = {"train.steps": 20, "search.steps": 2, "search.candidates": 1, "search.recipe": "plain"}
    tiny = {k: v for k, v in TINY_FIELDS.items() if k.startswith(("data.", "train."))} | tiny
    flags = [f"--set={name}={value}" for name, value in tiny.items()]
    printed = launch(code, "--arg=units=8,16", "--grid=seed=0,1", *flags).assert_ok().out
    rows, means = (
        list(csv.DictReader(Path("runs", name).read_text().splitlines()))
        for name in ("results.csv", "summary.csv")
    )
    found = [results(Path("runs", row["workdir"])) for row in rows]
    assert len(found) == 4 and not any("hardware" in one for one in found)
    mean = sum(one["dense_control"]["valid"] for one in found[:2]) / 2
    assert float(means[0]["dense_control_valid_mean"]) == pytest.approx(mean)
    assert f"{mean:.5g}"[:4] in printed and "4 of 4 points" in printed
    assert Path("runs/results.png").read_bytes().startswith(b"\x89PNG")
