"""A head on the chip, through every stage."""

import json
import subprocess

import numpy as np
import pytest

from brds import hw
from brds.hw import bundle
from brds.hw.design.circuit import circuit_of
from tests.helpers import TINY, flags, results
from tests.hw.test_rtl import needs_simulator

ON_CHIP = "--config.hw.head"
QUICK = flags(
    {"search.candidates": 1, "search.steps": 10, "hw.widths": "", "hw.device": "lfe5u-25f"}
)
X = np.random.default_rng(0).uniform(-1, 1, (12, 40, 1)).astype(np.float32)


@pytest.fixture
def amplifier(tmp_path):
    """As Wright's training code saves one."""
    rng, path = np.random.default_rng(0), tmp_path / "amplifier.json"
    shapes = {"rec.weight_ih_l0": (24, 1), "rec.weight_hh_l0": (24, 6), "lin.weight": (1, 6)}
    shapes |= {"rec.bias_ih_l0": 24, "rec.bias_hh_l0": 24, "lin.bias": 1}
    state = {name: rng.normal(0, 0.5, shape).tolist() for name, shape in shapes.items()}
    path.write_text(json.dumps({"model_data": {"skip": 1}, "state_dict": state}))
    np.save(tmp_path / "x.npy", X)
    return "compress", path, tmp_path / "x.npy", f"--workdir={tmp_path / 'w'}", *QUICK


def sound(path):
    torch = pytest.importorskip("torch")
    model = torch.nn.ModuleDict(
        {"rec": torch.nn.LSTM(1, 6, batch_first=True), "lin": torch.nn.Linear(6, 1)}
    )
    model.load_state_dict(
        {k: torch.tensor(v) for k, v in json.loads(path.read_text())["state_dict"].items()}
    )
    return model["lin"](model["rec"](torch.tensor(X))[0]).detach().numpy() + X


@pytest.mark.slow
@needs_simulator
def test_an_amplifiers_stream_carries_its_sound(brds, amplifier, tmp_path):
    done = brds(
        *amplifier, "--head=lin", ON_CHIP, "--sparsity=0.3", "--steps_per_second=48000"
    ).assert_ok()
    assert "ends with skip" in done.err and "with its head" in done.out
    workdir, files = (
        tmp_path / "w",
        [f"--inputs={tmp_path / 'x.npy'}", f"--outputs={tmp_path / 'y.npy'}"],
    )
    brds("emulate", f"--workdir={workdir}", *files).assert_ok()
    y, dense = np.load(tmp_path / "y.npy"), sound(amplifier[1])
    np.testing.assert_allclose(y, sound(workdir / "pruned_amplifier.json"), atol=2e-3)
    error = np.linalg.norm(y - dense) / np.linalg.norm(dense)
    assert results(workdir)["output"]["test"] == pytest.approx(error, rel=0.5)
    assert "steps a second at 90 MHz" in brds("verify", f"--workdir={workdir}").assert_ok().out
    assert "Head" in (workdir / "report.html").read_text()

    brds("run", f"--workdir={workdir}", "--config.hw.head=false").assert_ok()
    assert hw.load(workdir / "hw").head is None and not (workdir / "hw/head").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([ON_CHIP], "--head=NAMES"),
        ([ON_CHIP, "--head=softmax,lin"], "softmax before its end"),
        ([ON_CHIP, "--head=tanh"], "no Linear"),
        (["--head=skip,lin"], "6 values and 1 inputs"),
    ],
)
def test_a_head_that_cannot_be_built_is_refused_before_any_work(
    brds, amplifier, tmp_path, options, cause
):
    refused = brds(*amplifier, *options)
    assert refused.status == 1 and cause in refused.err.splitlines()[-1]
    assert not (tmp_path / "w").exists()


def test_a_head_that_outgrows_the_device_is_refused(brds, tmp_path):
    refused = brds("run", *TINY, f"--workdir={tmp_path}", ON_CHIP, "--config.hw.brams=1")
    refused.assert_refused("too large", "block RAMs")


@pytest.mark.slow
def test_a_language_models_head_is_scored_fine_tuned_and_made_to_suit_a_circuit(
    brds, workdir, tmp_path
):
    on_host = results(workdir)["fixed_point"]["valid"]
    brds("run", f"--workdir={workdir}", ON_CHIP, "--config.hw.any_gap").assert_ok()
    found = results(workdir)
    assert (
        found["fixed_point"]["valid"]
        != on_host
        == pytest.approx(found["fixed_point"]["valid"], rel=2e-3)
    )
    cost = found["hardware"]["cost"]
    assert cost["dsps"] > sum(layer["dsps"] for layer in cost["layers"]) + cost["head"]["lanes"][0]
    subprocess.run(["make", "-s", "-C", workdir / "hw/c", "check"], check=True)

    counts = [
        f"--config.search.{k}={','.join(map(str, found['best'][k]))}" for k in ("keep_x", "keep_h")
    ]
    alike = (
        f"--dense_from={workdir}",
        f"--config.hw.like={workdir / 'hw'}",
        "--config.hw.finetune_steps=3",
    )
    brds("run", *alike, *counts, f"--workdir={tmp_path / 'b'}").assert_ok()
    first, second = (bundle.load(folder / "hw") for folder in (workdir, tmp_path / "b"))
    assert circuit_of(first) == circuit_of(second)
    weights = (one.head.design.network.matrices["step0"].weights for one in (first, second))
    assert not np.array_equal(*weights)
