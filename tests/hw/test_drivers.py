"""The drivers of a bundle, each against beats that are packed by hand."""

import json
import math
import runpy
import shutil
import subprocess

import numpy as np
import pytest

import brds
from experiments.random_layers import save_random_stack
from tests.helpers import mostly_slow

# Their beats have 4 and 3 words, which divide neither x nor h.
LAYERS = [(19, 11, 1, 1, 1, 1, 6), (11, 10, 1, 2, 1, 2, 9)]
PROGRAM = r"""
#include <stdio.h>
#include "brds_driver.h"
static int exchange(void *in, const uint8_t *x, size_t x_bytes, uint8_t *y, size_t y_bytes,
                    int ends) {
    for (size_t n = 0; n < x_bytes; n++) printf("%02x", x[n]);
    for (size_t n = 0; n < y_bytes; n++) if (fscanf(in, "%2hhx", y + n) != 1) return 1;
    return !ends;
}
static int load(void *in, const uint32_t *beats, size_t count) {
    for (size_t n = 0; n < count; n++) printf("%08lx ", (unsigned long)beats[n]);
    return !in;
}
int main(void) {
    const brds_transport transport = {exchange, load, stdin};
    int32_t x[2 * BRDS_INPUTS], y[2 * BRDS_OUTPUTS];
    uint8_t sent[BRDS_X_BYTES(2)], received[BRDS_Y_BYTES(2)];
    double value;
    for (int n = 0; n < 2 * BRDS_INPUTS && scanf("%lf", &value) == 1; n++)
        x[n] = brds_to_word(value);
    if (brds_exchange(&transport, x, 2, 1, y, sent, received)) return 1;
    puts("");
    for (int n = 0; n < 2 * BRDS_OUTPUTS; n++) printf("%.17g ", brds_to_float(y[n]));
    puts("");
    x[0] = INT32_MAX;
    if (BRDS_BITS < 32 && brds_pack(x, 1, sent) != BRDS_NOT_A_WORD) return 2;
    if (brds_load(&transport, brds_load_beats + 1, 9) != BRDS_ANOTHER_CIRCUIT) return 3;
    return (int)brds_load(&transport, brds_load_beats, BRDS_LOAD_BEATS);
}
"""


def by_hand(rows, words_a_beat, size):
    padded = ([*row, *[0] * (-len(row) % words_a_beat)] for row in rows.tolist())
    return b"".join(word.to_bytes(size, "little", signed=True) for row in padded for word in row)


@pytest.fixture(
    scope="module",
    params=mostly_slow([(5, 1, None), (13, 2, None), (32, 4, None), (16, 2, (4, 6))]),
)
def case(request, tmp_path_factory):
    bits, size, narrow = request.param
    folder, rng = tmp_path_factory.mktemp("hw"), np.random.default_rng(0)
    accelerator = save_random_stack(folder, LAYERS, bits, "floor", "saturate", narrow)
    x = rng.normal(0, 6, (2, 19))
    x[0, :6] = np.array([0.5, 1.5, 2.5, -0.5, -1.5, -2.5]) / 2 ** accelerator.layers[0].frac.x
    y = rng.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (2, 10))
    packets = by_hand(accelerator.to_words(x), 4, size), by_hand(y, 3, size)
    return folder, x, packets, accelerator.to_floats(y).tolist()


def test_python(case):
    folder, x, (sent, received), wanted = case
    module, calls = runpy.run_path(str(folder / "driver/brds_driver.py")), []

    class Transport:
        def exchange(self, *arguments):
            calls.append(arguments)
            return received

        def load(self, packet):
            calls.append(packet)

    driver = module["Driver"].of_bundle(folder, Transport())
    assert driver.to_floats(driver.run(driver.to_words(x))) == wanted
    driver.load(beats := module["read_load"](folder))
    assert calls == [(sent, len(received), True), np.array(beats, "<u4").tobytes()]
    for wrong in ([], [[0]], [[2**40] * 19], [[0] * 19]):
        with pytest.raises(ValueError):
            driver.run(wrong)
    with pytest.raises(ValueError, match="another circuit"):
        driver.load(beats[1:])
    assert driver.to_words([[math.inf]]) == [[brds.hw.load(folder).datapath.activations.highest]]
    assert json.loads((folder / "driver/streams.json").read_text())["format"] == 2


@pytest.mark.skipif(not shutil.which("cc"), reason="no cc")
def test_c(case):
    folder, x, (sent, received), wanted = case
    (folder / "driver/main.c").write_text(PROGRAM)
    strict = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-fsanitize=undefined"
    sources = "main.c", "brds_driver.c", "brds_load.c"
    subprocess.run(["cc", *strict, "-o", "main", *sources], cwd=folder / "driver", check=True)
    given = f"{' '.join(map(repr, x.ravel().tolist()))} {received.hex()}"
    done = subprocess.run([folder / "driver/main"], input=given, text=True, capture_output=True)
    assert (done.returncode, done.stderr) == (0, "")
    packet, outputs, load = done.stdout.splitlines()
    assert packet == sent.hex() and list(map(float, outputs.split())) == np.ravel(wanted).tolist()
    assert load.split() == (folder / "rtl/load.mem").read_text().split()
