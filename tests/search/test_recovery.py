"""The full recipe, as users meet it."""

import json
import math
import shutil
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy

from brds import compress
from brds.configs import loading, recipes
from brds.pruning import budget
from brds.search import recipes as phases
from brds.search.recovery import allocation
from brds.search.sweep import Sweep
from brds.stages.assembly import load_task, trainer_for
from brds.tasks.imitation import windows
from brds.training.checkpoints import Checkpoints
from brds.training.model import init_model, outline
from brds.training.scoring import Evaluator
from brds.training.teacher import TeacherCache
from tests.helpers import ROOT, TINY_FIELDS, flags, results, tiny_config

WINNER_ONLY = {"uniform_baseline": False, "dense_control": False}


@pytest.fixture
def search(brds, finished_run, tmp_path):
    def run(name, **fields):
        fields = {f"search.{key.replace('__', '.')}": value for key, value in fields.items()}
        start = "search", f"--dense_from={finished_run}", f"--workdir={tmp_path / name}"
        printed = brds(*start, *flags(fields)).assert_ok().out
        brds("report", start[2]).assert_ok()
        return results(tmp_path / name), printed

    return run


def rescored(workdir):
    task = load_task(config := tiny_config())
    pruned = Checkpoints(workdir / "checkpoints").load("pruned", outline(task, config.model))
    return Evaluator(task).score(pruned.model, "valid")


def random_model_and_inputs(folder):
    rng = np.random.default_rng(0)
    shapes = {"rec.weight_ih_l0": (32, 6), "rec.weight_hh_l0": (32, 8), "lin.weight": (1, 8)}
    shapes |= {"rec.bias_ih_l0": 32, "rec.bias_hh_l0": 32, "lin.bias": 1}
    tensors = {name: rng.normal(0, 0.5, shape).astype("f4") for name, shape in shapes.items()}
    safetensors.numpy.save_file(tensors, path := folder / "model.safetensors")
    return path, rng.normal(size=(12, 60, 1)) + rng.normal(0, 0.1, (12, 60, 6))


def test_the_default_finds_its_rates_and_treats_all_finalists_alike(finished_run):
    found = results(finished_run)
    done = found["search"]["recovery"]
    assert done["imitation_rate"] and done["learning_rate"]
    assert done["distillation"] == 0.7 and 0 < done["imitation_steps"] < done["steps"] == 24
    # A finalist is trained to the end, though an earlier model of it may be the one kept.
    last_steps = {found[name]["history"][-1]["steps"] for name in ("best", "uniform")}
    assert last_steps == {found["dense_control"]["steps"]} == {24}
    assert found["best"]["valid"] == rescored(finished_run) < found["best"]["history"][0]["valid"]


@pytest.mark.parametrize(
    ("sparsity", "has_peaked", "share", "imitates"),
    [
        (0.1, False, "auto", False),
        (0.95, False, "auto", True),
        (0.1, True, "auto", True),
        (0.1, False, 0.5, True),
    ],
)
@pytest.mark.slow
def test_it_imitates_unless_task_steps_have_more_to_gain(
    brds, finished_run, tmp_path, sparsity, has_peaked, share, imitates
):
    lender = shutil.copytree(finished_run, tmp_path / "dense")
    saved = results(lender)
    saved["dense"]["steps"] = saved["dense"]["history"][0 if has_peaked else -1]["steps"]
    (lender / "results.json").write_text(json.dumps(saved))
    fields = {"sparsity": sparsity, "recovery.imitation": share, "candidates": 1}
    given = flags({f"search.{name}": value for name, value in fields.items()})
    brds("search", f"--dense_from={lender}", f"--workdir={tmp_path / 'w'}", *given).assert_ok()
    done = results(tmp_path / "w")["search"]["recovery"]
    assert done["steps"] == 24 and done["imitation_steps"] == 12 * imitates
    lines = [*map(json.loads, (tmp_path / "w/metrics.jsonl").read_text().splitlines())]
    control = [one["step"] for one in lines if one["run"] == "control_uniform" and "valid" in one]
    assert control == ([0, 12, 24] if has_peaked else [0, 24])  # It is scored as each phase ends.
    *_, last = (one for one in lines if one["run"] == "uniform" and "learning_rate" in one)
    falling_steps = 0.6 * 12 if imitates else 24  # With nothing to mend, the rate is not held.
    assert last["learning_rate"] == pytest.approx(done["learning_rate"] / falling_steps)


@pytest.mark.slow
def test_counts_for_each_layer_become_one_more_rival(search, monkeypatch):
    def lopsided(shapes, start, allowed, errors):
        return budget.spend(shapes, [[1, 2], [9, 4]], allowed)

    monkeypatch.setattr(allocation, "allocate", lopsided)
    monkeypatch.setattr("brds.stages.search._take_the_lenders", lambda _: False)
    found, _ = search("own")
    (own,) = [candidate for candidate in found["candidates"] if "per_layer" in candidate]
    assert (own["keep_x"], own["keep_h"]) == ([1, 10], [2, 5]) and math.isfinite(own["valid"])


@pytest.mark.slow
def test_cached_teacher_outputs_are_those_that_each_step_would_get(
    search, finished_run, tmp_path, monkeypatch
):
    monkeypatch.setattr(TeacherCache, "is_worthwhile", False)
    monkeypatch.setattr("brds.stages.search._take_the_lenders", lambda _: False)
    alone, shared = search("alone")[0], results(finished_run)
    for key in ("best", "uniform", "dense_control"):
        assert alone[key]["valid"] == pytest.approx(shared[key]["valid"], rel=1e-5)
    assert "trial" in (tmp_path / "alone/metrics.jsonl").read_text()


@pytest.mark.slow
def test_it_beats_the_plain_recipe_in_as_many_steps(tmp_path):
    """The dense model is exact here, so retraining can only win back what pruning lost."""
    path, x = random_model_and_inputs(tmp_path)
    np.save(tmp_path / "x.npy", x)
    fields = {"model.path": path, "model.head": "lin", "data.path": tmp_path / "x.npy"}
    fields |= {"search.sparsity": 0.75, "search.candidates": 1, "search.steps": 60}
    config = loading.resolve(loading.read("compress") | fields)
    task = load_task(config)
    given = trainer_for(task, config), Evaluator(task), init_model(task, config.model, seed=0)
    sections = config.search, config.train
    plain, full = (
        Sweep(*given, Checkpoints(tmp_path / str(n)), config.search, recipe=recipe).run()
        for n, recipe in enumerate([phases.plain(*sections), phases.full(*sections, 0)])
    )
    assert plain.standings.best.steps == full.phases[-1].steps == 60
    assert full.standings.best.valid < 0.9 * plain.standings.best.valid


@pytest.mark.slow
@pytest.mark.parametrize("score_size", ["auto", 200])
def test_no_rate_however_bad_returns_less_than_refit_alone(search, tmp_path, score_size):
    shared = WINNER_ONLY | {"score_size": score_size, "candidates": 2}
    found, printed = search("bad", learning_rate=1e30, recovery__imitation_rate=5, **shared)
    assert found["best"]["valid"] == rescored(tmp_path / "bad")
    assert found["best"]["steps"] == 0 and "refit alone" in printed
    assert found["best"]["valid"] <= search("refit", steps=0, **shared)[0]["best"]["valid"]


@pytest.mark.slow
def test_task_steps_that_diverge_leave_what_imitation_won(search):
    found, printed = search("w", learning_rate=1e30, **WINNER_ONLY)
    first, *_, imitated, last = found["best"]["history"]
    assert found["best"]["valid"] == imitated["valid"] < first["valid"] and last["valid"] is None
    assert not found["best"]["diverged"] and "step 12 validated better" in printed


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["full", "plain"])
def test_without_the_baseline_only_the_winner_goes_to_the_end(search, recipe):
    found, printed = search("w", recipe=recipe, **WINNER_ONLY)
    assert [c["steps"] for c in found["candidates"]].count(24) == 1
    assert "uniform" not in printed
    assert ("test" in found["uniform"]) == (found["uniform"]["steps"] == 24)


@pytest.mark.slow
def test_masks_change_only_if_they_learn_and_rows_keep_their_counts(search, tmp_path):
    def kept(name, **fields):
        search(name, candidates=1, dense_control=False, **fields)
        tensors = safetensors.numpy.load_file(tmp_path / name / "pruned.safetensors")
        return tensors["lstm.weight_hh_l1"] != 0

    refit, learnt = kept("refit", steps=0), kept("learnt", steps=100, learning_rate=0.05)
    np.testing.assert_array_equal(kept("fixed", steps=100, recovery__mask_learning=0), refit)
    assert (learnt != refit).any() and set(learnt.sum(1)) == {5}


@pytest.mark.slow
def test_the_ablation_script_changes_the_score_with_each_piece(finished_run, tmp_path):
    command = [sys.executable, "-m", "experiments.recovery", f"--root={tmp_path}"]
    command += [f"--set={name}={value}" for name, value in TINY_FIELDS.items()]
    command += [f"--dense_from={finished_run}", "--changes=none,no_imitation,no_output_layer"]
    printed = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    scores = [line.split("|")[4] for line in printed.splitlines() if line.startswith("| no")]
    assert len(set(scores)) == 3


@pytest.mark.parametrize(
    ("preset", "steps", "rate"),
    [
        ("quickstart", 300, 0.006),
        ("ptb_small", 1000, 0.4),
        ("imdb", 160, 0.0003),
        ("timit_small", 200, 0.003),
        ("compress", 400, 0.004),
    ],
)
@pytest.mark.parametrize("way", ["criterion=magnitude", "method=sequential", "recipe=plain"])
def test_plain_methods_keep_the_released_steps_and_rate(preset, steps, rate, way):
    config = loading.resolve(loading.read(preset) | dict([f"search.{way}".split("=")]))
    settled = recipes.settled(config.search)
    assert (
        settled.recipe,
        settled.steps,
        recipes.retraining_rate(config.search, config.train),
    ) == (
        "plain",
        steps,
        rate,
    )


def test_the_full_recipe_is_refused_for_the_papers_methods(brds, finished_run, tmp_path):
    asked = flags({"search.recipe": "full", "search.criterion": "magnitude"})
    brds("search", f"--dense_from={finished_run}", f"--workdir={tmp_path}", *asked).assert_refused(
        "refit"
    )


@pytest.mark.slow
def test_a_dense_control_finds_a_rate_of_its_own_unless_one_is_given(search, finished_run):
    assert results(finished_run)["search"]["recovery"]["control_rate"] > 0
    given, _ = search("w", learning_rate=0.003, candidates=1)
    assert given["search"]["recovery"]["control_rate"] == 0.003


@pytest.mark.slow
def test_a_variation_of_the_inputs_that_does_harm_is_dropped(tmp_path, monkeypatch):
    path, x = random_model_and_inputs(tmp_path)
    fields = {"search.sparsity": 0.5, "search.candidates": 1, "search.steps": 240, "hw.widths": ""}
    fields["hw.finetune_steps"] = 10

    def best(name, **more):
        found = compress(path, x, tmp_path / name, head=["lin"], overrides=fields | more).results
        scores = found["best"]["valid"], found["fixed_point"]["finetuned"]["after"]
        return scores, found["search"]["recovery"].get("variation_harmed")

    unvaried, _ = best("unvaried", **{"data.perturbation": 0})
    monkeypatch.setattr(
        windows, "_perturbed", lambda window, *_: window._replace(x=window.x + np.float32(math.nan))
    )
    assert best("harmed") == (unvaried, True)
    assert None not in unvaried
