"""The head: the emulator against the specification, the RTL against both, and its calibration."""

import json

import numpy as np
import pytest

import brds
from brds.hw import bundle
from brds.hw.calibration.head import Sample, calibrate_head
from brds.hw.design import head, head_timing
from brds.hw.tools import verification
from brds.nn.head import ACTIVATIONS, FloatHead, Linear, apply
from experiments.random_layers import save_random_stack
from tests.helpers import mostly_slow
from tests.hw.designs import WITH_HEADS, design
from tests.hw.test_rtl import assert_lint_is_clean, needs_simulator, needs_verilator


@pytest.mark.parametrize("seed", mostly_slow(WITH_HEADS, 1))
def test_the_emulator_follows_the_specification_in_a_padded_batch(tmp_path, seed):
    folder, reference, sequences = design(tmp_path, seed)
    accelerator = brds.hw.load(folder)
    valid = np.arange(6)[:, None] < [[len(sequence) for sequence in sequences]]
    x = np.stack([np.resize(sequence, sequences[0].shape) for sequence in sequences], 1)
    y = brds.hw.run_head(accelerator, x, brds.hw.run(accelerator, x, valid=valid).h, valid=valid)
    for number, sequence in enumerate(sequences):
        own = y[: len(sequence), number] if y.ndim == 3 else y[None, number]
        assert own.tolist() == reference.outputs(sequence.tolist())


@needs_simulator
@needs_verilator
@pytest.mark.slow
@pytest.mark.parametrize("seed", WITH_HEADS)
def test_the_rtl_gives_the_same_words_at_the_modelled_rate(tmp_path, seed):
    folder = design(tmp_path, seed, golden_steps=4)[0]
    assert verification.verify(folder).sequence_cycles
    assert_lint_is_clean(folder)


@needs_simulator
@pytest.mark.slow
def test_verify_finds_a_changed_weight_of_the_head(tmp_path):
    path = design(tmp_path, 0)[0] / "head/stage0.mem"
    *weights, bias = path.read_text().split()
    path.write_text("\n".join([*weights, f"{int(bias, 16) ^ 0x8000:0{len(bias)}x}"]))
    with pytest.raises(brds.BrdsError, match="at the head, step"):
        verification.verify(tmp_path / "hw")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda own: own.update(gives="sum"), "gives"),
        (lambda own: own.update(stages=[]), "no Linear"),
        (lambda own: own["stages"][0].update(kind="conv"), "conv"),
        (lambda own: own["stages"][0].update(inputs=99), "inputs"),
        (lambda own: own["stages"][0].update(lanes=0), "lanes"),
        (lambda own: own["stages"][1].update(frac=60), "formats"),
    ],
)
def test_a_damaged_head_is_refused(tmp_path, edit, cause):
    path = design(tmp_path, 0)[0] / "manifest.json"
    manifest = json.loads(path.read_text())
    edit(manifest["head"])
    path.write_text(json.dumps(manifest))
    with pytest.raises(brds.BrdsError, match=f"manifest.json.*{cause}"):
        bundle.load(path.parent)


def linear(rng, outputs, inputs):
    weight = rng.normal(0, 2 * inputs**-0.5, (outputs, inputs)).astype(np.float32)
    return Linear(weight, rng.normal(0, 0.5, outputs).astype(np.float32))


@pytest.mark.parametrize(
    "name", mostly_slow([n for n in ACTIVATIONS if "softmax" not in n][::-1], 1)
)
def test_a_calibrated_head_comes_close_to_floating_point(tmp_path, name):
    rng, accelerator = (
        np.random.default_rng(0),
        save_random_stack(tmp_path, [(3, 12, 1, 2, 1, 1, 1)], 16),
    )
    floats = FloatHead((linear(rng, 9, 12), name, linear(rng, 2, 9), "skip", "softmax"))
    x, h = (rng.uniform(-1, 1, (2000, width)).astype(np.float32) for width in (3, 12))
    words = (
        accelerator.to_words(x),
        accelerator.datapath.cell.to_words(h, accelerator.layers[0].frac.h),
    )
    shape = head.unsized_shape(floats, 12, 64)
    built = calibrate_head(accelerator, floats, shape, Sample(*(p[:1000] for p in (*words, x, h))))
    y = brds.hw.run_head(accelerator.with_head(built), *(part[1000:, None] for part in words))
    wanted = apply(floats.steps[:-1], h[1000:], x[1000:])
    assert built.left_to_host == ("softmax",)
    assert np.abs(built.to_floats(y[:, 0]) - wanted).max() < 0.005 * np.abs(wanted).max()


def test_lanes_are_the_fewest_that_keep_up(tmp_path):
    (layer,) = save_random_stack(tmp_path, [(3, 40, 1, 2, 1, 1, 1)], 16).layers  # 343 cycles.
    shape = head.unsized_shape(FloatHead((linear(np.random.default_rng(0), 30, 40),)), 40, 8)
    assert head_timing.sized(shape, [layer.geometry]).stages[0].lanes == 5  # 6 x 47 + 30 cycles.
