"""A user's own criterion, pattern, recipe and fields, as docs/methods.md gives them."""

import csv
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from brds import BrdsError, Phase
from brds.configs import loading
from brds.search import recipes
from brds.support import plugins
from tests.helpers import ROOT, TINY_FIELDS, flags, results, tiny_config
from tests.test_docs import blocks

MORE = """
def fisher(weights, gradients):
    return weights**2 * gradients.mean_square

import optax
from brds.pruning.refit import refit
from brds.search import recipes

def lowest(weights):
    return -jnp.abs(weights)
def anywhere(scores, keep):
    return brds.row_mask(scores.ravel(), keep * len(scores)).reshape(scores.shape)
def even(scores, keep):
    return brds.row_mask(scores, jnp.maximum(keep // 2 * 2, 1))
def greedy(scores, keep):
    return brds.row_mask(scores, keep + 1)
def numbers(scores, keep):
    return scores
def branches(scores, keep):
    return scores > 0 if keep > 2 else scores < 0  # Fails.
def misspelt(weights):
    return jnp.abs(wieghts)  # Fails.
def flat(weights):  # Fails.
    return weights.ravel()
def hessian(weights, hessian):  # Fails.
    return weights
def undefined(weights):  # Fails.
    return jnp.log(weights)
def halves():  # Fails.
    return (brds.Phase(share=0.5),)
def ascends():
    return (brds.Phase(optimizer=optax.adam(0.1)),)  # Fails.
def late_fault():
    def loss(usual, h):
        return usual + h @ jnp.ones(3)  # Fails.
    return (brds.Phase(share=0.5, learning_rate=0.01), brds.Phase(share=0.5, loss=loss))
def ours(search):
    return recipes.full(search, brds.configs.Config().train, 0.7)
three = (
    brds.Phase(share=0.25, imitates=True, learning_rate=0.01),
    brds.Phase(share=0.25, loss=lambda usual, h, teacher_h: ((h - teacher_h) ** 2).mean()),
    brds.Phase(share=0.5, optimizer=optax.scale_by_lion(), learning_rate=0.001),
)
"""
SHORT = {"search.candidates": 1, "search.dense_control": False, "hw.widths": ""}


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = blocks("methods.md", "python")
    Path("mine.py").write_text(code + MORE)
    return Path("mine.py")


@pytest.fixture
def run(brds, finished_run):
    def start(command="search", workdir="w", **fields):
        fields = {f"search.{name.replace('__', '.')}": value for name, value in fields.items()}
        given = f"--dense_from={finished_run}", f"--workdir={workdir}", *flags(SHORT | fields)
        return brds(command, *given)

    return start


def matrix(workdir, name="hh_l0"):
    return safetensors.numpy.load_file(Path(workdir, "pruned.safetensors"))[f"lstm.weight_{name}"]


@pytest.mark.slow
def test_the_manuals_grid_sets_a_criterion_and_a_pattern_beside_ours():
    _, command = blocks("methods.md", "")[0].replace("\\\n", "").splitlines()
    tiny = TINY_FIELDS | SHORT | {"search.steps": 0, "train.steps": 20, "model.layers": 1}
    del tiny["search.sparsity"]
    words = [sys.executable, *shlex.split(command.replace("row,1:4,", "1:4,"))[1:]]
    words += [f"--set={name}={value}" for name, value in tiny.items()]
    subprocess.run(words, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    with open("runs/methods/results.csv") as table:
        rows = list(csv.DictReader(table))
    assert len({row["best_valid"] for row in rows}) == len(rows) == 4
    for row in rows:
        kept = matrix(folder := Path("runs/methods", row["workdir"])) != 0
        assert set(kept.sum(1)) == {5} and (folder / "hw").exists()
        if row["search.pattern"] == "1:4":
            assert np.add.reduceat(kept, range(0, 18, 4), 1, int).max() == 1
        else:
            assert len(np.unique(kept, axis=0)) <= len(kept) / 4


@pytest.mark.slow
def test_the_manuals_run_keeps_its_field_and_follows_its_recipe(brds, finished_run):
    command, _ = blocks("methods.md", "")[0].replace("\\\n", "").splitlines()
    given = flags(TINY_FIELDS | SHORT)
    printed = (
        brds(*shlex.split(command)[1:], *given, f"--dense_from={finished_run}").assert_ok().out
    )
    found = results(folder := Path("runs/wanda"))
    saved = json.loads((folder / "config.json").read_text())["search"]["criterion"]
    assert saved == found["search"]["criterion"] == f"{Path.cwd() / 'mine.py'}:wanda(power=0.5)"
    assert [one["steps"] for one in found["best"]["history"]] == [9, 12, 24]
    assert "12 task steps at a rate of 0.004, then 12" in printed and (folder / "hw").exists()
    Path("mine.py").unlink()
    brds("export", f"--workdir={folder}", "--config.hw.bits=12").assert_ok()


@pytest.mark.slow
def test_ours_given_as_a_users_own_score_the_same(run, finished_run):
    fields = {"candidates": TINY_FIELDS["search.candidates"], "dense_control": True}
    run(
        criterion="mine.py:refit",
        pattern="brds.pruning.row:row_mask",
        recipe="mine.py:ours",
        **fields,
    ).assert_ok()
    assert results(Path("w"))["best"]["valid"] == pytest.approx(
        results(finished_run)["best"]["valid"], rel=1e-5
    )


@pytest.mark.slow
def test_scores_below_0_keep_their_order_and_rule_a_mask_that_learns(run):
    run(workdir="dense", sparsity=0).assert_ok()
    run(criterion="mine.py:lowest", steps=0).assert_ok()
    smallest = np.abs(matrix("dense")).argsort(1).argsort(1) < 5
    np.testing.assert_array_equal(matrix("w") != 0, smallest)
    run(workdir="learnt", criterion="mine.py:lowest", steps=40, learning_rate=0.01).assert_ok()
    assert np.abs(matrix("learnt")).max() < np.abs(matrix("dense")).max() / 2


@pytest.mark.slow
def test_three_phases_with_gradients_and_an_edit_of_the_file(run, brds, mine):
    fields = {"criterion": "mine.py:fisher", "recipe": "mine.py:three"}
    run(**fields).assert_ok()
    found = results(Path("w"))
    assert [phase["steps"] for phase in found["search"]["recovery"]["phases"]] == [6, 6, 12]
    assert found["best"]["valid"] < found["best"]["history"][0]["valid"]
    mine.write_text(mine.read_text().replace("weights**2 * grad", "1 / grad"))
    run(**fields).assert_refused("mine.py has changed", "--dense_from")
    brds("search", "--dense_from=w", "--workdir=again").assert_ok()
    assert results(Path("again"))["best"]["valid"] != found["best"]["valid"]


@pytest.mark.slow
def test_only_equal_rows_go_on_to_the_hardware(run, brds):
    printed = run("run", pattern="mine.py:anywhere", steps=0).assert_ok().out
    assert "no hardware stages" in printed and "the rows of layer 0's W_x keep" in printed
    assert Path("w/report.html").exists() and not Path("w/hw").exists()
    brds("export", "--workdir=w").assert_refused("layer 0's W_x")
    run("run", "even", pattern="mine.py:even", steps=0).assert_ok()
    found = results(Path("even"))
    assert found["best"]["keep_h"] == [4, 4] and found["hardware"]["layers"][0]["keep_h"] == 4


@pytest.mark.parametrize(
    ("kind", "name", "cause"),
    [
        ("pattern", "branches", "TracerBoolConversionError"),
        ("criterion", "misspelt", "NameError"),
        ("criterion", "flat", "give an array of that shape"),
        ("criterion", "hessian", "inputs, gradients, select"),
        ("recipe", "halves", "add up to 0.5"),
        ("recipe", "ascends", "scale_by_adam"),
        pytest.param("criterion", "undefined", "NaN", marks=pytest.mark.slow),
        pytest.param("recipe", "late_fault", "TypeError", marks=pytest.mark.slow),
    ],
)
def test_a_fault_is_reported_with_its_line_before_any_search(run, mine, kind, name, cause):
    lines = list(enumerate(mine.read_text().splitlines(), 1))
    start = next(n for n, line in lines if line.startswith(f"def {name}("))
    number = next(n for n, line in lines if n >= start and "# Fails." in line)
    failed = run(**{kind: f"mine.py:{name}"})
    assert failed.status == 1 and "Traceback" not in failed.err
    assert f"mine.py, line {number}" in failed.err and cause in failed.err.splitlines()[-1]
    assert not Path("w/checkpoints/search").exists()


@pytest.mark.parametrize("code", ["x = 1\nx = (\n", "x = 1\nimport missing\n", "x = 1\n1 / 0\n"])
def test_a_fault_on_loading_is_reported_with_its_line(mine, code):
    mine.write_text(code)
    with pytest.raises(BrdsError, match=r"mine\.py, line 2"):
        plugins.load("mine.py", "x")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"pattern": "mine.py:greedy"}, "over the budget"),
        ({"pattern": "mine.py:numbers"}, "give booleans"),
        ({"pattern": "mine.py:anywhere", "tolerance": 0.1}, "in place of the tolerance"),
        ({"criterion": "mine.py:absent"}, "does not define absent"),
        ({"criterion": "mine.py:wanda", "method": "sequential"}, "is for the sweep"),
        ({"recipe": "mine.py:three", "method": "sequential"}, "is for the sweep"),
        ({"pattern": "2:4", "sparsity": 0.75}, "sparsity of 0.5"),
        ({"pattern": "2:4", "spar_x": 0.6}, "settles both ratios"),
        ({"pattern": "4:2"}, "N < M"),
    ],
)
def test_what_cannot_apply_is_refused(run, fields, cause):
    run(**fields).assert_refused(cause)
    assert not Path("w").exists()


@pytest.mark.parametrize("name", ["criterion", "recipe"])
def test_a_whole_model_refuses_them(name):
    with pytest.raises(BrdsError, match="--scope=chip"):
        tiny_config(model__scope="chip", **{f"search__{name}": "mine.py:wanda"})


def test_n_of_m_sets_the_sparsity():
    config = loading.resolve(loading.read("quickstart") | {"search.pattern": "1:8"})
    assert config.search.sparsity == 0.875


def test_declared_fields_are_typed_checked_and_passed_on(mine):
    mine.write_text(
        "def make(config, on=False, name='a', size: int | None = None): return on, name, size"
    )
    given = {"task": "mine.py:make(on=True)", "task.name": "it's: (1)", "task.size": "3"}
    config = loading.resolve(given)
    assert plugins.load(*config.task.rsplit(":", 1))(config) == (True, "it's: (1)", 3)
    assert loading.resolve(loading.as_values(config)) == config
    for change, cause in (
        ({"task.size": "many"}, "whole number"),
        ({"task.sise": 1}, "did you mean size"),
        ({"search.criterion.power": 1}, "a field of your own code"),
    ):
        with pytest.raises(BrdsError, match=cause):
            loading.resolve(given | change)


def test_phases_share_out_every_step():
    thirds = (Phase(share=1 / 3),) * 3
    assert recipes.steps_of(thirds, 10) == [range(3), range(3, 7), range(7, 10)]
