"""Holding a tolerance on test data and beyond the samples, and refusing where nothing does."""

import numpy as np
import pytest
import safetensors.numpy

import brds as library
from brds.datasets.splits import hold_out
from brds.report.verdict import fault_of
from brds.results.records import to_plain
from brds.results.verdict import Check, Judgement
from brds.stages.hardware import behaviour
from brds.stages.hardware.holding import Limit
from brds.stages.hardware.measurements import Measurements, Standard
from brds.tasks.imitation import judging
from brds.tasks.imitation.own_metric import Case
from brds.training.checkpoints import Checkpoints
from tests.helpers import flags, results

QUICK = flags(
    {"search.candidates": 1, "search.steps": 0, "hw.widths": "", "hw.calibration_size": 2048}
)


@pytest.mark.parametrize(
    ("valid", "test", "holds"), [(0.028, 0.028, True), (0.028, 0.046, False), (0.001, 0.051, False)]
)
def test_test_data_corrects_for_luck_on_validation_data(tmp_path, valid, test, holds):
    """With two sequences in each split, an interval reaches 1.7 times the error."""
    journal = Checkpoints(tmp_path)
    for split, error in {"valid": valid, "test": test}.items():
        judged = Judgement(error=error, interval=(error / 1.7, error * 1.7), loss_bound=error * 1.7)
        journal.record({f"judged on {split}": to_plain(judged), "behaviour": {}})
    measured = Measurements(Standard(None, None, Limit(0.05, True), object()), None, journal)
    assert measured.miss() is None and (measured.miss(tested=True) is None) == holds


@pytest.mark.parametrize(("found", "said"), [(0.0102, "just over 1.0%"), (0.014, "1.4%")])
def test_a_narrow_miss_does_not_read_as_equal_to_its_limit(found, said):
    check = Check(name="quiet", found=found, limit=0.01)
    assert f"it is {said} from floating point" in fault_of(check)


def test_a_design_that_diverges_is_not_called_a_narrow_miss():
    assert "it is NaN from" in fault_of(Check(name="quiet", found=None, limit=None))


@pytest.mark.parametrize(("offset", "weight"), [(0, 1), (300, 30), (1e6, 200)])
def test_an_offset_cannot_hide_that_a_model_gives_a_constant(offset, weight):
    dense = offset + np.tile([-2.0, 2.0], 50)
    judged = judging.judge([Case(np.full(100, offset), dense, dense, None)], 1, True, None, None)
    assert judged.error_weight == pytest.approx(weight, rel=1e-3)
    assert offset > 300 or judged.loss_bound > 0.19


def test_a_swing_is_a_rise_and_a_fall():
    steps = np.arange(400)[:, None]
    assert behaviour.swing(np.exp(-steps / 50)) == behaviour.swing(steps * 0.1) == 0
    assert behaviour.swing(3 + np.sin(steps * np.pi / 20)) == pytest.approx(2)


def resonator(folder):
    """Two units that ring for hundreds of steps, read through a high gain, like an amplifier."""
    turn = 0.997 * np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
    w_x, w_h = np.zeros((4, 2, 1)), np.zeros((4, 2, 2))
    w_x[2, 0], w_h[2] = 0.002, (turn - 0.5 * np.eye(2)) * 4
    tensors = {
        "rec.weight_ih_l0": w_x.reshape(8, 1),
        "rec.weight_hh_l0": w_h.reshape(8, 2),
        "rec.bias_ih_l0": np.zeros(8),
        "rec.bias_hh_l0": np.zeros(8),
        "lin.weight": np.array([[100.0, 0]]),
    }
    path = folder / "m.safetensors"
    safetensors.numpy.save_file({k: np.float32(v) for k, v in tensors.items()}, path)
    x = np.random.default_rng(0).normal(size=(12, 1024, 1)).cumsum(1)
    np.save(folder / "x.npy", np.float32(x[:, 8:] - x[:, :-8]) / 3)
    return "compress", path, folder / "x.npy", "--head=lin", f"--workdir={folder / 'w'}", *QUICK


def swing_in_silence(workdir, signal):
    """By the public emulator alone, as a share of h's RMS during the signal."""
    accelerator = library.hw.load(workdir / "hw")
    x = np.concatenate([signal, np.zeros((8000, 1))])[:, None]
    h = np.asarray(library.hw.run(accelerator, accelerator.to_words(x)).h)[:, 0, 0]
    return np.ptp(h[-4000:]) / h[: len(signal)].std()


@pytest.mark.slow
def test_words_are_widened_until_a_limit_cycle_is_gone(brds, tmp_path):
    assert "Warning" not in brds(*resonator(tmp_path), "--tolerance=0.2").assert_ok().out
    signal, found = np.load(tmp_path / "x.npy")[0], results(tmp_path / "w")
    assert swing_in_silence(tmp_path / "w", signal) < 0.02
    checks = {check["name"] for check in found["verdict"]["checks"]}
    assert checks == {"quiet", "loud", "ringing", "silence", "long"}

    narrow = 14  # Its error on the samples is within the tolerance.
    assert found["fixed_point"]["cell_bits"] > 16
    printed = brds("run", f"--workdir={tmp_path / 'w'}", f"--bits={narrow}").assert_ok().out
    assert library.hw.load(tmp_path / "w/hw").bits == narrow
    assert "in silence it keeps swinging" in printed and "NOT met" in printed
    assert swing_in_silence(tmp_path / "w", signal) > 0.02


@pytest.mark.slow
def test_where_nothing_holds_the_run_fails_and_keeps_its_work(brds, tmp_path):
    command, workdir = (*resonator(tmp_path), "--tolerance=0.02", "--bits=6"), tmp_path / "w"
    for _ in range(2):
        refused = brds(*command)
        line = refused.err.splitlines()[-1]
        assert refused.status == 1 and "no design holds the tolerance of 2.0%" in line
        assert f"{results(workdir)['fixed_point']['loss']:.1%}" in line
        assert (workdir / "report.html").exists() and not (workdir / "hw").exists()
    brds(*line.partition("as it is with brds ")[2].split()).assert_ok()
    assert library.hw.load(workdir / "hw").bits == 6


@pytest.mark.slow
def test_a_design_that_misses_only_on_test_data_is_stepped_back_from(brds, tmp_path):
    """Inputs that only the test samples use are neglected, and nothing else shows the harm."""
    rng = np.random.default_rng(0)
    w_x = rng.normal(size=(16, 32)) * np.repeat([0.5, 0.2], [6, 26])
    tensors = {"weight_ih_l0": np.float32(w_x), "weight_hh_l0": np.zeros((16, 4), np.float32)}
    safetensors.numpy.save_file(tensors, tmp_path / "m.safetensors")
    x = np.float32(rng.normal(size=(20, 100, 32)))
    tested = hold_out(list(range(20)), ("valid", "test"), 0.1)["test"]
    x[np.setdiff1d(range(20), tested), :, 6:] *= 0.001
    np.save(tmp_path / "x.npy", x)
    files = tmp_path / "m.safetensors", tmp_path / "x.npy", f"--workdir={tmp_path / 'w'}"
    printed = brds("compress", *files, *QUICK).assert_ok().out
    found = results(tmp_path / "w")
    rejected = [one for one in found["frontier"] if "test data" in (one["missed"] or "")]
    assert rejected and all(one["bytes"] < found["size"]["bytes"] for one in rejected)
    assert found["fixed_point"]["test"] <= 0.05 == found["search"]["tolerance"]
    assert "The test data helped to choose this design" in printed
