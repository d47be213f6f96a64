"""A whole brds command, beside the same in a checkout of an earlier release.

  python -m experiments.benchmarks.command --release=DIR -- run --config=quickstart

The two take turns of a few seconds, so that both meet the same changes in a shared machine's speed.
Neither has a compilation cache. Give paths in full.
"""

import contextlib
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from experiments.benchmarks.harness import OURS, printed_by, start_brds

_RELEASE = flags.DEFINE_string("release", None, "A checkout of the release.", required=True)

_TURN_SECONDS = 3


def _start_paused(checkout: Path, arguments: Sequence[str]) -> subprocess.Popen[str]:
    process = start_brds(checkout, arguments)
    process.send_signal(signal.SIGSTOP)
    return process


def _take_turn(process: subprocess.Popen[str]) -> float:
    began = time.perf_counter()
    process.send_signal(signal.SIGCONT)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(_TURN_SECONDS)
    process.send_signal(signal.SIGSTOP)
    return time.perf_counter() - began


def main(words: Sequence[str]) -> None:
    checkouts = {"brds": OURS, "release": Path(str(_RELEASE.value))}
    seconds = dict.fromkeys(checkouts, 0.0)
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        running = {}
        for name, checkout in checkouts.items():
            running[name] = _start_paused(checkout, [*words[1:], f"--workdir={scratch}/{name}"])
            stack.callback(running[name].kill)
        while running:
            for name, process in list(running.items()):
                seconds[name] += _take_turn(process)
                if process.poll() is not None:
                    printed = printed_by(running.pop(name), checkouts[name])
                    print(f"{name}: {seconds[name]:.1f} s\n{printed}")
    print(f"{seconds['brds'] / seconds['release']:.2f} of the release's time")


if __name__ == "__main__":
    app.run(main)
