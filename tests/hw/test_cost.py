import csv
import itertools
import json

import pytest

from brds.hw import cost
from brds.hw.cost import devices, storage
from brds.hw.design import timing
from brds.hw.design.geometry import Parallelism
from experiments import logic
from experiments.random_layers import Words
from tests.helpers import results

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
    shape = Words().design((153, 1024, 20, 64, 20, 64, 16), 32)
    found = cost.estimate([shape], devices.find_device("XCKU9P"), 200).layers[0].memories
    assert found["M_WH"].brams == 16 * 14.5  # 1,024 bits wide is 29 halves of 512 x 36.
    assert found["M_X"].brams == 16 * 2 * 10 * 0.5
    assert found["M_AdH"].width == 64 * 10  # A gap can reach 960.


@pytest.mark.parametrize(("bits", "each"), [(8, 1), (18, 1), (19, 2), (27, 2), (28, 4), (32, 4)])
def test_wide_words_take_several_dsps(bits, each):
    shape = Words(bits).design((8, 8, 2, 2, 2, 2, 1), 32)
    assert cost.estimate([shape], devices.find_device("xcku9p"), 200).dsps == 10 * each


def advisable(design):
    return design.fits and design.luts <= 0.7 * design.device.luts


@pytest.mark.parametrize(
    "budget", [(8, 90), (30, 90), (100, 90), (100, 12), (400, 30), (400, 90, 20_000)]
)
def test_the_advised_design_is_as_fast_as_any_that_fits(budget):
    shape = Words().design((70, 90, 5, 11, 1, 1, 1), 32)
    device = devices.find_device("mine", *budget)

    def estimate(*design):
        return cost.estimate([shape.at(Parallelism(*design))], device, 200)

    every = itertools.starmap(estimate, itertools.product(range(1, 7), range(1, 13), range(1, 51)))
    advised = estimate(*cost.fastest([shape], device))
    assert advisable(advised)
    assert advised.cycles_per_step == min(e.cycles_per_step for e in every if advisable(e))


@pytest.mark.parametrize("cycles", [100, 300, 1000, 5000])
def test_the_smallest_design_is_as_small_as_any_that_keeps_up(cycles):
    shape = Words().design((70, 90, 5, 11, 1, 1, 1), 32)
    device = devices.find_device("xc7z020")

    def size(design):
        found = cost.estimate(design, device, 200)
        assert found.cycles_per_step <= cycles
        return found.luts / device.luts + found.dsps / device.dsps + found.brams / device.brams

    counts = itertools.product(range(1, 7), range(1, 13), range(1, 31))
    every = [[shape.at(Parallelism(*design))] for design in counts]
    quick = [d for d in every if cost.estimate(d, device, 200).cycles_per_step <= cycles]
    assert size(cost.smallest([shape], device, cycles)) == pytest.approx(min(map(size, quick)))


@pytest.mark.parametrize("device", devices.DEVICES)
def test_advice_leaves_luts_to_spare(brds, device):
    shape = "--input_size=128", "--hidden_size=128", f"--device={device}"
    found = json.loads(brds("estimate", *shape, "--steps_per_second=16000", "--json").out)
    assert found["luts"] == found["smallest"]["luts"] and found["steps_per_second"] >= 16_000
    assert found["mhz"] == (90 if device.startswith("lfe") else 200)
    for advised in (found["smallest"], found["fastest"]):
        assert advised["fits"] and advised["luts"] <= 0.7 * found["device"]["luts"]


def test_memories_hidden_in_luts_do_not_fit(brds):
    design = "--lanes_x=4", "--lanes_h=13", "--engines=103"
    found = json.loads(brds("estimate", *PAPER, *design, "--json").out)
    assert found["dsps"] <= 2520 and found["brams"] <= 912
    assert found["luts"] > 1e6 and not found["fits"]


def test_the_papers_shape_beats_the_published_design(brds):
    found = json.loads(brds("estimate", *PAPER, "--engines=8", "--json").out)
    assert found["brams"] <= 600 and found["dsps"] <= 720 and found["cycles_per_step"] <= 560
    assert found["fits"]


def test_the_model_is_within_a_fifth_of_yosys_on_designs_that_it_was_not_fitted_to():
    with logic.TABLE.open(encoding="utf-8") as file:
        rows = {(row["design"], row["family"]): row for row in csv.DictReader(file)}
    for design, family in itertools.product(logic.HELD_OUT, logic.PARTS):
        modelled, counted = design.modelled(family), rows[design.name, family]
        for name in ("luts", "flip_flops", "dsps"):
            wanted = pytest.approx(float(counted[name]), rel=0.2)
            assert getattr(modelled, name) == wanted, (design, family, name)
        most = float(counted["brams"]) * (1 if family == devices.ECP5 else 2)  # Vivado takes more.
        assert float(counted["brams"]) <= modelled.brams <= most, (design, family)


def brams_in_yosys(shapes, family):
    links = timing.words_a_beat([shape.geometry for shape in shapes])
    return sum(
        memory.brams_in_yosys(family)
        for shape, x_words in zip(shapes, links, strict=True)
        for memory in storage.memories(shape, x_words).values()
    )


def test_the_models_copy_of_yosyss_tiling_gives_its_very_block_rams():
    with logic.TABLE.open(encoding="utf-8") as file:
        counted = {(row["design"], row["family"]): row["brams"] for row in csv.DictReader(file)}
    for design, family in itertools.product(logic.FITTED + logic.HELD_OUT, logic.PARTS):
        tiled = brams_in_yosys(design.shapes, family)
        assert float(counted[design.name, family]) == tiled <= design.modelled(family).brams


@pytest.mark.parametrize("family", ["xc7", "xcu", "xcup"])
def test_block_rams_are_counted_as_in_vivados_guide(family):
    """UG906's memory of 40K x 36 takes 72, because its depth counts as 64K."""
    assert storage.plain(36, 40 * 1024, 1).brams(family) == 72
    assert storage.plain(36, 1024, 1).brams(family) == 1
    assert storage.plain(36, 3000, 1).brams(family) == storage.plain(36, 4096, 1).brams(family) == 4


def test_a_clock_that_no_ecp5_reaches_gets_no_rate(brds):
    shape = "--input_size=8", "--hidden_size=8", "--device=lfe5u-25f"
    brds("estimate", *shape, "--mhz=200").assert_refused("--mhz=130", "brds synth")
    brds("estimate", *shape, "--mhz=120").assert_ok()


@pytest.mark.slow
def test_a_run_builds_the_smallest_design_for_its_rate(brds, workdir):
    run = "run", f"--workdir={workdir}", "--config.hw.widths="
    before = results(workdir)["hardware"]["cost"]
    brds(*run, "--steps_per_second=500000").assert_ok()
    built = results(workdir)["hardware"]["cost"]
    assert built["steps_per_second"] >= 500_000 and built["dsps"] < before["dsps"] / 2
    assert built["layers"] == built["smallest"]["layers"]

    failed = brds(*run, "--steps_per_second=1e9")
    assert failed.status == 1 and "the fastest does" in failed.err.splitlines()[-1]
    assert results(workdir)["hardware"]["cost"] == built
    brds(*run, "--steps_per_second=9", "--config.hw.engines=2").assert_refused("only one")
    brds(*run, "--config.hw.engines=3").assert_ok()
    assert [layer["engines"] for layer in results(workdir)["hardware"]["layers"]] == [3, 3]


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
