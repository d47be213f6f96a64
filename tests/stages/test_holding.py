"""Holding a tolerance on test data and beyond the samples, and refusing where nothing does."""

import numpy as np
import pytest
import safetensors.numpy
from brds.stages.hardware.holding import Candidates

import brds as library
from brds.configs.schema import Hardware
from brds.datasets.splits import hold_out
from brds.results.run import Dense
from brds.stages.hardware import behaviour
from brds.tasks.protocol import Metric
from brds.training.checkpoints import Checkpoints
from tests.helpers import flags, results

QUICK = flags(
    {"search.candidates": 1, "search.steps": 0, "hw.widths": "", "hw.calibration_size": 2048}
)


class Scores:
    """An evaluator whose score is 100 plus so much at each width. Its runners are widths."""

    class task:
        metric = Metric("perplexity", higher_is_better=False)

    def __init__(self, **excess):
        self.excess, self.tested = excess, []

    def score(self, model, split, bits):
        self.tested += [bits] * (split == "test")
        return 100 + (self.excess[split](bits) if bits else 0)


def narrowest(scores, folder, **hw):
    dense = Dense(valid=100, test=100, steps=0, history=())
    candidates = Candidates(scores, None, dense, 0.05, Checkpoints(folder), lambda bits: bits)
    choice = candidates.narrowest(Hardware(**hw))
    return *choice, candidates.miss(choice.bits, tested=True)


def holding_from(least):
    return lambda bits: 1 if bits >= least else 9


def test_test_data_only_confirms_a_design_that_holds_on_it(tmp_path):
    scores = Scores(valid=holding_from(9), test=holding_from(7))
    assert narrowest(scores, tmp_path) == (9, 0, None) and scores.tested == [9]


@pytest.mark.parametrize(("least", "rule"), [(12, "at_most"), (19, "any")])
def test_words_widen_until_test_data_agrees(tmp_path, least, rule):
    scores = Scores(valid=holding_from(9), test=holding_from(least))
    assert narrowest(scores, tmp_path, bits_rule=rule) == (least, least - 9, None)


@pytest.mark.parametrize(("rule", "bits"), [("any", 21), ("at_most", 16), ("exactly", 16)])
def test_only_words_that_the_user_left_open_pass_the_usual_width(tmp_path, rule, bits):
    scores = Scores(valid=holding_from(21), test=holding_from(21))
    found, _, missed = narrowest(scores, tmp_path, bits_rule=rule)
    assert found == bits and (missed is None) == (rule == "any")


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
    assert found["fixed_point"]["bits"] > 16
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
def test_a_sparsity_that_misses_only_on_test_data_is_stepped_back_from(brds, tmp_path):
    """An input that only the test samples use is pruned, and nothing else shows the harm."""
    rng = np.random.default_rng(0)
    w_x = rng.normal(size=(16, 8)) * [1, 1, 1, 1, 1, 1, 0.5, 0.5]
    tensors = {"weight_ih_l0": np.float32(w_x), "weight_hh_l0": np.zeros((16, 4), np.float32)}
    safetensors.numpy.save_file(tensors, tmp_path / "m.safetensors")
    x = np.float32(rng.normal(size=(20, 100, 8)))
    tested = hold_out(list(range(20)), ("valid", "test"), 0.1)["test"]
    x[np.setdiff1d(range(20), tested), :, 6:] *= 0.001
    np.save(tmp_path / "x.npy", x)
    files = tmp_path / "m.safetensors", tmp_path / "x.npy", f"--workdir={tmp_path / 'w'}"
    printed = brds("compress", *files, *QUICK).assert_ok().out
    found = results(tmp_path / "w")
    rejected = [one for one in found["search"]["tried"] if one.get("rejected_on_test")]
    assert rejected and all(one["sparsity"] > found["sparsity"] for one in rejected)
    assert found["fixed_point"]["test"] <= 0.05 == found["search"]["tolerance"]
    assert "The test data helped to choose this design" in printed
