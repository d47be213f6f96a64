"""The C model against dense float C: python -m experiments.benchmarks.c_model --bundles=DIR,DIR"""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

from experiments.benchmarks.harness import race, show

_BUNDLES = flags.DEFINE_list("bundles", None, "Bundles of LSTM layers.")

_MODEL = "brds_model.c", "brds_weights.c"
_DENSE = Path(__file__).with_name("dense_lstm.c")
# At -O3, GCC makes the dense loops of a large layer slower.
_BUILDS = {
    "-O2": ["-O2"],
    "vectorised": ["-O2", "-ftree-vectorize", "-march=native", "-ffast-math"],
}
_CORTEX_M4 = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-ffreestanding"
_STATE_BYTES = 2**22


def _built(sources: Sequence[Path], options: Sequence[str]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/model.so"
        subprocess.run(
            ["cc", *options, "-shared", "-fPIC", "-o", library, *sources, "-lm"], check=True
        )
        return ctypes.CDLL(library)


def c_model(
    bundle: Path, x: np.ndarray, options: Sequence[str] = ("-O2",)
) -> Callable[[], np.ndarray]:
    """`x` is (time, batch, X) in the model's own type, and so are the outputs."""
    import brds
    from brds.hw.design.streams import streams_of

    library = _built([bundle / "c" / name for name in _MODEL], options)
    state, sequences = np.zeros(_STATE_BYTES, np.uint8), np.ascontiguousarray(x.swapaxes(0, 1))
    y = np.zeros((*sequences.shape[:2], streams_of(brds.hw.load(bundle)).outputs), x.dtype)

    def work() -> np.ndarray:
        for given, made in zip(sequences, y, strict=True):
            library.brds_run(
                state.ctypes, given.ctypes, ctypes.c_size_t(len(given)), made.ctypes, None
            )
        return y.swapaxes(0, 1)

    return work


def _dense(
    layers: Sequence[tuple[int, int]], steps: int, options: Sequence[str]
) -> Callable[[], np.ndarray]:
    """A stack with each layer's inputs and units, compiled for those sizes."""
    rng, calls = np.random.default_rng(0), []
    x = rng.normal(size=(steps, layers[0][0])).astype("f4")
    for inputs, hidden in layers:
        library = _built([_DENSE], [*options, f"-DX={inputs}", f"-DH={hidden}"])
        shape, y = (inputs + hidden + 1, 4 * hidden), np.zeros((steps, hidden), "f4")
        weights = rng.normal(0, (inputs + hidden) ** -0.5, shape).astype("f4")
        calls.append(
            functools.partial(library.dense_run, weights.ctypes, x.ctypes, steps, y.ctypes)
        )
        x = y

    def work() -> np.ndarray:
        for call in calls:
            call()
        return x

    return work


def _sizes_on_a_microcontroller(sources: Sequence[Path], *defined: str) -> list[int]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["arm-none-eabi-gcc", "-Os", *_CORTEX_M4, *defined, "-c", *map(str, sources)]
        subprocess.run(command, cwd=folder, check=True)
        objects = [source.with_suffix(".o").name for source in sources]
        printed = subprocess.check_output(["arm-none-eabi-size", *objects], cwd=folder, text=True)
    return [int(line.split()[0]) for line in printed.splitlines()[1:]]


def _compare(bundle: Path) -> None:
    import brds
    from brds.hw.bundle import golden_inputs
    from brds.hw.memory import slot_bits

    accelerator, golden = brds.hw.load(bundle), golden_inputs(bundle)
    layers = [(g.input_size, g.hidden_size) for g in accelerator.geometries]
    x = np.tile(golden, (16, 1)).astype(f"int{slot_bits(accelerator.bits)}")[:, None]
    for name, options in _BUILDS.items():
        timings = race(
            {
                "brds": functools.partial(c_model, bundle, x, options),
                "dense floats": functools.partial(_dense, layers, len(x), options),
            }
        )
        ours, dense = (len(x) / timing.seconds for timing in timings.values())
        show(
            f"{bundle}, {name}",
            timings,
            f"{ours:,.0f} and {dense:,.0f} steps a second: {ours / dense:.2f} times",
        )
    if shutil.which("arm-none-eabi-gcc"):
        code, constants = _sizes_on_a_microcontroller([bundle / "c" / name for name in _MODEL])
        (theirs,) = _sizes_on_a_microcontroller([_DENSE], *map("-D{}={}".format, "XH", layers[0]))
        floats = sum(16 * hidden * (inputs + hidden + 1) for inputs, hidden in layers)
        print(
            f"Cortex-M4: code {code:,} and {theirs:,} B; constants {constants:,} and {floats:,}\n"
        )


def main(_: Sequence[str]) -> None:
    if not _BUNDLES.value:
        raise app.UsageError("give --bundles")
    for bundle in _BUNDLES.value:
        _compare(Path(bundle).absolute())


if __name__ == "__main__":
    app.run(main)
