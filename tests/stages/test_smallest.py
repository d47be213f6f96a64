"""The smallest design for a tolerance, through every stage, on a small whole ONNX model."""

import html
import re
import shlex
import shutil

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper

import brds as library
from brds import cli
from brds.stages import retraining
from brds.stages.smallest.trials import Trials
from tests.helpers import SEQUENTIAL, flags, results
from tests.hw.test_rtl import needs_simulator

pytestmark = pytest.mark.slow

INPUTS, UNITS = 48, 16
QUICK = flags({"search.steps": 20, "search.calibration_size": 4096, "hw.calibration_size": 512})
RNG = np.random.default_rng(0)
# Only four things move the inputs, so W_x can be pruned far.
X = np.float32(RNG.normal(size=(80, 30, 4)) @ RNG.normal(size=(4, INPUTS)) / 2)
GIVEN, UNSEEN = X[:60], X[60:]


def write_model(path):
    shapes = {"W": (1, 4 * UNITS, INPUTS), "R": (1, 4 * UNITS, UNITS), "B": (1, 8 * UNITS)}
    stored = {name: np.float32(RNG.normal(0, 0.2, shape)) for name, shape in shapes.items()}
    stored |= {"out": np.float32(RNG.normal(size=(UNITS, 3))), "one": np.array([1])}
    nodes = [
        helper.make_node("Transpose", ["x"], ["steps"], perm=[1, 0, 2]),
        helper.make_node("LSTM", ["steps", *"WRB"], ["all"], hidden_size=UNITS),
        helper.make_node("Squeeze", ["all", "one"], ["h"]),
        helper.make_node("Transpose", ["h"], ["rows"], perm=[1, 0, 2]),
        helper.make_node("MatMul", ["rows", "out"], ["y"]),
    ]
    x, y = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", "time", width])
        for name, width in (("x", INPUTS), ("y", 3))
    )
    tensors = [numpy_helper.from_array(value, name) for name, value in stored.items()]
    graph = helper.make_graph(nodes, "g", [x], [y], tensors)
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path
    )


def command(folder, workdir):
    files = folder / "m.onnx", folder / "x.npy"
    return "compress", *files, "--scope=model", f"--workdir={workdir}", *QUICK


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Has the model, its inputs, and `w`, where it was compressed with no goal."""
    folder = tmp_path_factory.mktemp("smallest")
    write_model(folder / "m.onnx")
    np.save(folder / "x.npy", GIVEN)
    cli.main(list(map(str, command(folder, folder / "w"))))
    return folder


@pytest.fixture
def again(brds, folder, tmp_path):
    """Runs from what `w` has tried, in a new workdir, and returns the results."""

    def run(*options):
        start = f"--dense_from={folder / 'w'}", f"--workdir={tmp_path / 'new'}"
        return brds("run", *start, *options)

    return run


def chosen(found):
    (point,) = (point for point in found["frontier"] if point.get("chosen"))
    return point


def error_on_unseen_inputs(path, original):
    ours, dense = (
        onnxruntime.InferenceSession(one).run(None, {"x": UNSEEN})[0] for one in (path, original)
    )
    return np.linalg.norm(ours - dense) / np.linalg.norm(dense)


@needs_simulator
def test_the_default_is_the_smallest_that_held_and_it_goes_to_the_rtl(brds, folder):
    workdir = folder / "w"
    found = results(workdir)
    best, size = chosen(found), found["size"]
    holding = [point for point in found["frontier"] if not point["missed"]]
    assert best["bytes"] == size["bytes"] == min(point["bytes"] for point in holding)
    assert best["cycles"] == found["hardware"]["cost"]["cycles_per_step"]
    assert best["loss"] == found["fixed_point"]["loss"] <= 0.05 and best["sparsity"] > 0.4
    (design,) = library.hw.load(workdir / "hw").designs
    assert [side.weight_bits for side in design.sides] == best["weight_bits_x"] + best[
        "weight_bits_h"
    ]
    brds("verify", f"--workdir={workdir}").assert_ok()

    printed = brds("report", f"--workdir={workdir}").assert_ok().out
    opening = (
        f"Verdict: {size['bytes'] / 1e3:.1f} kB, {size['float_bytes'] / size['bytes']:.1f} times"
    )
    assert opening in printed and "Cycles against loss" in (workdir / "report.html").read_text()

    copy = found["compact"]
    error = error_on_unseen_inputs(workdir / copy["file"], folder / "m.onnx")
    assert error == pytest.approx(copy["error"], rel=0.3) and 0.01 < error <= 0.05
    assert (workdir / copy["file"]).stat().st_size == copy["bytes"] < copy["original_bytes"] / 2


def test_the_reports_command_builds_another_design_with_no_retraining(
    brds, folder, tmp_path, monkeypatch
):
    shutil.copytree(folder / "w", tmp_path / "WORKDIR")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(retraining, "retrain")
    commands = re.findall(r"^brds (run .*)</pre>", (folder / "w/report.html").read_text(), re.M)
    points = results(folder / "w")["frontier"]
    number = next(n for n, point in enumerate(points) if not point.get("chosen"))
    brds(*shlex.split(html.unescape(commands[number]))).assert_ok()
    built = results(tmp_path / f"WORKDIR_{number + 1}")
    assert built["size"]["bytes"] == points[number]["bytes"]
    assert built["fixed_point"]["loss"] == pytest.approx(points[number]["loss"], rel=0.1)


def test_another_tolerance_in_the_same_workdir_and_back_again(brds, folder, tmp_path, monkeypatch):
    workdir = shutil.copytree(folder / "w", tmp_path / "w")
    first = results(workdir)
    brds("emulate", f"--workdir={workdir}", "--config.search.tolerance=0.01").assert_refused("run")
    brds(*command(folder, workdir), "--tolerance=0.01").assert_ok()
    second = results(workdir)
    assert (
        second["fixed_point"]["loss"] <= 0.01 and second["size"]["bytes"] > first["size"]["bytes"]
    )
    assert len(second["frontier"]) > len(first["frontier"])
    assert error_on_unseen_inputs(workdir / "compact_m.onnx", folder / "m.onnx") <= 0.012

    tried, retrain = set((workdir / "checkpoints/tried").iterdir()), retraining.retrain

    def only_new_models(run, dense, search, checkpoints):
        assert checkpoints.root.parent not in tried
        return retrain(run, dense, search, checkpoints)

    monkeypatch.setattr(retraining, "retrain", only_new_models)
    brds("run", f"--workdir={workdir}", "--tolerance=0.05").assert_ok()
    assert results(workdir)["size"]["bytes"] <= first["size"]["bytes"]


def test_cut_off_at_every_step_it_ends_the_same(brds, folder, tmp_path, monkeypatch):
    advance = Trials.advance

    def then_stop(*arguments):
        advance(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Trials, "advance", then_stop)
    stops = 0
    while brds(*command(folder, tmp_path)).status:
        assert (stops := stops + 1) < 30
    assert stops > 1 and results(tmp_path)["frontier"] == results(folder / "w")["frontier"]


@pytest.mark.parametrize(
    ("flag", "value"), [("sparsity", 0.5), ("weight_bits", 7), ("activation_bits", 10)]
)
def test_a_size_beside_the_tolerance_is_kept(again, tmp_path, flag, value):
    again("--tolerance=0.05", f"--{flag}={value}").assert_ok()
    found = results(tmp_path / "new")
    assert {point[flag] for point in found["frontier"]} == {value}
    assert chosen(found)["loss"] <= 0.05


def test_the_fewest_cycles(again, tmp_path):
    lanes = flags({"hw.multipliers": 4, "hw.engines": 1})
    again("--minimise=cycles", *lanes).assert_ok()
    found = results(tmp_path / "new")
    holding = [point for point in found["frontier"] if point["emulated"] and not point["missed"]]
    cycles = found["hardware"]["cost"]["cycles_per_step"]
    assert cycles == min(point["cycles"] for point in holding) < found["search"]["dense_cycles"] / 2


def test_a_device_and_a_rate_are_constraints(again, brds, tmp_path):
    again("--device=lfe5u-25f").assert_ok()
    assert results(tmp_path / "new")["hardware"]["cost"]["fits"]
    brds("run", f"--workdir={tmp_path / 'new'}", "--steps_per_second=500000").assert_ok()
    found = results(tmp_path / "new")
    assert (
        found["hardware"]["cost"]["steps_per_second"] >= 5e5 and found["hardware"]["cost"]["fits"]
    )
    assert chosen(found)["bytes"] == found["size"]["bytes"]
    refused = brds(
        "run", f"--workdir={tmp_path / 'new'}", "--config.hw.luts=100", "--steps_per_second=none"
    )
    assert refused.status == 1 and "no design that fits" in refused.err.splitlines()[-1]
    assert not (tmp_path / "new/hw").exists() and not (tmp_path / "new/compact_m.onnx").exists()


@pytest.mark.parametrize(
    "options",
    [["--bits=12"], SEQUENTIAL, ["--config.search.pattern=unstructured"]],
    ids=["paper", "walk", "pattern"],
)
def test_a_task_under_the_papers_words_its_walk_or_another_pattern(
    brds, finished_run, tmp_path, options
):
    start = "run", f"--dense_from={finished_run}", f"--workdir={tmp_path}", "--tolerance=0.03"
    brds(*start, "--config.search.steps=4", *options).assert_ok()
    found = results(tmp_path)
    assert found["sparsity"] > 0 and found["best"]["valid"] <= 1.03 * found["dense"]["valid"]
    if "hardware" in found:
        assert found["fixed_point"]["valid"] <= 1.03 * found["dense"]["valid"]
        assert library.hw.load(tmp_path / "hw").datapath.is_exact == (options == SEQUENTIAL)
