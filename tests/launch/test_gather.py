"""A grid's table, a run's summary and its report give the figures that were reached."""

import json

import pytest

from brds.launch import gather, plan, seeds
from tests.helpers import results
from tests.launch.test_launch import planned


@pytest.fixture
def row(monkeypatch):
    monkeypatch.setattr(plan.Job, "is_finished", lambda job: True)

    def of(workdir):
        _, job = planned(workdir.parent, "seed=0")
        return gather.row_of(job._replace(workdir=workdir))

    return of


def test_pruned_scores_are_set_beside_the_dense_control(brds, workdir, row):
    found = results(workdir)
    found["dense"]["valid"] = found["best"]["valid"] = 18.0
    found["dense_control"] = {"valid": 15.0, "test": 16.0, "steps": 9}
    (workdir / "results.json").write_text(json.dumps(found))
    figures = row(workdir)
    assert (figures["dense_control_valid"], figures["dense_control_test"]) == (15, 16)
    assert seeds.table_of([seeds.Setting("", {}, [figures])])[1].split()[-2:] == [
        "+0.00%",
        "+20.00%",
    ]
    printed = brds("report", f"--workdir={workdir}").assert_ok().out
    (best,) = (line for line in printed.splitlines() if "Pruned, best pair" in line)
    assert best.split()[-2:] == ["+0.00%", "+20.00%"]
    assert "<td>+20.00%</td>" in (workdir / "report.html").read_text()


def test_seeds_give_a_mean_and_a_spread_and_hide_no_divergence(finished_run, row, tmp_path):
    jobs = planned(tmp_path, "hw.bits=8,16", "seed=0,1,2")[3:]
    bases = {"dense_control_valid": 10.0, "smaller_dense_valid": 20.0}
    scores = [10.0, 11.0, 15.0, 10.0, None, 10.0]
    rows = [row(finished_run) | bases | {"best_valid": score} for score in scores]
    whole, diverged = settings = seeds.settings_of(jobs, rows)
    header, first, second, _ = seeds.table_of(settings)
    assert "dense, retrained" in header and "smaller dense" in header
    assert first.split()[:2] == ["hw.bits=8", "3"] and "12.000 ± 2.6" in first
    assert first.split()[-6:] == ["+20.00%", "±", "26.46", "-40.00%", "±", "13.23"]
    assert "1 diverged" in second and "%" not in second.partition("diverged")[2]
    assert seeds.summary_row(whole)["best_valid_std"] == pytest.approx(7**0.5)
    assert seeds.summary_row(diverged)["best_valid_mean"] is None


@pytest.mark.slow
@pytest.mark.parametrize(("keep_x", "is_uniform"), [("2,3", False), ("6,9", True)])
def test_given_counts_are_the_uniform_pair_only_if_they_are_uniform(
    brds, finished_run, tmp_path, row, keep_x, is_uniform
):
    counts = f"--config.search.keep_x={keep_x}", "--config.search.keep_h=9,9"
    where = f"--workdir={tmp_path / 'w'}"
    brds(
        "search", f"--dense_from={finished_run}", where, *counts, "--config.search.steps=0"
    ).assert_ok()
    found = results(tmp_path / "w")
    assert found["uniform"] == (found["best"] if is_uniform else None)
    assert row(tmp_path / "w")["uniform_valid"] == (found["best"]["valid"] if is_uniform else None)
    brds("report", where).assert_ok()
    assert ("best, uniform" in (tmp_path / "w/report.html").read_text()) == is_uniform


@pytest.mark.slow
def test_the_headline_has_the_sparsity_that_whole_counts_reach(brds, finished_run, tmp_path, row):
    flags = "--config.search.sparsity=0.875", "--config.search.candidates=1"
    where = f"--workdir={tmp_path / 'w'}"
    brds(
        "search", f"--dense_from={finished_run}", where, *flags, "--config.search.steps=0"
    ).assert_ok()
    # A row keeps 2 of 12 weights, or 3 of 18.
    headline = "Best at 83.3% sparsity: Spar_x = 83.3%, Spar_h = 83.3%"
    assert headline in brds("report", where).assert_ok().out
    assert headline in (tmp_path / "w/report.html").read_text()
    assert row(tmp_path / "w")["best_spar_x"] == pytest.approx(10 / 12)
