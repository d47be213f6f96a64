"""Designs that send more than the last layer's h, held to the specification's own states."""

import json
import runpy
import shutil
import subprocess

import numpy as np
import pytest

import brds
from brds.hw import bundle, cost
from brds.hw.cost import devices
from brds.hw.design.circuit import circuit_of
from brds.hw.tools import verification
from experiments.random_layers import save_random_stack
from tests.helpers import mostly_slow
from tests.hw.exact_reference import reference_of
from tests.hw.random_bundles import write_random_bundle
from tests.hw.reference import KINDS
from tests.hw.test_c_model import STRICT, check
from tests.hw.test_rtl import assert_lint_is_clean, needs_simulator, needs_verilator

SEEDS = 0, 1, 2, 4  # The last is of the exact datapath.
# Beats of 2 words and of 3. The lower h takes more beats than the last, and neither fills its last.
LAYERS = [(3, 11, 1, 1, 1, 1, 6), (11, 4, 1, 2, 1, 2, 9)]


def design(folder, seed):
    """A bundle of two or three layers in any directions, which sends every h and most c."""
    kinds = [KINDS[(seed + n) % 4] for n in range(2 + seed % 2)]
    options = {"most_engines": 7, "kinds": kinds, "narrow": 7 if seed == SEEDS[-1] else None}
    x = np.array(write_random_bundle(folder / "raw", seed, 13, **options))
    plain = brds.hw.load(folder / "raw")
    wanted = [(n, name) for n in range(len(plain.layers)) for name in "hc"[: 1 + (n + seed) % 3]]
    bundle.save(plain.sending(wanted), x.reshape(-1, x.shape[2])[:8], folder / "hw")
    return folder / "hw"


@pytest.fixture(scope="module")
def two_layers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sending")
    plain = save_random_stack(folder / "plain", LAYERS, 16)
    sending = plain.sending([(0, "h"), (1, "c")])
    bundle.save(sending, bundle.golden_inputs(folder / "plain"), folder / "hw")
    return folder / "hw"


def specified(folder, x):
    """Each step's outputs, from the specification's own h and c of every layer."""
    reference, given, own = reference_of(folder), {}, {}
    for n, layer in enumerate(reference.manifest["layers"]):
        cell = {"direction": "forward", "paired": False} | layer.get("cell", {})
        h, own[n], _ = reference.run_layer(layer, x[:: 1 if cell["direction"] == "forward" else -1])
        given[n] = h[:: -1 if cell["direction"] == "backward" else 1]
        if not cell["paired"]:
            x = given[n]
        elif cell["direction"] == "backward":
            x = [a + b for a, b in zip(given[n - 1], given[n], strict=True)]
    parts = [{"h": given, "c": own}[s["signal"]][s["layer"]] for s in reference.manifest["sends"]]
    return np.concatenate(parts, -1)


@pytest.mark.parametrize("seed", mostly_slow(SEEDS, 1))
def test_the_emulator_and_the_c_model_give_the_specifications_words(tmp_path, seed):
    folder = design(tmp_path, seed)
    x = bundle.golden_inputs(folder)
    valid = np.arange(8)[:, None] < [8, 5]
    h = np.asarray(brds.hw.run(brds.hw.load(folder), np.stack([x, x], 1), valid=valid).h)
    np.testing.assert_array_equal(h[:, 0], specified(folder, x.tolist()))
    np.testing.assert_array_equal(h[:5, 1], specified(folder, x[:5].tolist()))
    assert not h[5:, 1].any()
    checked = check(folder, f"CFLAGS={STRICT}")
    assert checked.returncode == 0 and "PASS" in checked.stdout, checked.stderr


@needs_simulator
@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_rtl_sends_every_part_in_any_direction(tmp_path, seed):
    assert verification.verify(design(tmp_path, seed)).words


@needs_simulator
@pytest.mark.slow
def test_the_rtl_sends_every_part_at_the_same_rate(two_layers):
    verified = verification.verify(two_layers)
    assert verified.sequence_cycles == 8 * max(verified.cycles_per_step)
    assert verified.latency_cycles <= verified.modelled_latency_cycles


@needs_simulator
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("brds_core.sv", "(made_data) : c_data", "(~made_data) : c_data"),
        ("brds_core.sv", "(made_data) : c_data", "(made_data) : ~c_data"),
        ("brds_core.sv", ".DEPTH(DEPTH)", ".DEPTH(DEPTH / 3)"),
    ],
)
def test_the_testbench_catches_a_broken_tap(two_layers, tmp_path, name, right, wrong):
    path = shutil.copytree(two_layers, tmp_path / "hw") / "rtl" / name
    path.write_text(path.read_text().replace(right, wrong))
    with pytest.raises(brds.BrdsError, match=r"tapped|stopped"):
        verification.verify(tmp_path / "hw")


@needs_verilator
@pytest.mark.slow
def test_verilators_lint_is_clean(tmp_path, two_layers):
    assert_lint_is_clean(design(tmp_path, 1))
    assert_lint_is_clean(two_layers)


PROGRAM = r"""
#include <stdio.h>
#include "brds_driver.h"
int main(void) {
    uint8_t packet[BRDS_Y_BYTES(2)];
    int32_t y[2 * BRDS_OUTPUTS];
    double values[2 * BRDS_OUTPUTS];
    if (fread(packet, 1, sizeof packet, stdin) != sizeof packet) return 1;
    brds_unpack(packet, 2, y);
    brds_to_floats(y, 2, values);
    for (int n = 0; n < 2 * BRDS_OUTPUTS; n++) printf("%.17g ", values[n]);
}
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="no cc")
def test_the_drivers_take_each_part_from_its_slots_in_its_own_format(two_layers):
    accelerator, words = brds.hw.load(two_layers), np.arange(-19, 19).reshape(2, 19) * 99
    lower, last = (layer.frac for layer in accelerator.layers)
    assert last.c != last.h
    wanted = words / 2.0 ** np.repeat([lower.h, last.h, last.c], [11, 4, 4])
    beats = [
        np.pad(part, [(0, 0), (0, 6 * a_beat - part.shape[1])]).reshape(2, 6, a_beat)
        for part, a_beat in zip(np.split(words, [11, 15], 1), (2, 3, 3), strict=True)
    ]
    packet = np.concatenate(beats, 2).astype("<i2").tobytes()
    np.testing.assert_array_equal(accelerator.to_floats(words), wanted)

    driver = runpy.run_path(two_layers / "driver/brds_driver.py")["Driver"].of_bundle(
        two_layers, None
    )
    assert driver.output_bytes(2) == len(packet)
    assert driver.to_floats(driver.unpack(packet)) == wanted.tolist()

    (two_layers / "driver/main.c").write_text(PROGRAM)
    command = ["cc", *STRICT.split(), "-o", "main", "main.c", "brds_driver.c"]
    subprocess.run(command, cwd=two_layers / "driver", check=True)
    printed = subprocess.check_output([two_layers / "driver/main"], input=packet, env={})
    assert list(map(float, printed.split())) == wanted.ravel().tolist()


def test_only_a_design_that_sends_more_has_another_manifest_circuit_and_cost(two_layers):
    plain, sending = (brds.hw.load(two_layers.with_name(name)) for name in ("plain", "hw"))
    manifests = [
        json.loads((two_layers.with_name(n) / "manifest.json").read_text()) for n in ("plain", "hw")
    ]
    assert ["sends" in manifest for manifest in manifests] == [False, True]
    assert plain.sends == [(1, "h")] and sending.sends == [(0, "h"), (1, "h"), (1, "c")]
    assert circuit_of(plain).signature != circuit_of(sending).signature
    assert "layer 0's sends_h is 1, not 0" in circuit_of(sending).differences(circuit_of(plain))
    device = devices.find_device("xc7z020")
    less, more = (cost.estimate(a.designs, device, 100) for a in (plain, sending))
    assert more.luts > less.luts and more.cycles_per_step == less.cycles_per_step
    assert more.layers[0].memories["sent h"].width == 32 and "sent c" in more.layers[1].memories


@pytest.mark.parametrize("first", [{"layer": 5, "signal": "h"}, {"layer": 0, "signal": "z"}, 3])
def test_a_list_that_cannot_be_sent_is_refused(two_layers, tmp_path, first):
    path = shutil.copytree(two_layers, tmp_path / "hw") / "manifest.json"
    manifest = json.loads(path.read_text())
    manifest["sends"][0] = first
    path.write_text(json.dumps(manifest))
    with pytest.raises(brds.BrdsError, match="sends"):
        brds.hw.load(tmp_path / "hw")


@needs_simulator
@pytest.mark.slow
def test_every_part_comes_through_a_simulated_board(brds, two_layers, tmp_path):
    np.save(tmp_path / "x.npy", bundle.golden_inputs(two_layers)[None, :2])
    given = f"--bundle={two_layers}", f"--inputs={tmp_path / 'x.npy'}"
    done = brds("board", *given, "--simulate", "--simulator=icarus").assert_ok()
    assert "No word differs" in done.out and f"{2 * 19} outputs" in done.out
