"""The head: the emulator against the specification, the RTL against both, and its calibration.

Those of `design` are written in format 3, so its tests also hold the migration to the same words.
"""

import json
import subprocess

import numpy as np
import pytest

import brds
from brds.configs.hardware import Hardware
from brds.hw import bundle
from brds.hw.design import head_timing
from brds.hw.tools import verification
from brds.nn.head import ACTIVATIONS, FloatHead, Linear, apply
from brds.stages.hardware import head
from experiments.random_layers import save_random_stack
from tests.helpers import mostly_slow
from tests.hw.designs import WITH_HEADS, design
from tests.hw.engine_reference import Engine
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


@pytest.mark.parametrize("name", ["engine0/weights.mem", "head/network.safetensors"])
def test_an_edited_head_is_refused_even_with_no_checksums(tmp_path, name):
    path = design(tmp_path, 0)[0] / name
    content = path.read_bytes()
    path.write_bytes(content[:-2] + (b"1" if content[-2:-1] == b"0" else b"0") + content[-1:])
    with pytest.raises(brds.BrdsError, match=f"{name}: it has changed"):
        bundle.load(tmp_path / "hw", checksums=False)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda own: own.update(gives="sum"), "gives"),
        (lambda own: own.update(gives="last"), "skip connection"),
        (lambda own: own.update(stages=[]), "no Linear"),
        (lambda own: own["stages"][0].update(kind="conv"), "conv"),
        (lambda own: own["stages"][0].update(inputs=99), "inputs"),
        (lambda own: own["stages"][0].update(lanes=0), "lanes"),
        (lambda own: own["stages"][1].update(frac=60), "formats"),
    ],
)
def test_a_damaged_head_of_format_3_is_refused(tmp_path, edit, cause):
    path = design(tmp_path, 0, raw_only=True) / "manifest.json"
    manifest = json.loads(path.read_text())
    edit(manifest["head"])
    path.write_text(json.dumps(manifest))
    with pytest.raises(brds.BrdsError, match=f"manifest.json.*{cause}"):
        bundle.load(path.parent)


def linear(rng, outputs, inputs):
    weight = rng.normal(0, 2 * inputs**-0.5, (outputs, inputs)).astype(np.float32)
    return Linear(weight, rng.normal(0, 0.5, outputs).astype(np.float32))


def calibrated(folder, floats, bits=16, segments=32):
    """A small stack with this head, and 1,000 steps that calibration has not seen."""
    rng, stack = np.random.default_rng(0), save_random_stack(folder, [(3, 12, 1, 2, 1, 1, 1)], bits)
    x, h = (rng.uniform(-1, 1, (2000, width)).astype(np.float32) for width in (3, 12))
    words = stack.to_words(x), stack.datapath.cell.to_words(h, stack.layers[0].frac.h)
    sample = head.Sample(*(part[:1000] for part in (*words, h)))
    built = head.with_calibrated_head(stack, floats, sample, Hardware(segments=segments))
    return built, [part[1000:, None] for part in words], x[1000:], h[1000:]


def two_layers(name, gives="each"):
    rng = np.random.default_rng(0)
    return FloatHead((linear(rng, 9, 12), name, linear(rng, 2, 9), "skip", "softmax"), gives)


@pytest.mark.parametrize(
    "name", mostly_slow([n for n in ACTIVATIONS if "softmax" not in n][::-1], 1)
)
def test_a_calibrated_head_comes_close_to_floating_point(tmp_path, name):
    accelerator, words, x, h = calibrated(tmp_path, floats := two_layers(name), segments=64)
    y = accelerator.head.to_floats(brds.hw.run_head(accelerator, *words)[:, 0])
    wanted = apply(floats.steps[:-1], h, x)
    assert accelerator.head.left_to_host == ("softmax",)
    assert np.abs(y - wanted).max() < 0.005 * np.abs(wanted).max()


@pytest.mark.parametrize("bits", mostly_slow([16, 6, 32]))
def test_a_calibrated_heads_program_gives_the_emulators_words(tmp_path, bits):
    accelerator, (x, h), *_ = calibrated(tmp_path / "raw", two_layers("tanh"), bits)
    bundle.save(accelerator, x[:4, 0], tmp_path / "hw")
    (entry,) = json.loads((tmp_path / "hw/manifest.json").read_text())["head"]["network"]["engines"]
    found = Engine(tmp_path / "hw/engine0", entry["parameters"]).run(
        np.hstack([h[:20, 0], x[:20, 0, :2]]).tolist()
    )
    assert found == brds.hw.run_head(bundle.load(tmp_path / "hw"), x[:20], h[:20])[:, 0].tolist()


@needs_simulator
@pytest.mark.slow
@pytest.mark.parametrize(("bits", "gives"), [(6, "each"), (16, "mean"), (32, "each")])
def test_a_calibrated_heads_rtl_and_c_give_the_emulators_words(tmp_path, bits, gives):
    accelerator, (x, _), *_ = calibrated(tmp_path / "raw", two_layers("elu", gives), bits)
    bundle.save(accelerator, x[:4, 0], tmp_path / "hw")
    assert verification.verify(tmp_path / "hw").sequence_cycles
    subprocess.run(["make", "-sC", tmp_path / "hw/c", "check"], check=True)


@pytest.mark.parametrize("name", ["relu", "tanh"])
def test_a_head_takes_no_more_than_it_was_priced_at(tmp_path, name):
    accelerator, *_ = calibrated(tmp_path, floats := two_layers(name))
    layers = brds.LayerWeights(np.zeros((48, 3)), np.zeros((48, 12)), np.zeros(48))
    blank = head.after(accelerator.designs, head.blank_shape(floats, (layers,)))[-1].head
    priced, built = head_timing.sized(blank, accelerator.geometries), accelerator.head_shape
    assert 0.8 * priced.engine.cycles_per_step <= built.engine.cycles_per_step
    assert built.engine.cycles_per_step <= priced.engine.cycles_per_step
    assert built.engine.stored_bits == pytest.approx(priced.engine.stored_bits, rel=0.1)


def test_only_a_large_matrix_is_narrowed_beside_narrow_weights():
    assert [head.weight_bits(count, 4, is_exact=True) for count in (1024, 1025)] == [16, 8]
    assert [head.weight_bits(32, bits, is_exact=False) for bits in (6, 24)] == [6, 16]


def test_lanes_are_the_fewest_that_keep_up(tmp_path):
    (layer,) = save_random_stack(tmp_path, [(3, 40, 1, 2, 1, 1, 1)], 16).layers  # 343 cycles.
    weights = brds.LayerWeights(np.zeros((160, 3)), np.zeros((160, 40)), np.zeros(160))
    shape = head.blank_shape(FloatHead((linear(np.random.default_rng(0), 30, 40),)), (weights,))
    # The matrix takes 3 x 40 + 40 + 5 + 24 cycles with 8 lanes, and all else 147.
    assert head_timing.cycles_per_step(sized := head_timing.sized(shape, [layer.geometry])) == 336
    assert sized.engine.lanes == 8
