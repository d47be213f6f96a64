"""The exact datapath: the specification, the emulator, the C model and the RTL, word for word."""

import json
import re
import subprocess

import jax
import numpy as np
import pytest

import brds
from brds.hw import bundle
from brds.hw.emulator import tracing
from brds.hw.emulator.head import outputs_of_one
from brds.hw.tools import verification
from brds.stages.hardware.size import size_of, stored_bytes
from experiments.random_layers import Shape, random_layer, save_random_stack
from tests.helpers import mostly_slow
from tests.hw.designs import EXACT_SEEDS, design
from tests.hw.exact_reference import ExactReference
from tests.hw.random_bundles import write_random_bundle
from tests.hw.reference import KINDS
from tests.hw.test_c_model import STRICT, check
from tests.hw.test_rtl import assert_lint_is_clean, needs_simulator, needs_verilator

NARROW = 16, "nearest", "saturate", (4, 8)


def assert_equals_reference(folder, x, streams=None):
    result, reference = brds.hw.run(brds.hw.load(folder), x), ExactReference(folder)
    for stream in range(streams or x.shape[1]):
        h, c = reference.run(x[:, stream].tolist())
        assert np.asarray(result.h)[:, stream].tolist() == h
        assert np.asarray(result.c)[:, stream].tolist() == c
    assert len(np.unique(result.c)) > 2


@pytest.mark.slow
def test_the_random_designs_have_every_cell_with_every_kind_of_address(tmp_path):
    seen, sums = set(), []
    for seed in EXACT_SEEDS:
        for layer in brds.hw.load(design(tmp_path / str(seed), seed, raw_only=True)).designs:
            g = layer.geometry
            seen |= {(g.cell.kind, g.addresses(side)) for side in "xh"}
            seen |= {g.cell.direction, "start" * g.has_start}
            sums += [side.sum_bits for side in layer.sides]
    assert seen >= {(kind, way) for kind in KINDS for way in ("none", "gaps", "mask")}
    assert seen >= {"forward", "backward", "reversed", "start"}
    assert min(sums) < 12 and max(sums) > 32


@pytest.mark.parametrize("seed", mostly_slow(EXACT_SEEDS, 1))
def test_the_emulator_and_the_c_model_give_the_specifications_words(tmp_path, seed):
    folder, reference, _ = design(tmp_path, seed, golden_steps=6)
    golden = bundle.golden_inputs(folder)
    assert_equals_reference(folder, golden[:, None])
    assert outputs_of_one(brds.hw.load(folder), golden).tolist() == reference.outputs(
        golden.tolist()
    )
    checked = check(folder, f"CFLAGS={STRICT}")
    assert checked.returncode == 0 and "PASS" in checked.stdout, checked.stderr


@needs_simulator
@pytest.mark.parametrize("seed", mostly_slow(EXACT_SEEDS, 1))
def test_no_word_of_the_rtl_differs(tmp_path, seed):
    assert verification.verify(design(tmp_path, seed, golden_steps=3)[0], "icarus").words


@needs_verilator
@pytest.mark.slow
@pytest.mark.parametrize("seed", EXACT_SEEDS[2::3])
def test_verilators_lint_is_clean(tmp_path, seed):
    assert_lint_is_clean(design(tmp_path, seed)[0])


@needs_simulator
@pytest.mark.slow
@pytest.mark.parametrize("lanes", [(2, 4), (3, 3)], ids=["in banks", "not in banks"])
def test_dense_sides_take_beats_of_two_words(tmp_path, lanes):
    save_random_stack(tmp_path / "hw", [(3, 11, 1, 1, 1, 1, 6), (11, 4, 11, 4, *lanes, 1)], *NARROW)
    assert verification.verify(tmp_path / "hw", "icarus").words


@pytest.mark.usefixtures("strict_dtypes", "optimised")
@pytest.mark.parametrize(
    "case",
    mostly_slow(
        [
            (keep, batch, narrow)
            for keep in (64, 50, 20)
            for batch, narrow in [(5, (4, 8)), (1, (8, 16)), (5, (16, 20))]
        ],
        1,
    ),
)
def test_each_quick_layout_gives_the_specifications_words(tmp_path, case):
    keep, batch, narrow = case
    cell = max(16, narrow[1])
    layers = [(64, 64, keep, keep, 8, 8, 1)]
    built = save_random_stack(tmp_path / "hw", layers, cell, "nearest", "saturate", narrow)
    x = built.to_words(np.random.default_rng(0).normal(0, 1, (3, batch, 64)))
    assert_equals_reference(tmp_path / "hw", x, streams=1)
    program = str(jax.make_jaxpr(lambda x: brds.hw.run(built, x))(x))
    assert set(re.findall(r":([a-z]+\d*)\[", program)) <= {"i32", "u32", "i8", "u8", "bool"}
    if (keep, batch, narrow) == (64, 5, (4, 8)):
        assert program.count("dot_general") == 2  # One for each side.


@pytest.mark.slow
def test_one_stream_gathers_from_an_h_too_long_for_bytes(tmp_path):
    built = save_random_stack(tmp_path / "hw", [(3, 260, 1, 9, 1, 3, 1)], *NARROW)
    assert_equals_reference(tmp_path / "hw", built.to_words(np.full((3, 1, 3), 2.0)))


@pytest.mark.slow
@pytest.mark.parametrize("bits", [4, 8])
def test_the_c_models_loops_for_bytes_and_nibbles_take_rows_of_any_length(tmp_path, bits):
    save_random_stack(tmp_path / "hw", [(37, 16, 37, 16, 4, 4, 1)], *NARROW[:3], (bits, 8))
    checked = check(tmp_path / "hw", f"CFLAGS={STRICT}")
    assert checked.returncode == 0 and "PASS" in checked.stdout, checked.stderr


@pytest.mark.slow
def test_an_accelerator_may_be_an_argument_of_a_jitted_function(tmp_path):
    x = np.array(write_random_bundle(tmp_path, 3, 16, narrow=8))
    accelerator = brds.hw.load(tmp_path)
    traced = jax.jit(lambda given: brds.hw.run(given, x).c)(accelerator)
    np.testing.assert_array_equal(traced, brds.hw.run(accelerator, x).c)


def test_lanes_and_engines_change_no_word():
    shape, found = Shape(9, 10, 4, 10, batch=1, steps=4), []
    for multipliers, engines in ((2, 1), (9, 3)):
        accelerator, *_, x = random_layer(shape, multipliers, engines, clamped=True, narrow=(4, 8))
        found.append(np.asarray(brds.hw.run(accelerator, x).c))
    np.testing.assert_array_equal(*found)
    assert len(np.unique(found)) > 20


@pytest.mark.slow
def test_a_trace_has_each_sides_exact_sum(tmp_path):
    x = [step[0] for step in write_random_bundle(tmp_path, 5, 16, narrow=8, kinds=["gru"])]
    accelerator, reference = brds.hw.load(tmp_path), ExactReference(tmp_path)
    traces, layer = brds.hw.trace(accelerator, x, 2), reference.manifest["layers"][0]
    for (unit, number), (_, stored) in reference.rows(layer)[0].items():
        wanted = sum(weight * x[2][column] for column, weight in stored.get("x", (0, []))[1])
        assert traces[0]["sum_x"].word[number * layer["hidden_size"] + unit] == wanted
    rows = list(tracing.trace_rows(accelerator, traces))
    assert len(rows) == sum(signal.word.size for trace in traces for signal in trace.values())


@pytest.mark.parametrize(
    ("keep", "addresses", "bits"), [(64, "none", 0), (32, "mask", 64), (4, "gaps", 4 * 6)]
)
def test_a_matrix_has_the_fewest_bits_of_addresses(tmp_path, keep, addresses, bits):
    built = save_random_stack(tmp_path / "hw", [(64, 64, keep, keep, 4, 4, 2)], *NARROW)
    assert built.geometries[0].addresses("h") == addresses
    size = size_of(built, 0)
    assert stored_bytes(built.designs) == size.bytes
    assert size.address_bytes == 2 * 256 * bits // 8
    assert size.bytes == (256 * (2 * (4 * keep + bits) + 16 + 2 * 12) + 3 * 32 * 32) // 8
    images = tmp_path.glob("hw/layer0/*.mif")
    shapes = (re.findall(r"(?:DEPTH|WIDTH) = (\d+)", path.read_text()) for path in images)
    assert 8 * size.bytes == sum(int(depth) * int(width) for depth, width in shapes)


@pytest.mark.parametrize("words", [NARROW, (13,)], ids=["exact", "paper"])
def test_the_c_model_stores_what_the_chip_does(tmp_path, words):
    built = save_random_stack(tmp_path / "hw", [(64, 64, 32, 64, 4, 8, 1)], *words)
    subprocess.run(["cc", "-c", "brds_weights.c"], cwd=tmp_path / "hw/c", check=True)
    printed = subprocess.check_output(["size", tmp_path / "hw/c/brds_weights.o"], text=True)
    assert int(printed.split()[9]) == pytest.approx(size_of(built, 0).bytes, rel=0.1)


def edit_manifest(**changes):
    def edit(folder):
        manifest = json.loads((folder / "manifest.json").read_text())
        layer = manifest["layers"][0]
        for key, value in changes.items():
            (manifest if key in manifest else layer)[key] = value
        (folder / "manifest.json").write_text(json.dumps(manifest))

    return edit


def fill_first_line(name):
    def edit(folder):
        first, *others = (path := folder / f"layer0/{name}.mem").read_text().split()
        path.write_text("\n".join(["f" * len(first), *others]))

    return edit


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (edit_manifest(activation_bits=17), "activations have 17 bits"),
        (edit_manifest(activation_bits=None), "activation_bits does not suit"),
        (edit_manifest(weight_bits_h=1), "weight_bits_h.*2 to 16"),
        (edit_manifest(weight_bits_x=None), "weight_bits_x is missing"),
        (edit_manifest(addresses_h="none"), "addresses"),
        (edit_manifest(addresses_x="list"), "gaps or mask or none"),
        (fill_first_line("adh_q0"), "adh_q0.mem keeps too many"),
        (fill_first_line("wx_q0"), "wx_q0.mem fills an unused lane"),
    ],
)
def test_a_damaged_bundle_is_refused(tmp_path, edit, cause):
    save_random_stack(tmp_path / "hw", [(3, 8, 3, 5, 4, 2, 1)], *NARROW)
    edit(tmp_path / "hw")
    with pytest.raises(brds.BrdsError, match=cause):
        brds.hw.load(tmp_path / "hw", checksums=False)


def test_inputs_must_fit_the_activations(tmp_path):
    built = save_random_stack(tmp_path / "hw", [(3, 8, 3, 5, 4, 2, 1)], *NARROW)
    assert built.to_words(np.array([1e9])) == 127
    with pytest.raises(brds.BrdsError, match="8-bit"):
        brds.hw.run(built, np.full((1, 1, 3), 128))
