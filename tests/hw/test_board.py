"""`brds board` against the simulated top level, on a pseudo-terminal; and `brds synth --board`."""

import json
import os
import random
import re

import numpy as np
import pytest

from brds import BrdsError
from brds.hw.bundle import naming
from brds.hw.tools import boards, link, simulated_board, simulators
from experiments.random_layers import save_random_stack
from tests.hw.designs import design
from tests.hw.test_rtl import needs_simulator, needs_verilator

SMALL = [(3, 4, 1, 1, 1, 1, 1)]
PINS = """// Mine.
LOCATE COMP "clock" SITE "G2";
FREQUENCY PORT "clock" 12.0 MHz;
LOCATE COMP "uart_rx" SITE "M1";
LOCATE COMP "uart_tx" SITE "L4";
# LOCATE COMP "led" SITE "B2";
"""


@needs_simulator
@pytest.mark.slow
def test_the_golden_vectors_go_through_a_simulated_board(brds, tmp_path):
    folder = design(tmp_path, 0, golden_steps=3)[0]
    assert "No word differs" in brds("board", f"--bundle={folder}", "--simulate").assert_ok().out


@needs_simulator
@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 28])  # The last is of the exact datapath.
def test_a_users_sequences_give_the_specifications_words(brds, tmp_path, seed):
    folder, reference, sequences = design(tmp_path, seed, "voice")
    np.savez(tmp_path / "x.npz", *sequences)
    files = f"--inputs={tmp_path / 'x.npz'}", f"--outputs={tmp_path / 'y.npz'}"
    brds("board", f"--bundle={folder}", "--simulate", "--simulator=icarus", *files).assert_ok()
    for x, y in zip(sequences, np.load(tmp_path / "y.npz").values(), strict=True):
        assert np.atleast_2d(y).tolist() == reference.outputs(x.tolist())


class Cable:
    def __init__(self):
        self.rng, self.rate, self.faults, self.left = random.Random(0), 0, 0, float("inf")

    def __call__(self, data):
        self.left -= len(data)
        return b"".join(map(self.carry, data)) if self.left > 0 else b""

    def carry(self, byte):
        if self.rng.random() >= self.rate:
            return bytes([byte])
        self.faults += 1
        wrong = byte ^ 1 << self.rng.randrange(8)
        return bytes(self.rng.choice([[], [wrong], [byte, byte], [0x7E], [0x7D], [byte, 0x7E]]))


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """A board with the first model's weights, and the command for it."""
    folder, cable = tmp_path_factory.mktemp("bench"), Cable()
    for seed, name in enumerate(["first", "second"]):
        save_random_stack(folder / name, SMALL, 16, seed=seed, any_gap=True)
    save_random_stack(folder / "other", SMALL, 12)
    with simulated_board.running(folder / "first", "verilator", cable) as port:
        yield folder, cable, port


@pytest.fixture
def board(brds, bench):
    folder, cable, port = bench
    cable.__init__()

    def run(name, *flags, steps=0):
        np.save(folder / "x.npy", np.random.default_rng(0).normal(size=(2, steps, 3)))
        inputs = [f"--inputs={folder / 'x.npy'}"] * bool(steps)
        return brds("board", f"--bundle={folder / name}", f"--port={port}", *inputs, *flags)

    run("first", "--load").assert_ok()
    return run, cable


@needs_verilator
@pytest.mark.slow
class TestOnAPort:
    def test_more_bytes_than_the_counts_hold(self, board):
        assert "44,000 outputs" in board[0]("first", steps=5500).assert_ok().out

    def test_bytes_are_lost_damaged_and_added(self, board):
        run, cable = board
        cable.rate = 0.004
        assert "sent again" in run("second", "--load", steps=400).assert_ok().out
        assert cable.faults > 40

    def test_other_weights_are_noticed_and_can_be_loaded(self, board):
        run, _ = board
        failed = run("second")
        assert failed.status == 1 and re.search("sequence 0, step 0.*--load", failed.err)
        run("second", "--load").assert_ok()
        run("second").assert_ok()
        run("other", "--load").assert_refused("circuit")

    def test_a_cable_that_is_pulled_in_a_load_loses_nothing(self, board, monkeypatch):
        run, cable = board
        monkeypatch.setattr(link, "_PATIENCE_SECONDS", 0.5)
        monkeypatch.setattr(link, "_MOST", 64)
        cable.left = 400
        assert "no board answers" in run("second", "--load").err
        monkeypatch.undo()
        cable.left = float("inf")
        run("second").assert_refused("cut short", "--load")
        run("second", "--load").assert_ok()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--port"),
        (["--port=COM3", "--simulate"], "either"),
        (["--port=no_such_port"], "cannot use the port"),
        (["--simulate", "--baud=0"], "--baud"),
    ],
)
def test_bad_flags_are_refused(brds, finished_run, flags, cause):
    brds("board", f"--workdir={finished_run}", *flags).assert_refused(cause)


def test_a_silent_port_is_named(brds, finished_run, monkeypatch):
    monkeypatch.setattr(link, "_PATIENCE_SECONDS", 0.1)
    ends = os.openpty()
    refused = brds("board", f"--workdir={finished_run}", f"--port={os.ttyname(ends[1])}")
    list(map(os.close, ends))
    refused.assert_refused("no board answers", "1,000,000 baud")


@needs_verilator
@pytest.mark.slow
def test_the_top_levels_lint_is_clean(tmp_path):
    folder = design(tmp_path, 0)[0]
    sources = simulators.design_sources(folder, ("rtl", "board"))
    linted = simulators.verilator(
        ["--lint-only", "-Wall", "--top-module", "brds_board", *sources], folder
    )
    assert linted.returncode == 0 and "%" not in linted.stderr, linted.stderr


@pytest.mark.parametrize("reference", [10, 12, 25, 27, 48, 100])
def test_the_pll_stays_within_its_limits(reference):
    for mhz in (20, 33, 60, 75, 90, 125):
        made, settings = boards.pll_for(reference, mhz)
        compared = reference / settings["INPUT_DIVISOR"]
        oscillator = compared * settings["MULTIPLIER"]
        assert compared >= 10 and 400 <= oscillator <= 800 and max(settings.values()) <= 128
        assert made == pytest.approx(oscillator / settings["OUTPUT_DIVISOR"])
        assert mhz <= made <= 1.05 * mhz


def test_the_top_levels_defaults_are_the_usual_boards():
    board = boards.choose("ulx3s", None, None, 90, None)
    defaults = re.findall(r"parameter int (\w+) += (\d+)", naming.shipped("board")["brds_board.sv"])
    assert board.mhz == 90 and {name: int(n) for name, n in defaults} == board.parameters


@pytest.mark.parametrize(("name", "gpio0"), [("ulx3s", "L2"), ("ulx3s_v316", "F1")])
def test_each_version_of_the_ulx3s_has_its_own_pins(name, gpio0):
    sites = re.findall(r'COMP "(\w+)" SITE "(\w+)"', boards.choose(name, None, None, 90, None).pins)
    shared = {"clock": "G2", "uart_rx": "M1", "uart_tx": "L4", "led": "B2"}
    assert dict(sites) == shared | {"high": gpio0}


def test_a_clock_between_the_plls_steps_is_rounded_up():
    assert boards.pll_for(25, 91)[0] == pytest.approx(12.5 * 51 / 7)
    with pytest.raises(BrdsError, match="cannot make"):
        boards.pll_for(8, 90)


@pytest.mark.parametrize(
    ("flags", "pins", "cause"),
    [
        (["--board=ulx3"], None, "ulx3s"),
        (["--board=custom"], None, "--lpf"),
        (["--board=ulx3s", "--device=xcku9p"], None, "needs an ECP5"),
        (["--board=ulx3s", "--device=lfe5u-25f", "--baud=50000000"], None, "--baud"),
        (["--baud=9600"], None, "--board"),
        (["--board=custom"], PINS.replace("uart_tx", "tx"), "no pin for uart_tx"),
        (["--board=custom"], PINS.replace("FREQ", "# FREQ"), "FREQUENCY"),
    ],
)
def test_a_board_that_cannot_be_built_is_refused(brds, workdir, flags, pins, cause):
    (workdir / "mine.lpf").write_text(pins or "")
    flags = flags + [f"--lpf={workdir / 'mine.lpf'}"] * bool(pins)
    brds("synth", f"--workdir={workdir}", *flags).assert_refused(cause)


@pytest.mark.slow
def test_a_users_own_pins_give_a_bitstream_that_drives_no_others(brds, tmp_path):
    save_random_stack(tmp_path / "hw", SMALL, 6, segments=4)
    (tmp_path / "mine.lpf").write_text(PINS, "utf-16", newline="\r\n")
    own = "--board=custom", f"--lpf={tmp_path / 'mine.lpf'}", "--device=lfe5u-12f", "--mhz=59.9"
    brds("synth", f"--workdir={tmp_path}", *own, "--baud=115200").assert_ok()
    found = json.loads((tmp_path / "synth/report.json").read_text())
    assert (found["target_mhz"], found["baud"]) == (60, 115200) and found["fmax_mhz"] > 60
    log = (tmp_path / "synth/nextpnr-ecp5.log").read_text()
    assert re.search(r"TRELLIS_IO: +3/", log) and re.search(r"EHXPLLL: +1/", log)
    assert "Derived frequency constraint of 60.0 MHz" in log
