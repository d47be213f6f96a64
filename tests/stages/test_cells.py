"""The other cells through every stage."""

import json

import numpy as np
import pytest

import brds
from brds.hw.tools import simulators, verification
from tests.helpers import TINY, flags, results

QUICK = {
    "search.sparsity": 0.5,
    "search.steps": 20,
    "search.candidates": 2,
    "search.learning_rate": 0.003,
    "search.recovery.imitation_rate": 0.003,
    "hw.widths": (),
    "hw.calibration_size": 512,
    "hw.multipliers": 4,
    "hw.engines": 2,
}
X = np.random.default_rng(0).normal(size=(60, 9, 4)).astype("f4")


def relative_error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def emulated(bundle, x):
    accelerator = brds.hw.load(bundle)
    h = brds.hw.run(accelerator, accelerator.to_words(x.swapaxes(0, 1))).h
    return np.asarray(accelerator.to_floats(h)).swapaxes(0, 1)


def assert_the_rtl_agrees(bundle):
    if simulators.available():
        assert verification.verify(bundle).words


@pytest.mark.slow
def test_a_module_with_a_learnt_state_two_directions_and_a_projection(tmp_path):
    torch = pytest.importorskip("torch")

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rnn = torch.nn.LSTM(4, 8, batch_first=True, bidirectional=True, proj_size=4)
            self.first = torch.nn.ParameterList([torch.randn(2, 1, 4), torch.randn(2, 1, 8)])

        def forward(self, x):
            return self.rnn(x, tuple(part.repeat(1, len(x), 1) for part in self.first))[0]

    torch.manual_seed(0)
    done = brds.compress(model := Model(), X, tmp_path, overrides=QUICK)
    dense, copy = (one(torch.tensor(X)).detach().numpy() for one in (model, done.model))
    assert relative_error(emulated(done.bundle, X), copy) < 0.01
    assert done.results["output"]["test"] == pytest.approx(relative_error(copy, dense), rel=0.3)
    assert ((done.model.rnn.weight_hr_l0_reverse != 0).sum(1) <= 4).all()
    assert done.results["hardware"]["cost"]["max_steps"] == 16
    assert_the_rtl_agrees(done.bundle)


@pytest.mark.slow
def test_a_keras_model_with_a_backward_relu_gru_is_fine_tuned_through_the_emulator(tmp_path):
    import keras

    keras.utils.set_random_seed(0)
    gru = keras.layers.GRU(8, "relu", "hard_sigmoid", reset_after=False, go_backwards=True)
    model = keras.Sequential([keras.Input((9, 4)), gru, keras.layers.Dense(3)])
    model.save(path := tmp_path / "a.keras")
    overrides = QUICK | {"hw.finetune_steps": 3}
    done = brds.compress(path, X, tmp_path / "run", scope="model", overrides=overrides)
    copy = keras.saving.load_model(done.model)
    assert done.results["output"]["test"] == pytest.approx(
        relative_error(copy(X), model(X)), rel=0.4
    )
    assert relative_error(emulated(done.bundle, X)[:, -1], copy.layers[0](X)) < 0.05
    tuned = done.results["fixed_point"]["finetuned"]
    assert tuned["after"] != tuned["before"] == pytest.approx(tuned["after"], rel=0.2)
    assert_the_rtl_agrees(done.bundle)


@pytest.mark.slow
def test_run_trains_a_bidirectional_gru_and_sizes_it_for_a_rate(brds, tmp_path):
    rng = np.random.default_rng(0)
    texts = [
        rng.choice(["good", "bad", "the", "a"], rng.integers(3, 8)).tolist() for _ in range(400)
    ]
    rows = [f"{' '.join(words)},{int('good' in words)}" for words in texts]
    (tmp_path / "a.csv").write_text("\n".join(["text,label", *rows]))
    fields = {"task": "sentiment", "data.path": tmp_path / "a.csv", "data.unit": "word"}
    fields |= {"data.holdout": 0.1, "model.cell": "gru", "model.bidirectional": True}
    fields |= {"model.hidden_size": 6, "model.layers": 1, "search.sparsity": 0.5, "train.steps": 60}
    fields |= {"hw.device": "lfe5u-45f", "hw.steps_per_second": 400_000}
    brds("run", *TINY, *flags(fields), f"--workdir={tmp_path / 'run'}").assert_ok()
    found = results(tmp_path / "run")
    assert found["fixed_point"]["test"] > 0.9 and len(found["best"]["keep_x"]) == 2
    assert found["hardware"]["cost"]["steps_per_second"] >= 400_000
    assert "2 x 6 bidirectional GRU" in (tmp_path / "run/report.html").read_text()
    assert_the_rtl_agrees(tmp_path / "run/hw")


def test_a_language_model_cannot_be_bidirectional(brds, tmp_path):
    refused = brds("run", *TINY, "--config.model.bidirectional", f"--workdir={tmp_path}")
    refused.assert_refused("from its end")


def test_estimate_counts_a_cells_own_weights_and_buffers(brds):
    def estimate(**fields):
        shape = "--input_size=16", "--hidden_size=32", "--sparsity=0.5", "--json"
        return json.loads(brds("estimate", *shape, *flags(fields)).assert_ok().out)

    plain, gru = estimate(), estimate(**{"model.cell": "gru"})
    both = estimate(**{"model.bidirectional": True, "hw.max_steps": 100})
    assert 4 * gru["layers"][0]["weights"] == 3 * plain["layers"][0]["weights"]
    assert both["dsps"] == 2 * plain["dsps"] and both["cycles_per_step"] > plain["cycles_per_step"]
    assert both["layers"][1]["memories"]["h buffer"]["bits"] == 100 * 32 * 16
