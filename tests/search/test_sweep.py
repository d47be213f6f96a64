"""The training loop and the sweep, below the command line."""

import jax
import numpy as np
import pytest

from brds import LayerMask, row_mask
from brds.search import recipes, sweep
from brds.search.retrainers import Retrainer
from brds.search.sequential import Sequential
from brds.stages.assembly import load_task, trainer_for
from brds.support import progress
from brds.support.errors import BrdsError
from brds.training.checkpoints import Checkpoints
from brds.training.model import Pruned, init_model
from brds.training.scoring import Evaluator
from tests.helpers import tiny_config


@pytest.fixture(scope="module")
def task():
    return load_task(tiny_config())


@pytest.fixture(scope="module")
def dense(task, finished_run):
    return Checkpoints(finished_run / "checkpoints").load(
        "dense", init_model(task, tiny_config().model, seed=0)
    )


def train(trainer, state, steps, folder, rate=0.01, **options):
    with progress.bar("", steps) as bar:
        checkpoints = Checkpoints(folder)
        return trainer.train(
            {"a": state}, range(steps), lambda _: rate, checkpoints, bar, **options
        )["a"]


def masked(model):
    masks = (LayerMask(row_mask(layer.w_x, 3), row_mask(layer.w_h, 3)) for layer in model.lstm)
    return Pruned(model, tuple(masks))


@pytest.mark.slow
def test_pruned_weights_are_zero_after_every_step_and_all_others_move(task, dense, tmp_path):
    trainer = trainer_for(task, tiny_config(train__weight_decay=0.1))
    start = trainer.start(masked(dense))
    # Momentum as if left from before the pruning.
    start = start._replace(optimizer=jax.tree.map(np.ones_like, start.optimizer))
    checked = []

    def check(step, group, names):
        for layer, mask in zip(group.model.lstm, group.masks, strict=True):
            np.testing.assert_array_equal(layer.w_x != 0, mask.w_x)
            np.testing.assert_array_equal(layer.w_h != 0, mask.w_h)
        checked.append(step)
        return group

    end = train(trainer, start, 3, tmp_path, after_step=check)
    assert checked == [1, 2, 3]
    for before, after in zip(*map(jax.tree.leaves, (start.model, end.model)), strict=True):
        np.testing.assert_array_equal(before != after, before != 0)


def test_clipping_sees_only_kept_gradients(task, dense, tmp_path):
    trainer = trainer_for(task, tiny_config(train__optimizer="sgd", train__clip=0.05))
    start = trainer.start(masked(dense))
    end = train(trainer, start, 1, tmp_path, rate=1.0)
    moved = jax.tree.leaves(jax.tree.map(lambda a, b: np.sum((a - b) ** 2), start.model, end.model))
    assert np.sqrt(sum(moved)) == pytest.approx(0.05, rel=1e-3)


def test_rungs_halve_the_rivals():
    assert sweep.rungs(6, 0, 800) == [(0, 6), (100, 3), (200, 2), (800, 1)]
    assert sweep.rungs(1, 40, 100) == [(40, 1), (100, 1)]
    assert sweep.rungs(0, 0, 100) == [(0, 0), (100, 0)]


def run_sweep(task, dense, folder, recipe="plain", **changes):
    trainer = trainer_for(task, config := tiny_config(**changes))
    given = trainer, Evaluator(task), dense, Checkpoints(folder), config.search
    if config.search.method == "sequential":
        return Sequential(*given).run()
    sections = config.search, config.train
    phases = recipes.full(*sections, 0.7) if recipe == "full" else recipes.plain(*sections)
    return sweep.Sweep(*given, recipe=phases).run()


@pytest.mark.parametrize(
    ("criterion", "recipe"), [("refit", "plain"), ("magnitude", "plain"), ("refit", "full")]
)
@pytest.mark.slow
def test_candidates_side_by_side_equal_candidates_one_by_one(
    task, dense, tmp_path, criterion, recipe
):
    alone, together = (
        run_sweep(
            task,
            dense,
            tmp_path / str(n),
            recipe=recipe,
            search__chunk=n,
            search__criterion=criterion,
        )
        for n in (1, 3)
    )
    for one, other in zip(alone.standings.candidates, together.standings.candidates, strict=True):
        assert one.steps == other.steps
        assert one.valid == pytest.approx(other.valid, rel=1e-3)
    best, uniform = together.standings.best, together.standings.uniform
    assert best.steps == uniform.steps == 24 and best.valid <= uniform.valid
    for mask, keep_x, keep_h in zip(together.pruned.masks, best.keep_x, best.keep_h, strict=True):
        assert set(mask.w_x.sum(1)) == {keep_x} and set(mask.w_h.sum(1)) == {keep_h}


@pytest.mark.slow
def test_without_halving_all_finish_and_the_finalists_score_the_same(task, dense, tmp_path):
    halved, whole = (
        run_sweep(task, dense, tmp_path / str(on), search__halving=on).standings
        for on in (True, False)
    )
    assert {entry.steps for entry in whole.candidates} == {24}
    finalists = {entry.valid for entry in halved.candidates if entry.steps == 24}
    assert len(finalists) == 2 and finalists < {entry.valid for entry in whole.candidates}


@pytest.mark.parametrize("steps", [0, 3])
def test_gradual_pruning_reaches_its_ratio_however_short(task, dense, tmp_path, steps):
    changes = {"search__criterion": "magnitude", "search__candidates": 1, "search__steps": steps}
    masks = run_sweep(task, dense, tmp_path, **changes).pruned.masks
    assert [set(part.sum(1)) for part in jax.tree.leaves(masks)] == [{3}, {5}, {5}, {5}]


@pytest.mark.slow
def test_one_candidate_diverges_and_the_others_finish(task, dense, tmp_path, monkeypatch):
    begin = Retrainer.begin

    def poisoned(self, pairs, width):
        states = dict(zip(pairs, begin(self, pairs, width), strict=True))
        if state := states.get("uniform"):
            outer = jax.tree.map(lambda part: part + np.nan, state.model.outer)
            states["uniform"] = state._replace(model=state.model._replace(outer=outer))
        return list(states.values())

    monkeypatch.setattr(Retrainer, "begin", poisoned)
    results = run_sweep(task, dense, tmp_path, search__chunk=3).standings
    assert [entry.diverged for entry in results.candidates].count(True) == 1
    assert results.uniform.valid is None
    assert results.best.valid < 40 and results.best.steps == 24


@pytest.mark.slow
def test_it_is_an_error_when_all_diverge(task, dense, tmp_path):
    with pytest.raises(BrdsError, match="every candidate diverged"):
        run_sweep(task, dense, tmp_path, search__learning_rate=1e30)


@pytest.mark.parametrize("method", ["sweep", "sequential"])
@pytest.mark.slow
def test_the_baselines_are_the_models_that_were_scored(task, dense, tmp_path, method):
    rounds = {"search__alpha": 0.4, "search__delta_x": 0.2, "search__round_steps": 5}
    found = run_sweep(task, dense, tmp_path, search__method=method, **rounds)
    evaluator = Evaluator(task)
    assert evaluator.score(found.uniform, "valid") == found.standings.uniform.valid
    assert evaluator.score(found.control, "valid") == found.standings.dense_control.valid


@pytest.mark.parametrize("recipe", ["plain", "full"])
@pytest.mark.slow
def test_the_search_never_reads_test_data(task, dense, tmp_path, monkeypatch, recipe):
    asked, batches = set(), task.eval_batches
    monkeypatch.setattr(task, "eval_batches", lambda split: asked.add(split) or batches(split))
    run_sweep(task, dense, tmp_path, recipe=recipe)
    assert asked == {"valid"}
