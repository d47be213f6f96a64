"""What a release wrote must open, whole, in every later one. Never regenerate the fixtures."""

import json
import shutil

import jax
import numpy as np
import pytest

from brds import hw
from brds.hw.tools import simulators
from tests.helpers import FIXTURES, results
from tests.hw.reference import Reference


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(FIXTURES / "format_1.tar.gz", tmp_path, filter="data")
    return tmp_path / "format_1"


def test_a_bundle_of_format_1_gives_its_golden_words(old):
    reference = Reference(old / "hw")
    (layer,) = reference.manifest["layers"]
    x, h = (np.ravel(reference.memory(layer, name)) for name in "xh")
    found = hw.run(hw.load(old / "hw"), x.reshape(-1, 1, layer["input_size"])).h
    np.testing.assert_array_equal(np.ravel(found), h)


@pytest.mark.skipif(not simulators.available(), reason="no simulator; see docs/rtl.md")
@pytest.mark.slow
def test_a_bundle_of_format_1_verifies_with_its_own_rtl_and_with_todays(brds, old):
    brds("verify", f"--workdir={old}").assert_ok()
    (old / "text.txt").unlink()
    brds("export", f"--workdir={old}").assert_ok()
    assert (old / "hw/rtl/brds_core.sv").exists()
    brds("verify", f"--workdir={old}").assert_ok()


def test_the_advice_of_format_1_is_worked_out_again(brds, old):
    brds("report", f"--workdir={old}").assert_ok()
    assert "of 274,080 LUTs" in (old / "report.html").read_text()


@pytest.mark.slow
def test_a_workdir_of_format_1_reports_emulates_and_lends_its_dense_model(brds, old, tmp_path):
    before, data = results(old), f"--config.data.path={old / 'text.txt'}"
    brds("report", f"--workdir={old}").assert_ok()
    brds("run", f"--workdir={old}", data, "--config.hw.bits=14").assert_ok()
    assert results(old)["fixed_point"]["test"] == pytest.approx(before["best"]["test"], rel=0.01)
    start = "search", f"--dense_from={old}", f"--workdir={tmp_path / 'new'}"
    brds(*start, data, "--config.search.sparsity=0").assert_ok()
    assert results(tmp_path / "new")["best"]["test"] == pytest.approx(
        before["dense"]["test"], rel=1e-4
    )


def nearly(value):
    """Another machine rounds floats in its own way."""
    return pytest.approx(value, rel=1e-4) if isinstance(value, float) else value


@pytest.mark.parametrize("flags", ["as first given", "none"])
def test_a_search_of_format_1_that_was_killed_ends_as_it_would_have(brds, tmp_path, flags):
    """Its command.txt has the flags, and unbroken.json the results of the release left alone."""
    shutil.unpack_archive(FIXTURES / "format_1_killed.tar.gz", tmp_path, filter="data")
    old = tmp_path / "format_1_killed"
    assert "best" not in results(old)
    given = (old / "command.txt").read_text().split() if flags == "as first given" else []
    finished = brds("search", *given, f"--workdir={old}", f"--config.data.path={old / 'text.txt'}")
    assert "Searching               0%" not in finished.assert_ok().err
    found, wanted = results(old), json.loads((old / "unbroken.json").read_text())
    for key in ("uniform", "best", "candidates", "dense_control", "search"):
        assert found[key] == jax.tree.map(nearly, wanted[key])
