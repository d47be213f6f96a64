"""`--weight_bits` and `--activation_bits`, through every stage."""

import json

import numpy as np
import pytest
import safetensors.numpy

from brds import BrdsError, hw
from brds.configs import loading, overriding
from brds.hw.design.circuit import circuit_of
from tests.helpers import flags, results
from tests.hw.test_rtl import needs_simulator
from tests.test_goals import compressing

QUICK = flags({"search.candidates": 1, "search.steps": 10, "hw.weight_widths": ""})
X = np.random.default_rng(0).normal(0, 1, (24, 40, 6)).astype(np.float32)


def widths(config):
    hw = config.hw
    return (hw.width, *hw.exact_widths) if hw.is_exact else hw.width


@pytest.mark.parametrize(
    ("given", "wanted", "sparsity", "tolerance"),
    [
        ({"hw.weight_bits": "4", "hw.activation_bits": "8"}, (4, 8, 16), 0, None),
        ({"hw.weight_bits": 3, "search.sparsity": 0.5}, (3, 12, 16), 0.5, None),
        ({"hw.activation_bits": 16}, (8, 16, 26), 0.875, 0.05),
        ({"hw.datapath": "exact", "search.sparsity": 0.5}, (8, 12, 16), 0.5, None),
        ({"hw.bits": 8}, 8, 0.875, None),
    ],
)
def test_a_narrow_width_selects_the_exact_datapath(given, wanted, sparsity, tolerance):
    config = compressing(given)
    assert widths(config) == wanted
    assert (config.search.sparsity, config.search.tolerance) == (sparsity, tolerance)


def test_a_workdir_keeps_its_widths_until_the_other_datapath_is_named():
    saved = compressing({"hw.weight_bits": 4, "hw.activation_bits": 8})
    assert compressing({}, saved) == saved
    assert widths(compressing({"hw.weight_bits": 3}, saved)) == (3, 8, 16)
    assert widths(compressing({"hw.datapath": "paper"}, saved)) == 16
    papers = compressing({"hw.bits": 10}, saved)
    assert widths(papers) == 10
    assert widths(compressing({"hw.weight_bits": 4}, papers)) == (4, 12, 16)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"hw.bits": 16, "hw.weight_bits": 4}, "give it alone"),
        ({"hw.datapath": "paper", "hw.activation_bits": 8}, "for the exact datapath"),
        ({"hw.activation_bits": 12, "hw.cell_bits": 10}, "cell_bits=12 or more"),
        ({"hw.weight_bits": 1}, "weight_bits"),
        ({"hw.bits": 12, "hw.weight_bits_x": "4"}, "give it alone"),
    ],
)
def test_widths_that_clash_are_refused(given, cause):
    with pytest.raises(BrdsError, match=cause):
        loading.resolve(overriding.overlaid({}, given))


def test_the_papers_shape_with_narrow_weights_needs_few_dsps(brds):
    def cost(*more):
        shape = "--input_size=153", "--hidden_size=1024", "--keep_x=20", "--keep_h=64", "--json"
        return json.loads(brds("estimate", *shape, *more).assert_ok().out)

    wide, narrow = cost(), cost("--weight_bits=4", "--activation_bits=8")
    assert narrow["dsps"] == 4 * (6 + 2)  # Each engine's Function module, and its two scales.
    assert narrow["layers"][0]["memories"]["M_WH"]["bits"] == 4096 * 64 * 4
    assert narrow["issue_cycles"] == wide["issue_cycles"]


@pytest.fixture
def compress(brds, tmp_path):
    """Compresses a GRU with a Linear layer after it, and one more that is no part of its head."""

    def run(*options, seed=0, name="w"):
        rng = np.random.default_rng(seed)
        shapes = {"gru.weight_ih_l0": (48, 6), "gru.weight_hh_l0": (48, 16), "fc.weight": (2, 16)}
        shapes |= {"gru.bias_ih_l0": 48, "gru.bias_hh_l0": 48, "fc.bias": 2}
        tensors = {k: np.float32(rng.normal(0, 0.3, shape)) for k, shape in shapes.items()}
        path = tmp_path / f"{name}.safetensors"
        safetensors.numpy.save_file(tensors | {"front.gain": np.ones(50, np.float16)}, path)
        np.save(tmp_path / "x.npy", X)
        given = path, tmp_path / "x.npy", "--head=fc", f"--workdir={tmp_path / name}"
        return brds("compress", *given, *QUICK, *options).assert_ok(), tmp_path / name

    return run


@pytest.mark.slow
@needs_simulator
def test_a_model_goes_to_the_rtl_and_its_verdict_gives_its_bytes(brds, compress):
    small = flags({"hw.head": True, "hw.engines": 1, "hw.multipliers": 6, "hw.weight_widths": 3})
    done, workdir = compress("--weight_bits=6", "--activation_bits=10", *small)
    found = results(workdir)
    size, scores = found["size"], {w["bits"]: w["valid"] for w in found["hardware"]["widths"]}
    assert found["search"]["achieved_sparsity"] == size["address_bytes"] == 0
    assert (size["float_bytes"], size["host_bytes"]) == (4 * (48 * 22 + 64 + 34), 100)
    assert scores[6] < 0.03 < 4 * scores[6] < scores[3]
    assert "6-bit weights with 10-bit activations" in done.out
    assert f"The chip stores {size['bytes'] / 1e3:.1f} kB" in (workdir / "report.html").read_text()
    brds("verify", f"--workdir={workdir}").assert_ok()

    brds("run", f"--workdir={workdir}", "--bits=12", "--config.hw.widths=").assert_ok()
    assert not hw.load(workdir / "hw").datapath.is_exact
    assert results(workdir)["size"]["bytes"] > 1.5 * size["bytes"]


@pytest.mark.slow
def test_a_retrained_model_loads_into_the_same_circuit_and_fine_tuning_helps(compress):
    shared = "--weight_bits=3", *flags({"search.keep_x": 3, "search.keep_h": 8})
    first = compress(*shared, "--config.hw.any_gap")[1]
    tuning = flags({"hw.finetune_steps": 60, "hw.finetune_learning_rate": 0.003})
    second = compress(*shared, f"--config.hw.like={first / 'hw'}", *tuning, seed=1, name="new")[1]
    ours, theirs = (hw.load(workdir / "hw") for workdir in (first, second))
    assert ours.geometries[0].masked == ("h",)
    assert circuit_of(ours).signature == circuit_of(theirs).signature
    tuned = results(second)["fixed_point"]["finetuned"]
    assert tuned["kept"] and tuned["after"] < tuned["before"]
    assert results(second)["size"]["host_bytes"] == 100 + 4 * 34
