"""The SystemVerilog against the emulator, the cost model and the tools."""

import itertools
import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import brds
from brds.hw import bundle, cost
from brds.hw.cost import devices
from brds.hw.tools import simulators, verification
from experiments.random_layers import Shape, random_layer
from tests.helpers import mostly_slow
from tests.hw.reference import write_random_bundle

needs_simulator = pytest.mark.skipif(
    not simulators.available(), reason="no simulator; see docs/rtl.md"
)
needs_verilator = pytest.mark.skipif(
    "verilator" not in simulators.available(), reason="no Verilator"
)
CASES = list(itertools.product([8, 13, 16, 24], ["floor", "nearest"], ["saturate", "wrap"]))


def random_bundle(folder, seed, *arithmetic):
    x = np.array(write_random_bundle(folder / "raw", seed, *arithmetic, most_engines=7))
    bundle.save(brds.hw.load(folder / "raw"), x.reshape(-1, x.shape[2])[:8], folder / "hw")
    return folder / "hw"


def test_the_random_configurations_cover_the_awkward_cases(tmp_path):
    shapes = []
    for seed, case in enumerate(CASES):
        write_random_bundle(tmp_path / str(seed), seed, *case, most_engines=7)
        shapes += [layer.geometry for layer in brds.hw.load(tmp_path / str(seed)).layers]
    assert len(shapes) > len(CASES)
    assert any(g.passes > 2 for g in shapes) and any(
        g.lanes_h * g.passes > g.keep_h for g in shapes
    )
    assert any(g.hidden_size % g.engines for g in shapes)
    assert any(g.engines > 4 * g.passes for g in shapes)


@needs_simulator
@pytest.mark.parametrize("seed", mostly_slow(range(len(CASES))))
def test_no_word_differs_on_a_random_configuration(tmp_path, seed):
    folder = random_bundle(tmp_path, seed, *CASES[seed])
    units = sum(layer.geometry.hidden_size for layer in brds.hw.load(folder).layers)
    assert verification.verify(folder).words == 2 * 8 * 2 * units  # Twice over 8 steps, h and c.


@needs_simulator
def test_verify_passes_a_run_and_finds_one_flipped_bit(brds, workdir):
    assert "No word differs" in brds("verify", f"--workdir={workdir}").assert_ok().out
    path = workdir / "hw/layer1/wx_q2.mem"
    words = path.read_text().split()
    words[5] = f"{int(words[5], 16) ^ 0x4000:0{len(words[5])}x}"  # Of local unit 1.
    path.write_text("\n".join(words) + "\n")
    failed = brds("verify", f"--workdir={workdir}")
    assert failed.status == 1 and "layer 1, step 0, unit 6" in failed.err.splitlines()[-1]


@needs_simulator
@pytest.mark.slow
def test_verify_runs_a_users_sequences_end_to_end_and_says_what_it_clamped(brds, workdir):
    x = np.zeros((2, 5, 12))
    x[1, 3, :4] = 1e6
    np.save(workdir / "x.npy", x)
    printed = (
        brds("verify", f"--workdir={workdir}", f"--inputs={workdir / 'x.npy'}").assert_ok().out
    )
    assert "4 inputs lie outside" in printed and "runs of 10 steps" in printed


@needs_simulator
@pytest.mark.parametrize(
    ("name", "pattern", "wrong", "cause"),
    [
        ("rtl/brds_parameters.svh", r"STEP\(n\) ", "STEP(n) 1 + ", "cycles"),
        ("manifest.json", 'step": ', 'step": 1', "cycles"),
        ("rtl/brds_parameter_memory.sv", r"load_select\[NUMBER\]", "1'b0", "after reloading"),
        ("rtl/brds_controller.sv", r"&& owed <= [^;]*", "", "with stalls"),
        ("rtl/brds_controller.sv", r"!bank, ends_sequence", "!bank, 1'b0", "second sequence"),
    ],
)
@pytest.mark.slow
def test_the_testbench_catches_a_broken_design(tmp_path, name, pattern, wrong, cause):
    path = random_bundle(tmp_path, 2, 16) / name
    path.write_text(re.sub(pattern, wrong, path.read_text()))
    with pytest.raises(brds.BrdsError, match=cause):
        verification.verify(tmp_path / "hw")


def test_without_a_simulator_it_says_how_to_get_one(brds, finished_run, monkeypatch):
    monkeypatch.setenv("PATH", "")
    brds("verify", f"--workdir={finished_run}").assert_refused("apt install", "[rtl]")


@needs_verilator
@pytest.mark.slow
def test_the_papers_shape_keeps_its_multipliers_busy(tmp_path):
    accelerator, *_, x = random_layer(Shape(153, 1024, 20, 64, batch=1, steps=8))
    bundle.save(accelerator, x[:, 0], tmp_path / "hw")
    (cycles,) = verification.verify(tmp_path / "hw", "verilator").cycles_per_step
    assert 4096 * (20 + 64) / (4 * 84 * cycles) >= 0.95


@needs_verilator
@pytest.mark.parametrize("seed", mostly_slow(range(len(CASES))))
def test_verilators_lint_is_clean(tmp_path, seed):
    folder = random_bundle(tmp_path, seed, *CASES[seed])
    design = [name for name in simulators.sources(folder) if "testbench" not in name]
    linted = simulators.verilator(
        ["--lint-only", "-Wall", "--top-module", "brds_top", *design], folder
    )
    assert linted.returncode == 0 and "%" not in linted.stderr, linted.stderr


@pytest.mark.skipif(not shutil.which("yosys"), reason="no Yosys")
@pytest.mark.parametrize(("shape", "lanes"), [((80, 72, 2, 3), 5), ((20, 130, 5, 4), 2)])
@pytest.mark.slow
def test_yosys_infers_the_modelled_dsps_and_block_rams_and_no_latch(tmp_path, shape, lanes):
    accelerator, *_, x = random_layer(Shape(*shape, 1, 8), lanes, engines=1)
    bundle.save(accelerator, x[:, 0], folder := tmp_path / "hw")
    design = " ".join(name for name in simulators.sources(folder) if "testbench" not in name)
    # Mapping the remaining logic to LUTs is slow, and changes none of these counts.
    script = (
        f"read_verilog -sv -defer -Irtl {design}; synth_xilinx -family xcup -top brds_top -flatten"
    )
    script += " -run :map_ffram; tee -q -o cells.json stat -json"
    subprocess.run(["yosys", "-q", "-p", script], cwd=folder, check=True, capture_output=True)
    cells = json.loads((folder / "cells.json").read_text())["design"]["num_cells_by_type"]
    (layer,) = accelerator.layers
    modelled = cost.LayerShape(layer.geometry, layer.gap_bits("x"), layer.gap_bits("h"), 32)
    wanted = cost.estimate([modelled], 16, devices.find_device("xcku9p"), 200)
    assert cells["DSP48E2"] == wanted.dsps
    assert cells.get("RAMB36E2", 0) + cells.get("RAMB18E2", 0) / 2 == wanted.brams > 0
    assert not [name for name in cells if "latch" in name.lower() or name.startswith("LD")]
