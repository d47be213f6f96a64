"""The C model, built by the system's compiler, against the specification."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from tests.helpers import mostly_slow
from tests.hw.designs import SEEDS, design

pytestmark = pytest.mark.skipif(not (shutil.which("cc") and shutil.which("make")), reason="no cc")
STRICT = "-O1 -Werror -Wconversion -Wshadow -fsanitize=address,undefined -fno-sanitize-recover=all"
# Reads sequences as a count of steps and then the words, and prints each one's outputs.
PROGRAM = r"""
#include <stdio.h>
#include "brds_model.h"
static brds_word x[8 * BRDS_INPUTS], y[BRDS_OUTPUT_WORDS(8)], work[BRDS_WORK_WORDS(8) + 1];
int main(void) {
    brds_state state;
    for (long steps, word; scanf("%ld", &steps) == 1; puts("")) {
        for (int n = 0; n < steps * BRDS_INPUTS && scanf("%ld", &word) == 1; n++) x[n] = word;
        brds_run(&state, x, steps, y, work);
        for (int n = 0; n < BRDS_OUTPUT_WORDS(steps); n++) printf("%ld ", (long)y[n]);
    }
}
"""


def check(folder, *options):
    command = ["make", "-s", "-C", folder / "c", "check", *options]
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(command, capture_output=True, text=True, env=environment)


@pytest.mark.parametrize("seed", mostly_slow(SEEDS, 1))
def test_it_gives_the_specifications_words(tmp_path, seed):
    folder, reference, sequences = design(tmp_path, seed)
    checked = check(folder, f"CFLAGS={STRICT}")
    assert checked.returncode == 0 and "PASS" in checked.stdout, checked.stderr
    (folder / "c/main.c").write_text(PROGRAM)
    sources = "main.c", "brds_model.c", "brds_weights.c"
    subprocess.run(["cc", "-O2", "-o", "main", *sources], cwd=folder / "c", check=True)
    given = " ".join(str(word) for x in sequences for word in (len(x), *x.ravel()))
    printed = subprocess.check_output([folder / "c/main"], input=given, text=True).splitlines()
    wanted = [np.ravel(reference.outputs(x.tolist())).tolist() for x in sequences]
    assert [list(map(int, line.split())) for line in printed] == wanted


def flip_first_weight(text):
    return re.sub(
        r"(?<=_wh\[\] = \{\n    )-?\d+", lambda word: str(int(word[0]) ^ 1), text, count=1
    )


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("c/brds_weights.c", flip_first_weight),
        (
            "c/brds_weights.c",
            lambda text: text.replace("constants0[] = {\n    0", "constants0[] = {\n    1"),
        ),
        ("layer0/wh_q0.mem", lambda text: text[:-2] + f"{int(text[-2], 16) ^ 1:x}\n"),
        ("layer0/c.mem", lambda text: text[:-2] + f"{int(text[-2], 16) ^ 1:x}\n"),
        ("head/y.mem", lambda text: text[:-6]),
        ("c/brds_model.c", lambda text: text.replace("kept + admitted", "kept")),
    ],
)
@pytest.mark.slow
def test_the_check_fails_after_the_least_change(tmp_path, name, edit):
    folder = design(tmp_path, 0)[0]
    (folder / name).write_text(edit((folder / name).read_text()))
    checked = check(folder, "CFLAGS=-O0")
    assert checked.returncode and "FAIL" in checked.stderr


@pytest.mark.slow
def test_the_check_reads_memories_as_other_editors_save_them(tmp_path):
    folder = design(tmp_path, 0)[0]
    for path, encoding in zip(
        sorted(folder.glob("layer0/*.mem")), ["utf-16", "utf-8-sig"] * 99, strict=False
    ):
        path.write_text(f"// bad\n{path.read_text().upper()}".strip(), encoding, newline="\r\n")
    assert check(folder, "CFLAGS=-O0").returncode == 0


@pytest.mark.skipif(not shutil.which("nm"), reason="no nm")
@pytest.mark.slow
def test_two_models_link_together_and_need_no_library(tmp_path):
    sources = []
    for name in ("voice", "noise"):
        sources += design(tmp_path / name, 0, name)[0].glob(f"c/{name}_*.c")
    options = "-O1", "-ffreestanding", "-fno-stack-protector", "-nostdlib", "-r"
    subprocess.run(["cc", *options, "-o", "both.o", *sources], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", tmp_path / "both.o"], text=True)
    assert "voice_step" in symbols and "noise_step" in symbols
    assert not re.findall(r" [UBC] (?!_GLOBAL_OFFSET)\w+| b \w+", symbols)
