"""Compressing for a model's outputs, and what is said of them."""

import shlex

import keras
import numpy as np
import pytest
import safetensors.numpy
from flax import nnx

import brds as library
from brds.interop.torch import state_dicts
from tests.helpers import flags, results
from tests.interop.importing import outputs

QUICK = {"search.candidates": 1, "search.steps": 40, "hw.widths": "", "hw.calibration_size": 512}
QUICK |= {"search.learning_rate": 0.01}
RNG = np.random.default_rng(0)
GIVEN, OTHERS = RNG.normal(size=(2, 200, 12, 5)).astype(np.float32)
METRIC = """
def accuracy(outputs, labels):
    return (outputs.argmax(-1) == labels).mean()
"""


def error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def by_hand(path, x):
    """The model of `weights`, as (batch, time, 3)."""
    tensors, h = (
        safetensors.numpy.load_file(path),
        outputs(library.read_lstm(path), x.swapaxes(0, 1)),
    )
    inner = np.maximum(h @ tensors["fc1.weight"].T + tensors["fc1.bias"], 0)
    return (inner @ tensors["conv.weight"][..., 0].T).swapaxes(0, 1)


@pytest.fixture
def weights(tmp_path):
    rng, layers = np.random.default_rng(1), library.LSTM(5, 8, init_scale=0.8, rngs=nnx.Rngs(0))
    shapes = {"fc1.weight": (6, 8), "fc1.bias": (6,), "conv.weight": (3, 6, 1)}
    head = {name: rng.normal(size=shape).astype("f4") for name, shape in shapes.items()}
    safetensors.numpy.save_file(
        state_dicts.state_dict(layers.weights) | head, tmp_path / "m.safetensors"
    )
    return tmp_path / "m.safetensors"


@pytest.fixture
def classifier(tmp_path):
    keras.utils.set_random_seed(0)
    wide = keras.initializers.RandomNormal(stddev=2, seed=0)
    stack = [keras.layers.LSTM(8), keras.layers.Dense(3, "softmax", kernel_initializer=wide)]
    keras.Sequential([keras.Input((12, 5)), *stack]).save(tmp_path / "m.keras")
    return tmp_path / "m.keras"


def predict(path, x):
    return np.asarray(keras.saving.load_model(path)(x))


@pytest.fixture
def compress(brds, tmp_path):
    def run(model, *options):
        np.save(tmp_path / "x.npy", GIVEN)
        start = "compress", model, tmp_path / "x.npy", f"--workdir={tmp_path / 'w'}"
        return brds(*start, *flags(QUICK), *options)

    return run


def test_a_head_is_retrained_written_back_and_judged(compress, weights, tmp_path):
    printed = compress(weights, "--head=fc1,relu,conv", "--sparsity=0.5").assert_ok().out
    found, copy = results(tmp_path / "w"), tmp_path / "w/pruned_m.safetensors"
    true = error(by_hand(copy, OTHERS), by_hand(weights, OTHERS))
    assert found["output"]["test"] == pytest.approx(true, rel=0.25)
    before, after = map(safetensors.numpy.load_file, (weights, copy))
    assert after["conv.weight"].shape == (3, 6, 1)
    assert (after["conv.weight"] != before["conv.weight"]).all()
    errors = [point["error"] for point in found["verdict"]["curve"]]
    assert errors[0] < errors[len(errors) // 2] < errors[-1]
    assert "the head's outputs change" in printed and "Only the LSTM" not in printed
    assert "Verdict" in (tmp_path / "w/report.html").read_text().split("<table")[0]


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--head=fc2", "fc1"),
        ("--head=conv", "takes 6 values"),
        ("--head=fc1,last", "put it first"),
        ("--scope=model", "only weights"),
        ("--metric=accuracy", "FILE.py:NAME"),
        ("--labels=y.npy", "--metric"),
    ],
)
def test_a_wrong_flag_gets_one_line_and_leaves_no_workdir(
    compress, weights, tmp_path, option, cause
):
    compress(weights, option).assert_refused(cause)
    assert not (tmp_path / "w").exists()


def test_an_obvious_head_is_suggested(brds, weights):
    assert "--head=fc1,conv" in brds("inspect", weights).assert_ok().out


@pytest.mark.slow
def test_a_whole_classifier_with_its_owners_metric(brds, compress, classifier, tmp_path):
    (tmp_path / "mine.py").write_text(METRIC)
    np.save(tmp_path / "y.npy", predict(classifier, GIVEN).argmax(1))
    own = f"--metric={tmp_path / 'mine.py'}:accuracy", f"--labels={tmp_path / 'y.npy'}"
    printed = compress(classifier, "--scope=model", "--sparsity=0.875", *own).assert_ok().out
    found = results(tmp_path / "w")
    true = error(predict(tmp_path / "w/pruned_m.keras", OTHERS), predict(classifier, OTHERS))
    judged = found["verdict"]["emulated"]
    assert found["output"]["test"] == judged["error"] == pytest.approx(true, rel=0.35)
    assert judged["dense_metric"] == 1 > judged["metric"] == pytest.approx(judged["decisions_kept"])
    assert "The classifier keeps" in printed and "on 50 held-out samples" in printed
    (advice,) = (line for line in printed.splitlines() if "large loss" in line)
    brds(*shlex.split(advice.partition("try brds ")[2])).assert_ok()
    gentler = results(tmp_path / "w_0.02")
    assert gentler["sparsity"] < 0.875 and gentler["fixed_point"]["loss"] <= 0.02


@pytest.mark.slow
def test_a_tolerance_holds_the_outputs_error_on_other_inputs(compress, classifier, tmp_path):
    compress(classifier, "--scope=model", "--tolerance=0.12", "--weight_bits=16").assert_ok()
    true = error(predict(tmp_path / "w/pruned_m.keras", OTHERS), predict(classifier, OTHERS))
    assert 0.01 < true <= 0.12 and results(tmp_path / "w")["sparsity"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("layer", ["encoder", "decoder"])
def test_either_half_of_a_live_autoencoder(tmp_path, layer):
    pytest.importorskip("torch")
    from tests.interop import torch_models

    def misfit(outputs, inputs):
        return np.mean((outputs - inputs) ** 2)

    model = torch_models.made(torch_models.Autoencoder)
    dense = torch_models.run(model, OTHERS)
    options = {"layers": [layer], "overrides": QUICK | {"search.sparsity": 0.5}, "metric": misfit}
    done = library.compress(model, GIVEN, tmp_path, **options)
    true = error(torch_models.run(done.model, OTHERS), dense)
    assert done.results["output"]["test"] == pytest.approx(true, rel=0.25)
    assert done.results["verdict"]["basis"]["own_state"] == (layer == "decoder")
    assert not done.results["verdict"]["basis"]["metric"]["higher_is_better"]
    np.testing.assert_array_equal(torch_models.run(model, OTHERS), dense)


@pytest.mark.slow
@pytest.mark.parametrize(("field", "bits", "runs"), [("hw.bits", 10, 1), ("hw.cell_bits", 24, 10)])
def test_a_cell_state_that_a_decoder_reads_does_not_saturate(tmp_path, field, bits, runs):
    pytest.importorskip("torch")
    from tests.interop import torch_models

    model = torch_models.made(torch_models.Autoencoder)
    # With every gate held open, c counts the steps, far past where h can show it.
    model.encoder.bias_ih_l0.data += 8
    overrides = QUICK | {"search.sparsity": 0, field: bits}
    done = library.compress(model, GIVEN, tmp_path, layers=["encoder"], overrides=overrides)
    (layer,) = library.hw.load(done.bundle).layers
    assert 2 ** (bits - 1 - layer.frac.c) > runs * GIVEN.shape[1]


@pytest.mark.slow
def test_silero_keeps_its_decisions_on_another_recording(real_data, tmp_path, optimised):
    pytest.importorskip("torch")
    from experiments.imported_models import silero, trial

    def study(name, fields):
        return silero.study(
            trial.Trial(real_data / "models", real_data / "zoo", tmp_path / name, fields)
        )

    # Other widths are scored for the report alone.
    short_search = {"search.candidates": 1, "search.steps": 400, "hw.widths": ""}
    assert study("pruned", short_search | {"search.sparsity": 0.875})["kept on average"] >= 0.975
    narrow = study("narrow", {"hw.weight_bits": 4, "hw.activation_bits": 8, "hw.weight_widths": ""})
    assert narrow["error of the probability on Silero's test recording"] < 0.025
    assert narrow["times smaller"] > 7.5
