"""`brds check` passes on sound devices, and fails on one that computes something else."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

# The second of two CPU devices gets a fault, and so does every promise of float32.
FAULTY = """
import jax
from brds import cli
from brds.hw import emulator
from brds.stages.check import agreement
from brds.support import xla

def is_second(array):
    return [device.id for device in array.devices()] == [1]

def with_a_wrong_word(*arguments, run=emulator.run):
    result = run(*arguments)
    return result._replace(h=result.h.at[3, 0, 5].add(int(is_second(result.h))))

def with_other_ties(*arguments, find=agreement.find_pattern):
    if jax.config.jax_default_device.id == 0:
        return find(*arguments)
    return lambda weights, keep: find(*arguments)(weights[:, ::-1], keep)[:, ::-1]

emulator.run, agreement.find_pattern = with_a_wrong_word, with_other_ties
xla.PRECISIONS["float32"], xla.PRECISIONS["bfloat16"] = ["BF16_BF16_F32"] * 2
cli.main(["check"])
"""


def check(*arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in done.stdout.splitlines()]
    return done, [row for row in rows if row]


@pytest.mark.slow
def test_sound_devices_pass_and_are_timed():
    done, rows = check("-m", "brds", "check", "--candidates=1,3", "--units=8")
    assert done.returncode == 0, done.stdout + done.stderr
    assert {row[1] for row in rows if row[3] == "yes"} == {"cpu:0", "cpu:1", "all"}
    assert [row[0] for row in rows[-2:]] == ["1", "4"] and "2 x cpu" in done.stdout


@pytest.mark.slow
def test_one_wrong_word_other_ties_and_short_products_each_fail():
    done, rows = check("-c", FAULTY)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1
    failed = {(row[0], row[1]): row[2] for row in rows if row[3] == "NO"}
    exact = {key: result for key, result in failed.items() if key[0].startswith(("Masks", "Words"))}
    assert len(exact) == 4 and {device for _, device in exact} == {"cpu:1"}
    assert failed["Words, 16 bits", "cpu:1"].startswith("2 of ")
    for key in (("Scoring, against float64", "cpu:0"), ("A sweep step", "all")):
        assert failed[key].startswith("relative error")


@pytest.mark.parametrize("flag", ["--candidates=0", "--candidates=many", "--units=0"])
def test_bad_sizes_are_refused(brds, flag):
    brds("check", flag).assert_refused(flag.partition("=")[0])
