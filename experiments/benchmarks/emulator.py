"""The emulator against its peers: python -m experiments.benchmarks.emulator"""

import contextlib
import functools
import io
import os
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

from experiments.benchmarks.c_model import c_model
from experiments.benchmarks.harness import Builder, race, show
from experiments.random_layers import Shape, random_layer

_CASES = flags.DEFINE_list(
    "cases", "numpy,hls4ml,bundle,varied,exact,alone", "Which comparisons; or batches, or toy."
)

PAPER = Shape(153, 1024, 20, 64, batch=64, steps=16)
SILERO = Shape(128, 128, 16, 16, batch=64, steps=128)
SMALL = Shape(200, 200, 25, 25, batch=64, steps=32)
_RTL_STEPS = 32
_AS_COMPRESS: dict[str, Any] = {"segments": 64, "rounding": "nearest", "clamped": True}


def ours(shape: Shape, **design: Any) -> Callable[[], np.ndarray]:
    import brds

    accelerator, _, _, x = random_layer(shape, **design)
    return lambda: np.asarray(brds.hw.run(accelerator, x).h)


def _numpy(shape: Shape) -> Callable[[], np.ndarray]:
    """The same datapath for a layer of one pass, in int32, in place, and with the batch last."""
    accelerator, plan, weights, x = random_layer(shape)
    frac, columns = plan.frac, [kept.T.copy() for kept in plan.columns]
    stored = [
        accelerator.datapath.cell.to_words(np.take_along_axis(matrix.T, kept, 0), bits)[..., None]
        for matrix, kept, bits in zip(weights[:2], columns, (frac.wx, frac.wh), strict=True)
    ]

    def fit(words: np.ndarray) -> np.ndarray:
        return np.clip(words, np.int32(-32768), np.int32(32767), out=words)

    def table(name: str, words: np.ndarray, bits: int) -> np.ndarray:
        a, b, shift = plan.tables[name]
        words = np.clip(words, -16 << shift, (16 << shift) - 1)
        segment = (words >> shift) + 16
        return fit((a[segment] * words >> bits) + b[segment])

    def gate(x: np.ndarray, h: np.ndarray) -> np.ndarray:
        level = np.empty((shape.keep_x + shape.keep_h, 4 * len(h), shape.batch), np.int32)
        shifts = frac.x + frac.wx - frac.z, frac.h + frac.wh - frac.z
        for side, (vector, lanes) in enumerate(
            zip((x, h), np.split(level, [shape.keep_x]), strict=True)
        ):
            np.take(vector, columns[side], 0, lanes, mode="clip")
            lanes *= stored[side]
            lanes >>= shifts[side]
        fit(level)
        while len(level) > 1:
            total = level[::3].copy()
            for others in (level[1::3], level[2::3]):
                total[: len(others)] += others
            level = fit(total)
        return level[0]  # The bias is 0.

    def work() -> np.ndarray:
        h = c = np.zeros((shape.hidden_size, shape.batch), np.int32)
        outputs = []
        for step in x:
            z = np.split(gate(step.T.copy(), h), 4)
            f, i, g, o = (table("tanh_z" if n == 2 else "sigmoid", z[n], frac.z) for n in range(4))
            c = fit(fit(f * c >> frac.gate) + fit(i * g >> (2 * frac.gate - frac.c)))
            h = fit(o * table("tanh_c", c, frac.c) >> (2 * frac.gate - frac.h))
            outputs.append(h.T)
        return np.stack(outputs)

    return work


def _hls4ml(shape: Shape, folder: str) -> Callable[[], np.ndarray]:
    """Its C simulation of the same layer, which it can run only as a dense one."""
    os.environ["KERAS_BACKEND"] = "jax"
    import hls4ml
    import keras

    from brds.interop import gates

    accelerator, plan, weights, words = random_layer(shape)
    inputs = keras.Input((shape.steps, shape.input_size))
    lstm = keras.layers.LSTM(shape.hidden_size, return_sequences=True)
    model = keras.Model(inputs, lstm(inputs))
    lstm.set_weights([part.T for part in gates.stored(weights, gates.KERAS)[:3]])
    config = {"Model": {"Precision": "fixed<16,5,RND>", "ReuseFactor": 1, "Strategy": "Latency"}}
    with contextlib.redirect_stdout(io.StringIO()):
        simulation = hls4ml.converters.convert_from_keras_model(
            model, hls_config=config, output_dir=folder, backend="Vitis"
        )
        simulation.compile()
    x = np.ascontiguousarray(words.swapaxes(0, 1) / 2**plan.frac.x)
    scale = 2 ** accelerator.layers[0].frac.h
    return lambda: (
        simulation.predict(x).reshape(shape.batch, shape.steps, -1).swapaxes(0, 1) * scale
    )


def _verilated(bundle: Path) -> Callable[[], bool]:
    from brds.hw.tools import simulators

    command = simulators.build("verilator", bundle)
    return lambda: "PASS" in subprocess.check_output(command, cwd=bundle, text=True)


def _against_its_bundle(shape: Shape, with_rtl: bool = False, **design: Any) -> None:
    """What else can run the same memories: the C model and the RTL."""
    from brds.hw import bundle

    accelerator, _, _, x = random_layer(shape, **design)
    with tempfile.TemporaryDirectory() as scratch:
        golden_x = np.resize(x[:, 0], (_RTL_STEPS, shape.input_size))
        bundle.save(accelerator, golden_x, folder := Path(scratch, "hw"))
        builders: dict[str, Builder] = {
            "brds": functools.partial(ours, shape, **design),
            "C model": functools.partial(c_model, folder, x.astype(np.int16)),
        }
        if with_rtl:
            builders["Verilator"] = functools.partial(_verilated, folder)
        timings = race(builders)
    rates = {}
    for name, timing in timings.items():
        is_rtl = name == "Verilator"  # Its testbench checks the golden vectors, twice over.
        np.testing.assert_array_equal(timing.result, is_rtl or timings["brds"].result)
        rates[name] = (2 * _RTL_STEPS if is_rtl else shape.steps * shape.batch) / timing.seconds
    found = (f"{name} {rate:,.0f} ({rates['brds'] / rate:.2f})" for name, rate in rates.items())
    show(f"{shape} {design or ''}", timings, f"Steps a second, and our ratio: {', '.join(found)}")


def _against_numpy(shape: Shape) -> None:
    timings = race(
        {"brds": functools.partial(ours, shape), "NumPy": functools.partial(_numpy, shape)}, 5
    )
    brds, peer = timings.values()
    np.testing.assert_array_equal(brds.result, peer.result)
    rates = (f"{shape.products / timing.seconds / 1e9:.2f}" for timing in (brds, peer))
    show(
        str(shape),
        timings,
        f"{peer.seconds / brds.seconds:.1f} times as fast; GMAC/s: {' and '.join(rates)}",
    )


def _exact_against_paper(shape: Shape) -> None:
    narrow = {f"{w}-bit, {a}-bit": (w, a) for w, a in ((4, 8), (8, 16))}
    builders: dict[str, Builder] = {"the paper's": functools.partial(ours, shape)}
    builders |= {name: functools.partial(ours, shape, narrow=n) for name, n in narrow.items()}
    papers, *exact = (timings := race(builders, 5)).values()
    ratios = " and ".join(f"{papers.seconds / timing.seconds:.2f}" for timing in exact)
    rate = shape.steps * shape.batch / papers.seconds
    show(str(shape), timings, f"{ratios} times the paper's {rate:,.0f} steps a second")


def _against_hls4ml() -> None:
    # It simulates one sequence after another, so a few give its rate.
    few = SMALL._replace(batch=4)
    with tempfile.TemporaryDirectory() as folder:
        timings = race(
            {
                "brds": functools.partial(ours, SMALL),
                "hls4ml, batch 4": functools.partial(_hls4ml, few, folder),
            },
            3,
        )
    brds, peer = timings.values()
    # The two have different tables and roundings, so they can only be near each other.
    wanted = ours(few)()
    error = np.linalg.norm(peer.result - wanted) / np.linalg.norm(wanted)
    np.testing.assert_array_less(error, 0.15)
    rates = [shape.steps * shape.batch / t.seconds for shape, t in ((SMALL, brds), (few, peer))]
    conclusion = (
        f"{rates[0]:,.0f} and {rates[1]:,.0f} steps a second: {rates[0] / rates[1]:,.0f} times"
    )
    show(str(SMALL), timings, f"{conclusion}; outputs differ by {error:.1%}")


def _by_batch(shape: Shape) -> None:
    for sized in (shape._replace(batch=batch) for batch in (1, 64, 1024)):
        timings = race({"brds": functools.partial(ours, sized)}, 3)
        rate = sized.steps * sized.batch / timings["brds"].seconds
        show(str(sized), timings, f"{rate:,.0f} steps a second")


def main(_: Sequence[str]) -> None:
    if "toy" in _CASES.value:
        _against_numpy(Shape(9, 8, 3, 4, batch=2, steps=3))
    if "toy_batches" in _CASES.value:
        _by_batch(Shape(9, 8, 3, 4, batch=1, steps=3))
    if "batches" in _CASES.value:
        _by_batch(PAPER)
    if "numpy" in _CASES.value:
        _against_numpy(PAPER)
    if "hls4ml" in _CASES.value:
        _against_hls4ml()
    if "bundle" in _CASES.value:
        for shape in (PAPER, SILERO):
            _against_its_bundle(shape)
            _against_its_bundle(shape._replace(batch=1, steps=8 * shape.steps), with_rtl=True)
    if "varied" in _CASES.value:
        for shape in (PAPER, SILERO):
            _against_its_bundle(shape, **_AS_COMPRESS)
            _against_its_bundle(shape._replace(batch=1, steps=8 * shape.steps), **_AS_COMPRESS)
            _against_its_bundle(shape._replace(batch=1, steps=1))
    if "exact" in _CASES.value:
        for shape in (PAPER, SILERO, *(SILERO._replace(keep_x=n, keep_h=n) for n in (64, 128))):
            _exact_against_paper(shape)
            _exact_against_paper(shape._replace(batch=1, steps=8 * shape.steps))
    if "alone" in _CASES.value:
        shape = Shape(1500, 1500, 188, 188, 32, 8)
        timings = race({"brds": functools.partial(ours, shape)}, 3)
        rate = shape.steps * shape.batch / timings["brds"].seconds
        show(str(shape), timings, f"{rate:,.0f} steps a second")


if __name__ == "__main__":
    app.run(main)
