"""The streams under cocotb. The scenarios are in the modules beside this one."""

import itertools
import shutil

import numpy as np
import pytest
from cocotb_tools.check_results import get_results
from cocotb_tools.runner import get_runner

from brds.hw import bundle
from brds.hw.tools import simulators
from experiments.random_layers import save_random_stack
from tests.helpers import ROOT
from tests.hw.random_bundles import write_random_bundle

pytestmark = pytest.mark.skipif(not shutil.which("iverilog"), reason="no Icarus Verilog")
SCENARIOS = {"top": 10, "core": 13}
TWO_SWEEPS = ["projected_lstm", "gru_reset_before"]
# X, H, X_SP, H_SP, R_x, R_h and Q of each layer.
STACKS = {
    "one engine": [(5, 6, 2, 3, 1, 1, 1)],
    "two words a beat": [(19, 11, 2, 2, 2, 2, 6), (11, 7, 3, 3, 2, 1, 2)],
    "three words a beat": [(3, 10, 1, 2, 1, 2, 9)],
}


@pytest.mark.parametrize(
    ("design", "stack"), [("top", "one engine"), *(("core", s) for s in STACKS)]
)
@pytest.mark.slow
def test_every_scenario(tmp_path, monkeypatch, design, stack):
    for seed, (name, segments) in enumerate({"first": 8, "second": 8, "other": 16}.items()):
        save_random_stack(
            tmp_path / name, STACKS[stack], 13, segments=segments, seed=seed, any_gap=True
        )
    passed = simulate(tmp_path, monkeypatch, design, ["on_both", f"on_{design}"])
    assert passed == (SCENARIOS[design], 0)


def simulate(bundles, monkeypatch, design, modules):
    """The number of scenarios, and of those that failed."""
    monkeypatch.syspath_prepend(ROOT)
    folder, runner = bundles / "first", get_runner("icarus")
    runner.build(
        sources=[folder / name for name in simulators.design_sources(folder)],
        hdl_toplevel=f"brds_{design}",
        build_dir=bundles / "build",
        timescale=("1ns", "1ps"),
    )
    results = runner.test(
        test_module=[f"tests.hw.streams.{module}" for module in modules],
        hdl_toplevel=f"brds_{design}",
        test_dir=folder,
        extra_env={"BRDS_BUNDLES": str(bundles), "PYTHONWARNINGS": "ignore"},
    )
    return get_results(results)


def has_states(first, second):
    return (
        all(g.has_start and g.cell.streams for g in (first, second))
        and first.output_size < first.hidden_size
    )


def is_dense(geometries):
    return geometries[0].addresses("h") == "none" and geometries[0].lanes_h > 1


def has_buffers(first, *others):
    return first.cell.paired and first.max_steps < 10 and len(others) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "kinds", "suits", "narrow"),
    [
        ("on_stored_state", TWO_SWEEPS, lambda g: len(g) == 2 and has_states(*g), None),
        (
            "on_stored_state",
            TWO_SWEEPS,
            lambda g: len(g) == 2 and has_states(*g) and is_dense(g),
            11,
        ),
        ("on_buffers", ["gru"], lambda g: has_buffers(*g), None),
    ],
)
def test_the_scenarios_of_other_cells(tmp_path, monkeypatch, module, kinds, suits, narrow):
    for seed in itertools.count():
        raw = tmp_path / str(seed)
        x = write_random_bundle(raw, seed, 13, loud=False, kinds=kinds, narrow=narrow)
        if suits([layer.geometry for layer in bundle.load(raw).layers]):
            break
    for name in ("first", "second"):
        bundle.save(bundle.load(raw), np.array(x)[:, 0], tmp_path / name)
    assert simulate(tmp_path, monkeypatch, "core", [module]) == (3, 0)
