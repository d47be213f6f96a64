"""The paper's scripts at toy size, and the results that are committed."""

import os
import shutil
import subprocess
import sys

import matplotlib
import matplotlib.image
import numpy as np
import pytest
from absl import flags
from absl.testing import flagsaver

from brds import cli
from brds.hw.tools import simulators
from brds.launch import executors
from experiments import ablations, fig4, fig9, recipes, study, tables
from experiments.study import distinct, where
from launch import paper
from tests.helpers import ROOT, Finished, results, snapshot
from tests.tasks.test_sentiment import VARIANTS
from tests.tasks.test_speech import write_corpus

RESULTS = ROOT / "experiments/results"
each_script = pytest.mark.parametrize(
    "module", [fig4, fig9, recipes, ablations, tables], ids=lambda module: module.STUDY.name
)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Shared, as a user's would be, so that the scripts reuse each other's models."""
    folder = tmp_path_factory.mktemp("paper")
    write_corpus(folder / "timit", "ldc")
    (folder / "reviews.csv").write_bytes(VARIANTS["plain"])
    return folder


@pytest.fixture
def script(root, capsys, monkeypatch):
    """Runs a script and its jobs in this process, which spares each job its imports."""

    def run_here(jobs, at_once):
        for job in jobs:
            cli.main(job.arguments())
        return 0

    def run(module, *arguments):
        capsys.readouterr()
        with flagsaver.flagsaver():
            words = flags.FLAGS(["script", f"--root={root}", "--size=toy", *arguments])
            return Finished(module.STUDY.main(words), *capsys.readouterr())

    monkeypatch.setattr(executors, "run_locally", run_here)
    return run


@pytest.mark.slow
def test_fig4_retrains_every_pair_and_resumes(root):
    command = [sys.executable, "-m", "experiments.fig4", f"--root={root}", "--size=toy"]
    subprocess.run(command, cwd=ROOT, check=True)
    rows = study.read_csv(root / "toy/fig4.csv")
    assert study.column(rows, "spar_x") == [8 / 16, 0.65, 11 / 16, 12 / 16]  # In whole weights.
    assert distinct(rows, "steps") == [5]
    before = snapshot(root / "toy/ptb")
    subprocess.run(command, cwd=ROOT, check=True)
    assert snapshot(root / "toy/ptb") == before


@pytest.mark.slow
def test_fig9_gives_all_methods_the_same_weights_and_steps(script, root):
    script(fig9, f"--timit={root / 'timit'}", f"--imdb={root / 'reviews.csv'}").assert_ok()
    rows = study.read_csv(root / "toy/fig9.csv")
    assert distinct(rows, "task") == ["ptb", "timit", "imdb"]
    for task in distinct(rows, "task"):
        by_method = {row["method"]: row for row in where(rows, task=task)}
        dense, control = by_method.pop("dense"), by_method.pop("dense control")
        assert set(by_method) == {"unstructured", "block", "bank", "row", "BRDS"}
        assert distinct([control, *by_method.values()], "retraining_steps") == [5]
        for row in by_method.values():
            assert 0 <= by_method["row"]["weights"] - row["weights"] < 2 * 16  # A block of each.
            assert row["weights"] < dense["weights"] / 7
    assert len(distinct(where(rows, task="ptb"), "test")) >= 6


@pytest.mark.slow
def test_both_recipes_get_every_pattern_and_the_same_steps(script, root):
    script(recipes).assert_ok()
    rows = study.read_csv(root / "toy/recipes.csv")
    plain, full = (where(rows, recipe=recipe) for recipe in ("plain", "full"))
    for key in ("method", "retraining_steps"):
        assert [row[key] for row in plain] == [row[key] for row in full]
    assert len(plain) == 7 and len(distinct(where(rows, method="bank"), "test")) == 2


@pytest.mark.slow
def test_each_ablation_changes_the_score(script, root):
    script(ablations).assert_ok()
    rows = study.read_csv(root / "toy/ablations.csv")
    assert len(distinct(where(rows, ablation="search"), "valid")) == 5
    assert len(distinct(where(rows, ablation="bits", value=8), "valid")) == 3
    coarse, fine = sorted(where(rows, ablation="segments"), key=lambda row: row["value"])
    assert coarse["valid"] != fine["valid"] == pytest.approx(fine["float_valid"], rel=0.01)


@pytest.mark.skipif(not simulators.available(), reason="no simulator; see docs/rtl.md")
@pytest.mark.slow
def test_the_tables_mark_every_figure_and_the_model_agrees_with_the_simulator(script, root):
    script(tables, f"--timit={root / 'timit'}").assert_ok()
    rows = study.read_csv(root / "toy/tables.csv")
    assert distinct(rows, "source") == ["published", "modelled", "simulated", "measured"]
    modelled, simulated = (
        {row["design"]: row["value"] for row in where(rows, figure="Cycles a step", source=source)}
        for source in ("modelled", "simulated")
    )
    del modelled["1,344 multipliers"]
    assert modelled == simulated and len(modelled) == 4
    (workdir,) = root.glob("toy/timit/run-*")
    (lost,) = where(rows, figure="Pruned, 16 bits")
    assert lost["value"] == pytest.approx(100 * results(workdir)["fixed_point"]["test"], rel=1e-5)


@each_script
@pytest.mark.parametrize("size", list(paper.SIZES))
def test_every_size_has_a_valid_plan(script, module, size):
    printed = script(module, f"--size={size}", "--timit=timit", "--dry_run").assert_ok().out
    assert "jobs to run" in printed
    assert ("ptb_large" in printed or "--config=timit " in printed) == (size == "full")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--timit=DIR"),
        (["--tasks=pbt"], "no task 'pbt'"),
        (["--tasks=ptb", "--set=search.stesp=9"], "did you mean search.steps"),
        (["--tasks=ptb", "--set=seed=3"], "sets seed"),
        (["--tasks=ptb", "--gather_only", "--size=full"], "no point is finished"),
        (["--redraw=missing.csv"], "not a .csv file"),
    ],
)
def test_bad_flags_get_one_line(script, flags, cause):
    script(fig9, *flags).assert_refused(cause)


@pytest.mark.slow
def test_the_recovery_script_plans_the_chosen_searches(tmp_path):
    command = [sys.executable, "-m", "experiments.recovery", f"--root={tmp_path}", "--dry_run"]
    printed = subprocess.check_output([*command, "--changes=none,plain"], cwd=ROOT, text=True)
    assert printed.count("brds search") == 2 and printed.count("search.recipe=plain") == 1


def drawn_by(path):
    return f"Matplotlib version{matplotlib.__version__},".encode() in path.read_bytes()


@each_script
def test_a_committed_plot_and_the_manuals_tables_come_from_the_csv(script, module, tmp_path):
    name = module.STUDY.name
    copy = shutil.copy(RESULTS / f"{name}.csv", tmp_path)
    *printed, _ = script(module, f"--redraw={copy}").assert_ok().out.split("\n\n")
    page = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    # The page leaves some tables to the plot and the CSV.
    shown = [table for table in printed if table.splitlines()[0] in page]
    assert shown and all(table in page for table in shown)
    committed, redrawn = (
        matplotlib.image.imread(folder / f"{name}.png") for folder in (RESULTS, tmp_path)
    )
    # Releases of Matplotlib round a figure's size differently.
    assert committed.shape == pytest.approx(redrawn.shape, abs=1)
    if drawn_by(RESULTS / f"{name}.png") and sys.platform == "linux":  # Others differ in detail.
        assert np.abs(committed - redrawn).mean() < 1e-4


def test_a_csv_that_a_spreadsheet_saved_again_reads_the_same(tmp_path):
    header, rest = (RESULTS / "fig4.csv").read_text().split("\n", 1)
    text = f"{header.upper()}\n{rest};;\n".replace(",", ";").replace(".", ",")
    (tmp_path / "A.CSV").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert study.read_csv(tmp_path / "A.CSV") == study.read_csv(RESULTS / "fig4.csv")


def test_another_scripts_csv_is_refused(script, tmp_path):
    copy = shutil.copy(RESULTS / "tables.csv", tmp_path)
    script(fig4, f"--redraw={copy}").assert_refused("fig4.csv")
    assert os.listdir(tmp_path) == ["tables.csv"]


@pytest.mark.slow
def test_the_zoo_gives_a_row_for_a_model(real_data, tmp_path):
    pytest.importorskip("torch")
    options = f"--zoo={real_data / 'zoo'}", f"--root={tmp_path}", "--only=anydrive.pt"
    command = [sys.executable, "-m", "experiments.zoo", *options]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    _, cell, read, copy, words, *_ = printed.splitlines()[-1].split(" | ")
    assert cell == "2 x LSTM" and max(float(read), float(copy)) < 1e-4 and float(words[:-1]) < 1
