"""A series through every stage, and its bundle on a file in the user's own units."""

import json
import re
import shlex

import numpy as np
import pytest

from brds.configs import loading
from brds.stages.assembly import load_task
from tests.helpers import ROOT, flags, results

PAGE = (ROOT / "docs/series.md").read_text(encoding="utf-8")
SMALL = {"model.hidden_size": 16, "train.steps": 300, "train.evaluations": 3, "search.steps": 20}
SMALL |= {"search.candidates": 1, "search.sparsity": 0.5, "search.recipe": "plain", "hw.widths": ""}


def write(path, steps=1500):
    """A load with a trend and a period, and a state that only some steps of vibration can tell."""
    rng, hours = np.random.default_rng(0), np.arange(steps)
    load = 5000 + 2 * hours + 300 * np.sin(hours / 3) + rng.normal(0, 10, steps)
    is_worn = hours // 50 % 3 == 0
    columns = {
        "time": np.datetime64("2024-01-01T00:00") + hours.astype("timedelta64[h]"),
        "load": load.round(1),
        "vibration": np.sin(hours * np.where(is_worn, 2.5, 0.4)).round(3),
        "state": np.where(is_worn, "worn", "sound"),
    }
    rows = [list(columns), *list(zip(*columns.values(), strict=True))[::-1]]  # Newest first.
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    return columns


def task_of(path, **fields):
    given = {"data.path": str(path), "data.target": "load"} | fields
    return load_task(loading.resolve(loading.read("series") | given))


@pytest.mark.parametrize("steps", [70, 15_000])
def test_each_held_out_answer_counts_once_and_training_sees_none(tmp_path, steps):
    write(tmp_path / "a.csv", steps)
    task = task_of(tmp_path / "a.csv")
    series = task._series
    for split in ("valid", "test"):
        counted = [b.targets[0][b.targets[1]] for b in task.eval_batches(split)]
        wanted = series.y[series.splits[split]].astype("f4")
        np.testing.assert_array_equal(np.sort(np.concatenate(counted)), np.sort(wanted))
    series.x[series.splits["valid"].start :] = series.y[series.splits["valid"].start :] = np.nan
    batches = list(map(task.train_batch, range(40)))
    assert all(np.isfinite(b.inputs).all() and np.isfinite(b.targets[0]).all() for b in batches)
    assert batches[1].continues and not batches[task.steps_per_epoch].continues


def test_nothing_may_read_a_series_from_its_end(brds, tmp_path):
    write(tmp_path / "a.csv", 100)
    given = f"--config.data.path={tmp_path / 'a.csv'}", "--config.model.bidirectional"
    brds("data", "--config=series", *given).assert_refused("future")


@pytest.mark.slow
@pytest.mark.parametrize("target", ["load", "state"])
def test_the_manuals_run_beats_the_baseline_and_its_bundle_repeats_the_score(
    brds, tmp_path, monkeypatch, target
):
    monkeypatch.chdir(tmp_path)
    columns = write(tmp_path / "plant.csv")
    run, emulate = re.findall(r"^brds ((?:run|emulate) .*plant.csv.*)", PAGE, re.MULTILINE)[:2]
    printed = brds(*shlex.split(run.replace("=load", f"={target}")), *flags(SMALL)).assert_ok().out
    found = results(tmp_path / "runs/plant")
    naive, score = found["data"]["naive"]["test"], found["fixed_point"]["test"]
    assert (
        f"{naive:.5g}" in printed
        and f"{naive:.5g}" in (tmp_path / "runs/plant/report.html").read_text()
    )
    brds(*shlex.split(emulate)).assert_ok()
    answers = np.loadtxt("answers.csv")[::-1]
    if target == "state":
        classes = np.array(
            json.loads((tmp_path / "runs/plant/hw/series.json").read_text())["classes"]
        )
        right = classes[answers.astype(int)] == columns["state"]
        assert right[-225:].mean() == pytest.approx(score, abs=0.005) and score > 0.9 > naive
        return
    errors = answers[-226:-1] - columns["load"][-225:]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(score, rel=0.01) and score < naive / 3
    defined = {"table": columns}
    exec(*re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), defined)
    np.testing.assert_allclose(defined["forecasts"], answers, rtol=1e-9)
