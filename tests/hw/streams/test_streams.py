"""The streams under cocotb. The scenarios are in the modules beside this one."""

import shutil

import pytest
from cocotb_tools.check_results import get_results
from cocotb_tools.runner import get_runner

from brds.hw.tools import simulators
from experiments.random_layers import save_random_stack
from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("iverilog"), reason="no Icarus Verilog")
SCENARIOS = {"top": 10, "core": 13}
# X, H, X_SP, H_SP, R_x, R_h and Q of each layer.
STACKS = {
    "one engine": [(5, 6, 2, 3, 1, 1, 1)],
    "two words a beat": [(19, 11, 2, 2, 2, 2, 6), (11, 7, 3, 3, 2, 1, 2)],
    "three words a beat": [(3, 10, 1, 2, 1, 2, 9)],
}


@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize("design", SCENARIOS)
@pytest.mark.slow
def test_every_scenario(tmp_path, monkeypatch, design, stack):
    for seed, (name, segments) in enumerate({"first": 8, "second": 8, "other": 16}.items()):
        save_random_stack(
            tmp_path / name, STACKS[stack], 13, segments=segments, seed=seed, any_gap=True
        )
    monkeypatch.syspath_prepend(ROOT)
    folder, runner = tmp_path / "first", get_runner("icarus")
    runner.build(
        sources=[folder / name for name in simulators.design_sources(folder)],
        hdl_toplevel=f"brds_{design}",
        build_dir=tmp_path / "build",
        timescale=("1ns", "1ps"),
    )
    results = runner.test(
        test_module=["tests.hw.streams.on_both", f"tests.hw.streams.on_{design}"],
        hdl_toplevel=f"brds_{design}",
        test_dir=folder,
        extra_env={"BRDS_BUNDLES": str(tmp_path), "PYTHONWARNINGS": "ignore"},
    )
    assert get_results(results) == (SCENARIOS[design], 0)
