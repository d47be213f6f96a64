import jax
import numpy as np
import pytest
import safetensors.numpy
from flax import nnx

import brds as library
from brds.interop.torch import state_dicts
from brds.stages.hardware.measurements import share_lost
from brds.tasks import Metric
from tests.helpers import flags, results
from tests.interop.importing import outputs

QUICK = {"search.candidates": 2, "search.steps": 30, "hw.widths": "", "hw.calibration_size": 512}
RNG = np.random.default_rng(0)
INPUTS = (RNG.normal(size=(12, 40, 2)) @ RNG.normal(size=(2, 8)) + 0.3).astype(np.float32)


@pytest.fixture
def compress(brds, tmp_path):
    layers = library.LSTM(8, 8, init_scale=0.6, rngs=nnx.Rngs(0)).weights
    tensors = {
        k: v for k, v in state_dicts.state_dict(layers, "net.rnn.").items() if "bias" not in k
    }
    safetensors.numpy.save_file(tensors | {"head": np.arange(5)}, tmp_path / "m.safetensors")

    def run(inputs, *options):
        path = tmp_path / ("x.npz" if isinstance(inputs, list) else "x.npy")
        np.savez(path, *inputs) if isinstance(inputs, list) else np.save(path, inputs)
        return brds(
            "compress",
            tmp_path / "m.safetensors",
            path,
            f"--workdir={tmp_path / 'w'}",
            *flags(QUICK),
            *options,
        )

    return run


@pytest.mark.slow
def test_a_model_without_biases_is_pruned_into_a_copy(compress, tmp_path):
    original = (tmp_path / "m.safetensors").read_bytes()
    unequal = [sequence[: 40 - n].astype(np.float16) for n, sequence in enumerate(INPUTS)]
    printed = compress(unequal, "--sparsity=0.5").assert_ok().out
    assert "pruned_m.safetensors" in printed and "12 sequences of 29 to 40 steps" in printed
    *_, thin, judged = printed.splitlines()
    assert "h was judged" in judged and "data is thin" in thin
    assert (tmp_path / "m.safetensors").read_bytes() == original
    copy, found = tmp_path / "w/pruned_m.safetensors", results(tmp_path / "w")
    assert safetensors.numpy.load_file(copy)["head"].tolist() == [0, 1, 2, 3, 4]
    pruned = library.read_lstm(copy)
    np.testing.assert_equal(pruned, library.read_lstm(tmp_path / "w/pruned.safetensors"))
    assert set(np.count_nonzero(pruned[0].w_x, axis=1)) == set(found["best"]["keep_x"])
    x = INPUTS.swapaxes(0, 1)
    wanted = outputs(library.read_lstm(tmp_path / "m.safetensors"), x)
    error = np.linalg.norm(outputs(pruned, x) - wanted) / np.linalg.norm(wanted)
    assert found["dense"]["valid"] == 0 and error < 0.1
    assert found["fixed_point"]["test"] == pytest.approx(error, rel=0.5)


@pytest.mark.slow
def test_sparsity_0_only_quantises(compress, tmp_path):
    compress(np.concatenate(INPUTS).astype(np.float64), "--sparsity=0").assert_ok()
    assert (tmp_path / "w/pruned_m.safetensors").read_bytes() == (
        tmp_path / "m.safetensors"
    ).read_bytes()
    assert 0 < results(tmp_path / "w")["fixed_point"]["test"] < 0.01


@pytest.mark.slow
def test_a_tolerance_that_cannot_be_met_is_said_so(brds, finished_run, tmp_path):
    start = "run", f"--dense_from={finished_run}", f"--workdir={tmp_path}", "--tolerance=0.001"
    quick = flags(
        {
            "search.candidates": 1,
            "search.steps": 0,
            "hw.widths": "",
            "hw.bits": 4,
            "hw.bias_correction": False,  # With it, so little trained a model can lose nothing.
            "hw.multipliers": 2,
        }
    )
    missed = brds(*start, *quick)
    assert missed.status == 1 and "no design holds" in missed.err.splitlines()[-1]
    assert "NOT met" in brds("report", f"--workdir={tmp_path}").assert_ok().out
    brds(
        "search",
        f"--dense_from={tmp_path}",
        f"--workdir={tmp_path / 'new'}",
        "--config.search.sparsity=0.3",
    )
    assert results(tmp_path / "new")["sparsity"] == 0.3


def test_a_loss_is_a_share_of_the_dense_score():
    assert share_lost(Metric("perplexity", False), 100, 103) == pytest.approx(0.03)
    assert share_lost(Metric("accuracy", True), 0.8, 0.76) == pytest.approx(0.05)
    assert share_lost(Metric("accuracy", True), 0.8, None) == np.inf


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (INPUTS[..., :7], "takes 8 inputs"),
        (np.where(INPUTS[3, 2, 1] == INPUTS, np.nan, INPUTS), "NaN or Inf at (3, 2, 1)"),
        (INPUTS[0], "too little data"),
        ([], "holds no arrays"),
        (INPUTS.astype(int), "floats"),
        ([INPUTS[0], np.arange(3.0)], "arr_1"),
        (np.array([INPUTS[0], INPUTS[1, :9]], object), "numpy.savez"),
    ],
)
def test_bad_inputs_get_one_line_and_leave_no_workdir(compress, tmp_path, inputs, cause):
    compress(inputs).assert_refused(cause)
    assert not (tmp_path / "w").exists()


@pytest.mark.slow
def test_padding_is_left_out_only_when_the_user_says_so(compress):
    padded = np.pad(INPUTS, [(0, 0), (0, 40), (0, 0)])
    compress(padded, "--sparsity=0").assert_refused("--config.data.padding=skip")
    printed = compress(padded, "--sparsity=0", "--config.data.padding=skip").assert_ok()
    assert f"without {40 * len(INPUTS):,} steps of padding" in printed.out


def test_inspect(brds, compress, tmp_path):
    printed = brds("inspect", tmp_path / "m.safetensors").assert_ok().out
    assert "net.rnn.l0 8 8 supported" in " ".join(printed.split())
    assert "together" not in printed
    one = safetensors.numpy.load_file(tmp_path / "m.safetensors")
    two = one | {f"other.{name}": tensor for name, tensor in one.items()}
    safetensors.numpy.save_file(two, tmp_path / "two.safetensors")
    assert "name them together" in brds("inspect", tmp_path / "two.safetensors").assert_ok().out
    (tmp_path / "notes.txt").write_text("not a model")
    brds("inspect", tmp_path / "notes.txt").assert_refused("not a model")
    brds("inspect").assert_refused("MODEL")


@pytest.mark.slow
def test_a_flax_model_from_python(tmp_path):
    with jax.numpy_rank_promotion("allow"):
        cell = nnx.OptimizedLSTMCell(8, 8, rngs=nnx.Rngs(0))
    done = library.compress(
        cell, list(INPUTS), tmp_path, overrides=QUICK | {"search.sparsity": 0.5}
    )
    np.testing.assert_equal(
        library.read_lstm(done.model), library.read_lstm(tmp_path / "pruned.safetensors")
    )
    assert np.all(library.read_lstm(cell)[0].w_x)
    assert library.hw.load(done.bundle).bits == done.results["fixed_point"]["bits"] == 16


@pytest.mark.slow
def test_a_workdir_keeps_the_arithmetic_that_it_has(compress, tmp_path):
    compress(INPUTS, "--config.hw.rounding=floor", "--config.hw.segments=32").assert_ok()
    before = (tmp_path / "w/hw/manifest.json").read_text()
    compress(INPUTS).assert_ok()
    assert (tmp_path / "w/hw/manifest.json").read_text() == before
