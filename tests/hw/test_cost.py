import itertools
import json

import pytest

from brds.hw import cost
from brds.hw.cost import devices
from brds.hw.design.memories import Geometry

PAPER = ["--input_size=153", "--hidden_size=1024", "--keep_x=20", "--keep_h=64"]


@pytest.mark.parametrize(
    ("engines", "cycles", "multipliers", "peak"), [(4, 1024, 336, 134.4), (16, 256, 1344, 537.6)]
)
def test_both_readings_of_the_paper(brds, engines, cycles, multipliers, peak):
    found = json.loads(brds("estimate", *PAPER, f"--engines={engines}", "--watts=9", "--json").out)
    assert (found["issue_cycles"], found["multipliers"]) == (cycles, multipliers)
    assert found["peak_gops"] == pytest.approx(peak)
    seconds = found["cycles_per_step"] / 200e6
    assert found["gops"] == pytest.approx(2 * 344_064 / seconds / 1e9)
    assert found["effective_gops"] == pytest.approx(2 * 4096 * (153 + 1024) / seconds / 1e9)
    assert found["gops_per_watt"] == pytest.approx(found["gops"] / 9)
    assert found["layers"][0]["memories"]["M_WH"]["bits"] == 4096 * 64 * 16
    assert f"{cycles:,} issue cycles" in brds("estimate", *PAPER, f"--engines={engines}").out


def test_port_width_sets_the_block_rams_of_a_shallow_memory():
    shape = cost.LayerShape.worst_case(Geometry(153, 1024, 20, 64, 20, 64, 16), 32)
    found = cost.estimate([shape], 16, devices.find_device("XCKU9P"), 200).layers[0].memories
    assert found["M_WH"].brams == 16 * 14.5  # 1,024 bits wide is 29 halves of 512 x 36.
    assert found["M_X"].brams == 16 * 2 * 10 * 0.5
    assert found["M_AdH"].width == 64 * 10  # A gap can reach 960.


@pytest.mark.parametrize(("bits", "each"), [(8, 1), (18, 1), (19, 2), (27, 2), (28, 4), (32, 4)])
def test_wide_words_take_several_dsps(bits, each):
    shape = cost.LayerShape.worst_case(Geometry(8, 8, 2, 2, 2, 2, 1), 32)
    assert cost.estimate([shape], bits, devices.find_device("xcku9p"), 200).dsps == 10 * each


@pytest.mark.parametrize(("dsps", "brams"), [(8, 90), (30, 90), (100, 90), (100, 12), (400, 30)])
def test_the_advised_design_is_as_fast_as_any_that_fits(dsps, brams):
    shape = cost.LayerShape.worst_case(Geometry(70, 90, 5, 11, 1, 1, 1), 32)
    device = devices.find_device("mine", dsps, brams)

    def estimate(*design):
        return cost.estimate([cost.with_parallelism(shape, *design)], 16, device, 200)

    every = itertools.starmap(estimate, itertools.product(range(1, 7), range(1, 13), range(1, 51)))
    advised = estimate(*cost.fastest([shape], 16, device))
    assert advised.fits
    assert advised.cycles_per_step == min(e.cycles_per_step for e in every if e.fits)


def test_a_budget_that_nothing_fits_is_said_so(brds):
    printed = brds("estimate", *PAPER, "--dsps=4").assert_ok().out
    assert "does not fit" in printed and "none;" in printed


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--keep_x=200", "153"),
        ("--keep_h=0", "keep_h"),
        ("--device=x", "xcku9p"),
        ("--bits=3", "4"),
    ],
)
def test_a_bad_shape_is_refused(brds, flag, cause):
    brds("estimate", *PAPER, flag).assert_refused(cause)
