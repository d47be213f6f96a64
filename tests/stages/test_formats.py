"""What a release wrote must open, whole, in every later one. Never regenerate the fixtures."""

import json
import shutil

import numpy as np
import pytest

from brds import BrdsError, hw
from brds.hw.tools import simulators
from brds.stages.hardware.size import size_of
from brds.stages.workdir import Workdir
from tests.helpers import FIXTURES, TINY, results
from tests.hw.reference import Reference


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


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


def test_results_of_every_format_get_the_size_of_their_memory_images(old, format_2):
    for workdir in (old, format_2 / "cell", format_2 / "head"):
        size, wanted = Workdir(workdir).results().size, size_of(hw.load(workdir / "hw"), 0)
        # A head is opened as a program, which the release's memories did not have.
        assert size.bytes == pytest.approx(wanted.bytes, abs=100 * (workdir.name == "head"))
        assert size.address_bytes == wanted.address_bytes
        of_the_heads_biases = 4 * 2 * (workdir.name == "head")  # They were not recorded.
        assert size.float_bytes == wanted.float_bytes - of_the_heads_biases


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


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["as first given", "none"])
def test_a_search_of_format_1_that_was_killed_starts_again(brds, tmp_path, flags):
    """Its command.txt has the flags, and unbroken.json the results of the release left alone."""
    shutil.unpack_archive(FIXTURES / "format_1_killed.tar.gz", tmp_path, filter="data")
    old = tmp_path / "format_1_killed"
    before = contents(old / "checkpoints/search")
    given = (old / "command.txt").read_text().split() if flags == "as first given" else []
    finished = brds("search", *given, f"--workdir={old}", f"--config.data.path={old / 'text.txt'}")
    assert "starts again from the dense model" in finished.assert_ok().err
    assert contents(old / "format_1/search") == before
    found, wanted = results(old), json.loads((old / "unbroken.json").read_text())
    assert found["dense"] == wanted["dense"] and "recovery" not in found["search"]
    assert found["best"]["valid"] == pytest.approx(wanted["best"]["valid"], rel=1e-3)


@pytest.fixture
def format_2(tmp_path):
    """A GRU's inputs, two workdirs, and the outputs that the release's emulator gave for each.

    `cell` has a bundle of format 2, and `head` one of format 3, with a synthesis report.
    """
    shutil.unpack_archive(FIXTURES / "format_2.tar.xz", tmp_path, filter="data")
    return tmp_path / "format_2"


@pytest.mark.parametrize("name", ["cell", "head"])
def test_bundles_of_formats_2_and_3_give_the_releases_outputs(brds, format_2, name):
    workdir, outputs = format_2 / name, format_2 / "y.npy"
    before, wanted = contents(workdir), np.load(format_2 / f"{name}_outputs.npy")
    emulate = "emulate", f"--workdir={workdir}", f"--inputs={format_2 / 'x.npy'}"
    brds(*emulate, f"--outputs={outputs}").assert_ok()
    np.testing.assert_array_equal(np.load(outputs), wanted)
    assert contents(workdir) == before

    brds("export", f"--workdir={workdir}").assert_ok()
    brds(*emulate, f"--outputs={outputs}").assert_ok()
    np.testing.assert_array_equal(np.load(outputs), wanted)


@pytest.mark.skipif(not simulators.available(), reason="no simulator; see docs/rtl.md")
@pytest.mark.slow
def test_a_head_of_format_3_runs_in_its_own_rtl_and_in_todays(brds, format_2):
    workdir = f"--workdir={format_2 / 'head'}"
    brds("verify", workdir).assert_ok()
    brds("board", workdir, "--simulate", "--load").assert_ok()
    like = f"--config.hw.like={format_2 / 'head/hw'}", f"--workdir={format_2 / 'new'}"
    brds("run", *TINY, *like, "--config.model.layers=1").assert_refused("leave out config.hw.like")
    brds("export", workdir).assert_ok()
    assert not list(format_2.glob("head/hw/head/stage*"))
    brds("verify", workdir).assert_ok()


def test_a_head_of_format_3_needs_its_golden_outputs_whole(format_2):
    (format_2 / "head/hw/head/y.mem").write_text("")
    with pytest.raises(BrdsError, match=r"y\.mem.*cut off"):
        hw.load(format_2 / "head/hw")


def test_a_synthesis_report_of_format_1_is_in_the_report(brds, format_2):
    synthesis = json.loads((format_2 / "head/synth/report.json").read_text())
    (format_2 / "head/report.html").unlink()
    brds("report", f"--workdir={format_2 / 'head'}").assert_ok()
    assert f"{synthesis['luts']:,}" in (format_2 / "head/report.html").read_text()


@pytest.mark.slow
def test_a_workdir_of_format_2_goes_on_and_its_old_files_are_kept(brds, format_2):
    workdir, files = format_2 / "head", (format_2 / "model.safetensors", format_2 / "x.npy")
    before, score = contents(workdir), results(workdir)["best"]["test"]
    paths = f"--config.model.path={files[0]}", f"--config.data.path={files[1]}"
    brds("run", f"--workdir={workdir}", *paths, "--bits=16").assert_ok()
    assert hw.load(workdir / "hw").bits == 16
    assert results(workdir)["fixed_point"]["test"] == pytest.approx(score, rel=0.02)
    kept = contents(workdir / "format_2")
    assert {"config.json", "results.json", "hw/manifest.json", "synth/report.json"} <= kept.keys()
    assert kept.items() <= before.items()


@pytest.mark.slow
def test_a_tolerance_of_format_2_stays_on_the_papers_datapath(brds, format_2):
    workdir, files = format_2 / "head", (format_2 / "model.safetensors", format_2 / "x.npy")
    tried = [{"sparsity": 0.5, "valid": 0.2, "loss": 0.3}]
    for name, more in (("config.json", {}), ("results.json", {"tried": tried})):
        stored = json.loads((workdir / name).read_text())
        stored["search"] |= {"tolerance": 0.9, **more}
        (workdir / name).write_text(json.dumps(stored))
    before = contents(workdir / "hw/layer0"), (workdir / "pruned.safetensors").read_bytes()
    brds("export", f"--workdir={workdir}").assert_ok()  # It needs no data, as nothing has changed.
    assert "Within the tolerated" in brds("report", f"--workdir={workdir}").assert_ok().out
    assert contents(workdir / "hw/layer0") == before[0]

    paths = f"--config.model.path={files[0]}", f"--config.data.path={files[1]}"
    brds("run", f"--workdir={workdir}", *paths, "--config.hw.segments=16").assert_ok()
    assert not hw.load(workdir / "hw").datapath.is_exact
    assert (workdir / "pruned.safetensors").read_bytes() == before[1]
