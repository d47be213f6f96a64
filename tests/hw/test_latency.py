"""The latency of one decision: the cost model's against the simulated RTL's."""

import pytest

from brds.configs.hardware import Hardware
from brds.hw.tools import verification
from brds.report import hardware
from brds.stages import sizing
from experiments.random_layers import Words
from tests.hw.designs import design
from tests.hw.test_rtl import needs_simulator


@needs_simulator
@pytest.mark.parametrize("seed", [1, 3, 4, 6])
@pytest.mark.slow
def test_a_decision_takes_nearly_the_modelled_cycles_and_no_more(tmp_path, seed):
    verified = verification.verify(design(tmp_path, seed)[0], "icarus")
    assert 0.6 < verified.latency_cycles / verified.modelled_latency_cycles <= 1
    assert f"one decision on 8 steps: {verified.latency_cycles:,} cycles" in verified.latency_line(
        100
    )


def test_the_report_gives_the_latency_of_all_the_steps_of_a_decision():
    shape = Words().design((6, 20, 6, 20, 6, 20, 4), 32)
    found = sizing.cost_of([shape], Hardware(), decision_steps=20)
    assert 20 <= found.decision.cycles / found.cycles_per_step < 21
    wanted = f"{found.decision.cycles / 200:.2f} us for one decision on 20 steps"
    assert wanted in hardware.cost_rows(found)["Latency"]
