"""The smaller dense model, and the surface of ratios."""

import csv
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx

import brds
from brds.configs import schema
from brds.nn.weights import matrices
from brds.pruning import budget
from brds.report import surface as in_words
from brds.results.search import Surface, SurfacePoint
from brds.stages.comparisons import smaller, surface
from tests.helpers import flags, lstm_size, results, tiny_config
from tests.test_docs import blocks


@pytest.mark.parametrize(
    "options", [{}, {"cell": "gru", "bidirectional": True}, {"projection": 20}]
)
def test_the_smaller_model_is_the_narrowest_with_enough_weights(options):
    def weights(shape):
        def build():
            own = {name: getattr(shape, name) for name in options}
            return brds.LSTM(7, shape.hidden_size, 2, rngs=nnx.Rngs(0), **own).weights

        return sum(w.size for layer in jax.eval_shape(build) for w in matrices(layer))

    wide = schema.Model(hidden_size=40, layers=2, **options)
    shape = smaller.narrowed(wide, 7, 3000)
    assert weights(shape) >= 3000 and smaller.narrowed(wide, 7, weights(shape)) == shape
    assert smaller.narrowed(wide, 7, weights(shape) + 1).hidden_size == shape.hidden_size + 1


def test_an_embedding_narrows_with_the_layers():
    shape = smaller.narrowed(schema.Model(layers=2), None, 16 * 50 * 50)
    assert (shape.embedding_size, shape.hidden_size) == (50, 50)


def test_hints_add_the_share_that_least_squares_leaves():
    rng = np.random.default_rng(0)
    h, valid = rng.normal(size=(30, 4, 3)).astype("f4"), rng.random((30, 4)) < 0.8
    theirs = (h @ rng.normal(size=(3, 5)) + rng.normal(1, 1, (30, 4, 5))).astype("f4")
    left = np.linalg.lstsq(np.c_[h[valid], np.ones(valid.sum())], theirs[valid])[1].sum()
    share = left / (theirs[valid].var(0).sum() * valid.sum())
    assert smaller.with_hints(2.0, h, theirs, valid) == pytest.approx(2 + 2 * share, rel=1e-4)


def test_one_ratio_is_the_sparsest_with_no_fewer_weights():
    shapes = [lstm_size(12, 18), lstm_size(18, 18)]
    singles = [budget.pair_at(shapes, n / 360, n / 360) for n in range(360)]
    counts = [budget.weight_count(shapes, pair) for pair in singles]
    for ratios in ((0, 0.9), (0.5, 0.75), (0.95, 0.3)):
        found = surface.one_ratio(shapes, pair := budget.pair_at(shapes, *ratios))
        least = min(count for count in counts if count >= budget.weight_count(shapes, pair))
        assert found.spar_x == found.spar_h and budget.weight_count(shapes, found) == least


def test_the_finding_follows_the_metrics_direction_and_passes_over_what_diverged():
    def point(spar_x, valid):
        single = {"one_ratio": 0.6, "one_ratio_weights": 9, "one_ratio_valid": 10}
        return SurfacePoint(spar_x=spar_x, spar_h=0.5, weights=9, valid=valid, **single)

    points = point(0.5, 10), point(0.6, 9), point(0.7, 12), point(0.8, None), point(0.9, np.nan)
    found = Surface(ratios=(), steps=1, points=points)
    assert "1 of 4 unequal pairs, and most, by 10.00%, at Spar_x = 60" in in_words.finding(
        found, False
    )
    assert "by 20.00%, at Spar_x = 70" in in_words.finding(found, True)
    rows = csv.DictReader(in_words.as_csv(found).decode().splitlines())
    assert [row["valid"] for row in rows] == ["10", "9", "12", "", ""]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"search__surface": 0.5}, "2 to 12"),
        ({"search__surface": "0.5,0.9", "search__method": "sequential"}, "for the sweep"),
        ({"search__surface": "0.5,0.9", "model__scope": "chip"}, "--scope=chip"),
        ({"search__smaller_dense": True, "task": "imitation"}, "brds compress"),
        ({"search__smaller_dense": True, "search__sparsity": 0}, "above 0"),
    ],
)
def test_one_that_cannot_be_made_is_refused(fields, cause):
    with pytest.raises(brds.BrdsError, match=cause):
        tiny_config(**fields)


@pytest.mark.slow
def test_both_are_added_to_a_finished_run_and_change_nothing_else(brds, workdir, finished_run):
    given = flags({"search.smaller_dense": True, "search.surface": "0.9,0"})
    printed = brds("search", f"--workdir={workdir}", *given).assert_ok().out
    found, before = results(workdir), results(finished_run)
    assert all(found[key] == before[key] for key in before if key != "seconds")
    small = found["smaller_dense"]
    assert small["weights"] >= found["search"]["kept_weights"] and small["steps"] == 24
    assert small["valid"] == min(small["by_teaching"].values()) <= small["before_retraining"]
    assert small["by_teaching"]["logits"] != small["by_teaching"]["nothing"]
    with (workdir / "surface.csv").open() as table:
        rows = [{key: float(cell) for key, cell in row.items()} for row in csv.DictReader(table)]
    assert rows == found["surface"]["points"]
    assert [(row["spar_x"], row["spar_h"]) for row in rows] == [
        (0, 0),
        (0, 0.9),
        (0.9, 0),
        (0.9, 0.9),
    ]
    assert len({row[key] for row in rows for key in ("valid", "one_ratio_valid")}) == 6
    assert rows[0]["weights"] == found["search"]["dense_weights"]
    for text in (printed, (workdir / "report.html").read_text()):
        assert "Smaller dense" in text and "of 2 unequal pairs" in text
    brds("search", f"--workdir={workdir}").assert_ok()
    assert results(workdir) == found


@pytest.mark.slow
def test_a_task_with_no_logits_is_taught_by_the_teachers_h(brds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,), (command,) = blocks("tasks.md", "python"), blocks("tasks.md", "")
    Path("echo.py").write_text(code)
    short = {
        "train.steps": 60,
        "search.steps": 20,
        "search.recipe": "plain",
        "search.candidates": 1,
    }
    given = *shlex.split(command)[2:], *flags(short), "--config.search.smaller_dense"
    brds("train", *given).assert_ok()
    brds("search", *given).assert_ok()
    small = results(Path("runs/echo"))["smaller_dense"]
    assert small["input_size"] == 4 and small["by_teaching"]["h"] < small["before_retraining"]
