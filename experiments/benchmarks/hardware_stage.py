"""The hardware stage at new word widths, beside a checkout of an earlier release.

  python -m experiments.benchmarks.hardware_stage --release=DIR

Both work on copies of one run, which the release makes, and neither has a compilation cache.
"""

import json
import math
import shutil
import statistics
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from brds.cli import process
from experiments.benchmarks.divergence import divergence
from experiments.benchmarks.harness import OURS, printed_by, start_brds

_RELEASE = flags.DEFINE_string("release", None, "A checkout of the release.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A finished run of it; unset, a new quickstart.")
_WIDTHS = flags.DEFINE_list("widths", "14,11,9", "Each is tried by both in turn.")


def _run(checkout: Path, workdir: Path, *options: str) -> float:
    """The seconds of the whole command."""
    began = time.perf_counter()
    printed_by(start_brds(checkout, ["run", f"--workdir={workdir}", *options]), checkout)
    return time.perf_counter() - began


def _try_width(checkout: Path, source: Path, bits: str) -> float:
    """The seconds of the stage."""
    with tempfile.TemporaryDirectory() as scratch:
        workdir = shutil.copytree(source, Path(scratch, "run"))
        whole = _run(checkout, workdir, f"--config.hw.bits={bits}")
        before, after = (json.loads((w / "results.json").read_text()) for w in (source, workdir))
        moved = divergence(workdir) if after["task"] == "language" else math.nan
    seconds: float = after["seconds"]["emulate"] - before["seconds"]["emulate"]
    scores, signals = after["fixed_point"], after["hardware"]["layers"][-1]["signals"]
    error = next(signal["rms_error"] for signal in signals if signal["name"] == "h")
    print(
        f"{checkout}, {bits} bits: {seconds:.1f} s of {whole:.1f}; scores {scores['valid']:.5f} "
        f"and {scores['test']:.5f} on test data; h is off by {error:.4f} RMS; "
        f"predictions diverge by {1000 * moved:.3f} millinats"
    )
    return seconds


def main(_: Sequence[str]) -> None:
    process.silence_libraries()
    release = Path(str(_RELEASE.value))
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(_WORKDIR.value or scratch)
        if not _WORKDIR.value:
            _run(release, source, "--config=quickstart")
        ratios = [
            _try_width(release, source, bits) / _try_width(OURS, source, bits)
            for bits in _WIDTHS.value
        ]
    print(f"{statistics.median(ratios):.1f} times as fast ({min(ratios):.1f} to {max(ratios):.1f})")


if __name__ == "__main__":
    app.run(main)
