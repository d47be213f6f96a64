"""`--scope=chip`, as a user meets it."""

import json
import re
import shutil

import keras
import numpy as np
import onnxruntime
import pytest
from keras import layers

import brds as library
from brds.hw.tools import simulators, yowasp
from brds.training import networks
from tests import example_files
from tests.helpers import results, snapshot

RNG = np.random.default_rng(0)
GIVEN, OTHERS = RNG.normal(size=(2, 40, 12, example_files.INPUTS)).astype(np.float32)
QUICK = "--scope=chip", "--config.search.steps=30"


def error(found, wanted):
    return np.linalg.norm(np.subtract(found, wanted)) / np.linalg.norm(wanted)


def in_onnxruntime(path, x):
    return onnxruntime.InferenceSession(path).run(None, {"x": x})[0]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example_files.onnx_model("m.onnx")
    np.save("x.npy", GIVEN)
    np.save("others.npy", OTHERS)
    return "m.onnx", "x.npy"


def emulated(brds, workdir="w"):
    brds("emulate", f"--bundle={workdir}/hw", "--inputs=others.npy", "--outputs=y.npy").assert_ok()
    return np.load("y.npy")


def test_at_16_bits_the_chip_gives_the_models_own_outputs(brds, files, tmp_path):
    printed = brds("compress", *files, "--scope=chip", "--bits=16", "--workdir=w").assert_ok().out
    found, wanted = results(tmp_path / "w"), in_onnxruntime("m.onnx", OTHERS)
    assert found["size"]["host_bytes"] == 0 and found["sparsity"] == 0 and "Warning" not in printed
    assert 0 < error(emulated(brds), wanted) < 1e-3 and found["output"]["test"] < 1e-3
    np.testing.assert_array_equal(library.load_chip("w/hw")(OTHERS[3]), emulated(brds)[3])
    assert [block["kind"] for block in found["network"]["blocks"]] == ["LSTM", "dense"]
    assert "dense" in (tmp_path / "w/report.html").read_text()
    assert brds("report", "--workdir=w").assert_ok().out == printed

    before = snapshot(tmp_path / "w/hw")
    assert brds("run", "--workdir=w").assert_ok().out == printed
    np.save("x.npy", OTHERS)
    brds("run", "--workdir=w").assert_refused("other inputs")
    assert snapshot(tmp_path / "w/hw") == before
    np.save("others.npy", OTHERS[..., :2])
    brds("emulate", "--bundle=w/hw", "--inputs=others.npy", "--outputs=y.npy").assert_refused(
        "does not take"
    )


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--head=fc", "only one of it and --head"),
        ("--layers=a", "model.names is for a stack"),
        ("--config.search.pattern=block", "search.pattern is for a stack"),
        ("--device=none", "no device"),
    ],
)
def test_what_has_no_meaning_is_refused_before_any_work(brds, files, tmp_path, flag, cause):
    brds("compress", *files, *QUICK, flag, "--workdir=w").assert_refused(cause)
    assert not (tmp_path / "w").exists()


def test_bare_weights_are_refused(brds, files):
    example_files.WRITERS["model.pt"]("m.pt")
    brds("compress", "m.pt", "x.npy", *QUICK, "--workdir=w").assert_refused("has no graph")


def test_inspect_shows_where_each_operation_goes(brds, tmp_path):
    stack = [layers.Embedding(9, 3), layers.GRU(4), layers.Dense(2, name="head")]
    keras.Sequential([keras.Input((5,), dtype="int32"), *stack]).save(tmp_path / "m.keras")
    lines = [
        line.split() for line in brds("inspect", tmp_path / "m.keras").assert_ok().out.splitlines()
    ]
    assert ["head", "Dense", "10", "chip"] in lines
    assert any(line[1:5] == ["Embedding", "27", "host,", "before:"] for line in lines)


@pytest.mark.slow
def test_a_tolerance_is_held_by_a_smaller_design_and_nothing_is_tried_twice(
    brds, files, tmp_path, monkeypatch
):
    brds("compress", *files, *QUICK, "--tolerance=0.1", "--workdir=w").assert_ok()
    first, wanted = results(tmp_path / "w"), in_onnxruntime("m.onnx", OTHERS)
    assert 0.01 < error(emulated(brds), wanted) < 0.1
    (chosen,) = (point for point in first["frontier"] if point.get("chosen"))
    assert chosen["bytes"] == first["size"]["bytes"] and chosen["weight_bits"] < 8
    brds("run", "--workdir=w", "--tolerance=0.01").assert_ok()
    assert error(emulated(brds), wanted) < 0.01 < first["output"]["test"]
    assert results(tmp_path / "w")["size"]["bytes"] > first["size"]["bytes"]

    monkeypatch.delattr(networks.Retrainer, "retrain")
    brds("run", "--dense_from=w", "--workdir=again", "--tolerance=0.1").assert_ok()
    assert results(tmp_path / "again")["frontier"] == first["frontier"]


@pytest.mark.slow
def test_no_bundle_is_handed_over_if_no_design_holds(brds, files, tmp_path):
    refused = brds("compress", *files, *QUICK, "--tolerance=0.01", "--weight_bits=2", "--workdir=w")
    last = refused.err.splitlines()[-1]
    assert refused.status == 1 and "no design holds" in last and not (tmp_path / "w/hw").exists()
    printed = brds(*last.rpartition("with brds ")[2].split()).assert_ok().out
    assert "does not hold the tolerance" in printed and (tmp_path / "w/hw").exists()


@pytest.mark.slow
def test_retraining_gains_and_the_copy_has_every_matrix_pruned(brds, files, tmp_path):
    wanted, errors = in_onnxruntime("m.onnx", OTHERS), []
    for steps in (0, 150):
        flags = (
            "--scope=chip",
            "--sparsity=0.4",
            f"--config.search.steps={steps}",
            f"--workdir=w{steps}",
        )
        brds("compress", *files, *flags).assert_ok()
        copy = in_onnxruntime(f"w{steps}/pruned_m.onnx", OTHERS)
        assert error(emulated(brds, f"w{steps}"), copy) < 2e-3
        errors.append(error(copy, wanted))
    assert errors[1] < 0.9 * errors[0] and 0.4 <= results(tmp_path / "w150")["sparsity"] < 0.5


@pytest.mark.slow
def test_a_rate_sets_the_lanes_or_is_refused(brds, files, tmp_path):
    command = "compress", *files, "--scope=chip", "--weight_bits=8", "--workdir=w"
    lanes = []
    for rate in (1000, 400_000):
        brds(*command, f"--steps_per_second={rate}").assert_ok()
        cost = results(tmp_path / "w")["network"]["cost"]
        assert cost["steps_per_second"] >= rate
        lanes.append(cost["lanes"])
    assert lanes[0] == [1] and lanes[1][0] > 1 and not lanes[1][1:]
    words, refusal = emulated(brds), brds(*command, "--steps_per_second=1e7").err.splitlines()[-1]
    most = int(re.search(r"at most ([\d,]+)", refusal)[1].replace(",", ""))
    assert "2 engines" in brds(*command, f"--steps_per_second={most - 1}").assert_ok().out
    np.testing.assert_array_equal(emulated(brds), words)
    if simulators.available():
        brds("verify", "--workdir=w").assert_ok()


@pytest.mark.slow
def test_a_small_output_beside_a_large_one_is_held_too_and_the_host_runs_the_rest(
    brds, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KERAS_BACKEND", "numpy")
    keras.utils.set_random_seed(0)
    tokens = keras.Input((6,), dtype="int32")
    h = layers.GRU(6)(layers.Embedding(9, 4, embeddings_initializer="orthogonal")(tokens))
    large = layers.Rescaling(100, name="large")(layers.Dense(2)(h))
    model = keras.Model(
        tokens, [large, layers.LayerNormalization(name="small")(layers.Dense(3)(h))]
    )
    model.save("m.keras")
    given, others = RNG.integers(9, size=(2, 300, 6))
    np.save("x.npy", given)
    np.save("others.npy", others)
    printed = brds("compress", "m.keras", "x.npy", *QUICK, "--workdir=w").assert_ok().out
    assert (
        "Embedding 'embedding" in printed
        and "LayerNormalization 'small' cannot go on it" in printed
    )
    assert results(tmp_path / "w")["size"]["host_bytes"] == 4 * (9 * 4 + 2 * 3)
    bundle = shutil.move("w/hw", "elsewhere")
    brds("emulate", f"--bundle={bundle}", "--inputs=others.npy", "--outputs=y.npz").assert_ok()
    for name, wanted in zip(("large", "small"), model(others), strict=True):
        assert error(np.load("y.npz")[name], wanted) < 0.05


@pytest.mark.slow
def test_a_classifier_of_samples_of_unlike_lengths(tmp_path):
    keras.utils.set_random_seed(0)
    stack = [keras.Input((None, 4)), layers.GRU(8), layers.Dense(3, "softmax")]
    (model := keras.Sequential(stack)).save(tmp_path / "m.keras")
    rng = np.random.default_rng(0)
    samples = [np.float32(rng.normal(size=(3 + n % 4, 4))) for n in range(120)]
    given, others, overrides = samples[:100], samples[100:], {"search.steps": 20}
    done = library.compress(
        tmp_path / "m.keras", given, tmp_path / "w", scope="chip", overrides=overrides
    )
    assert not done.results["verdict"]["basis"]["stepwise"]
    found = list(map(library.load_chip(done.bundle), others))
    assert error(found, [model(one[None])[0] for one in others]) < 0.05


@pytest.mark.slow
def test_a_masked_model_is_retrained_and_skips_its_padding_down_to_the_rtl(
    brds, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    keras.utils.set_random_seed(0)
    stack = [layers.Masking(), layers.Bidirectional(layers.LSTM(6)), layers.Dense(2)]
    keras.Sequential([keras.Input(GIVEN.shape[1:]), *stack]).save("m.keras")
    is_real = np.arange(12)[:, None] < 1 + np.arange(40)[:, None, None] % 12
    np.save("x.npy", GIVEN * is_real)
    np.save("others.npy", others := (OTHERS * is_real)[:4])
    brds("compress", "m.keras", "x.npy", *QUICK, "--sparsity=0.3", "--workdir=w").assert_ok()
    assert error(emulated(brds), keras.saving.load_model("w/pruned_m.keras")(others)) < 2e-3
    assert results(tmp_path / "w")["size"]["host_bytes"] == 0
    if simulators.available():
        printed = brds("verify", "--workdir=w", "--inputs=others.npy").assert_ok().out
        assert "No word differs" in printed


@pytest.mark.slow
def test_a_forecast_with_a_large_offset_still_follows_its_inputs(tmp_path):
    keras.utils.set_random_seed(0)
    stack = [keras.Input(GIVEN.shape[1:]), layers.GRU(8), layers.Dense(1), layers.Rescaling(4, 300)]
    (model := keras.Sequential(stack)).save(tmp_path / "m.keras")
    done = library.compress(
        tmp_path / "m.keras", GIVEN, tmp_path / "w", scope="chip", overrides={"search.steps": 20}
    )
    found, wanted = list(map(library.load_chip(done.bundle), OTHERS)), np.array(model(OTHERS))
    assert error(np.subtract(found, wanted.mean()), wanted - wanted.mean()) < 0.3


@pytest.mark.slow
def test_a_pytorch_module_comes_back_pruned(tmp_path):
    torch = pytest.importorskip("torch")
    from tests.interop import torch_models

    model, x = torch_models.made(torch_models.Tagger), np.float32(RNG.normal(size=(20, 30, 5)))
    overrides = {"search.sparsity": 0.5, "search.steps": 5}
    done = library.compress(model, x, tmp_path, scope="chip", overrides=overrides)
    weights = torch.cat([one.flatten() for one in done.model.parameters() if one.dim() == 2])
    assert (weights == 0).float().mean() == pytest.approx(done.results["sparsity"])
    assert (
        error(library.load_chip(done.bundle)(x[0]), torch_models.run(done.model, x[:1])[0]) < 2e-3
    )


@pytest.mark.skipif(not simulators.available(), reason="no simulator; see docs/rtl.md")
@pytest.mark.slow
def test_from_the_file_to_a_board(brds, files, tmp_path):
    flags = "--scope=chip", "--weight_bits=4", "--config.hw.name=voice", "--config.hw.engines=2"
    brds("compress", *files, *flags, "--device=lfe5u-25f", "--mhz=60", "--workdir=w").assert_ok()
    np.save("others.npy", OTHERS[:2, :3])
    assert "No word differs" in brds("verify", "--workdir=w", "--inputs=others.npy").assert_ok().out
    brds(
        "board", "--workdir=w", "--simulate", "--load", "--inputs=others.npy", "--outputs=b.npy"
    ).assert_ok()
    np.testing.assert_array_equal(np.load("b.npy"), emulated(brds))


@pytest.mark.skipif(not yowasp.is_installed(yowasp.NEXTPNR), reason="needs the [synth] extra")
@pytest.mark.slow
def test_a_routed_engine_takes_about_what_is_modelled(brds, files, tmp_path):
    flags = "--scope=chip", "--weight_bits=4", "--config.hw.engines=2", "--device=lfe5u-25f"
    brds("compress", *files, *flags, "--mhz=60", "--workdir=w").assert_ok()
    brds("synth", "--workdir=w").assert_ok()
    routed = json.loads((tmp_path / "w/synth/report.json").read_text())
    modelled = results(tmp_path / "w")["network"]["cost"]
    for kind in ("luts", "flip_flops", "dsps", "brams"):
        assert modelled[kind] == pytest.approx(routed[kind], rel=0.3, abs=1), kind
    assert (tmp_path / "w/synth/design.bit").exists()
    assert f"{routed['luts']:,}" in (tmp_path / "w/report.html").read_text()
