"""All that is to be measured on a GPU or a TPU: python -m experiments.benchmarks.accelerator

Each part runs in processes of its own, and the quickest come first. Workdirs under --root resume.
"""

import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from absl import app, flags

from brds.results.run import Searched
from brds.stages.workdir import Workdir

_PARTS = ("check", "quickstart", "training", "sweep", "emulator", "search", "ptb_medium")
_ROOT = flags.DEFINE_string("root", "runs/accelerator", "Where the logs and workdirs go.")
_PTB = flags.DEFINE_string("ptb", None, "The folder of Penn Treebank; unset, it is fetched.")
_ONLY = flags.DEFINE_list("only", list(_PARTS), "Which parts.")
_SMALL = flags.DEFINE_bool("small", False, "Tiny models and no PTB, to try the script on a CPU.")
_MINUTES = flags.DEFINE_float("minutes", None, "The longest that a part may take.")
flags.DEFINE_bool("dry_run", False, "Only print the commands.")
flags.register_validator("only", lambda names: set(names) <= set(_PARTS), f"choose from {_PARTS}")

_TINY: dict[str, float] = {
    "model.embedding_size": 16,
    "model.hidden_size": 16,
    "train.steps": 40,
    "search.steps": 4,
}
_TINY |= {"search.candidates": 2, "search.calibration_size": 512, "hw.calibration_size": 256}
_TINY |= {"train.batch_size": 4, "train.unroll": 4, "data.holdout": 0.01}
_MOST_APART = 0.01
_PUBLISHED = "86.2 / 82.1"  # The medium model of Zaremba et al. (2014).


class Part(NamedTuple):
    commands: list[list[str]]  # Each is run by `python -m`, after any NAME=VALUE at its start.
    conclude: Callable[[], tuple[str, bool]] = lambda: ("", True)


def _brds(command: str, preset: str, workdir: Path, *more: str) -> list[str]:
    if _SMALL.value:
        preset, more = (
            "quickstart",
            (*(f"--config.{k}={v}" for k, v in _TINY.items()), "--config.hw.widths="),
        )
    elif preset != "quickstart" and _PTB.value:
        more = (*more, f"--config.data.path={_PTB.value}")
    return ["brds", command, f"--config={preset}", f"--workdir={workdir}", *more]


def _as_on_the_cpu(*workdirs: Path) -> tuple[str, bool]:
    here, cpu = (Workdir(path).results_at(Searched).best.valid for path in workdirs)
    apart = abs(here / cpu - 1) if here and cpu else float("nan")
    return f"perplexity {here}, and {cpu} on the CPU: {apart:.2%} apart", apart <= _MOST_APART


def _scores(workdir: Path) -> tuple[str, bool]:
    found = Workdir(workdir).results_at(Searched)
    dense, best = (f"{model.valid} / {model.test}" for model in (found.dense, found.best))
    return f"dense {dense}, pruned {best}" + f"; published, {_PUBLISHED}" * (not _SMALL.value), True


def _parts(root: Path) -> dict[str, Part]:
    small, ours = _SMALL.value, "experiments.benchmarks"
    here, cpu, dense, medium = (root / name for name in ("here", "cpu", "ptb_small", "ptb_medium"))
    five_epochs = "--config.train.epochs=5", "--config.train.evaluations=5"
    brief = ["--peer_rates=0.8", "--ours=--config.search.spar_x=0.85"] * small
    return {
        "check": Part([["brds", "check", "--candidates="]]),
        "quickstart": Part(
            [
                _brds("run", "quickstart", here),
                ["JAX_PLATFORMS=cpu", *_brds("run", "quickstart", cpu)],
            ],
            lambda: _as_on_the_cpu(here, cpu),
        ),
        "training": Part(
            [[f"{ours}.training", f"--shapes={'toy' if small else 'ptb_medium,ptb_large'}"]]
        ),
        "sweep": Part([["brds", "check", f"--units={16 if small else 650}"]]),
        "emulator": Part([[f"{ours}.emulator", f"--cases={'toy_' * small}batches"]]),
        "search": Part(
            [
                _brds("train", "ptb_small", dense, *five_epochs),
                [
                    *["OMP_NUM_THREADS=1"] * small,
                    f"{ours}.search",
                    f"--dense_from={dense}",
                    "--verbosity=-1",
                    *brief,
                ],
            ]
        ),
        "ptb_medium": Part([_brds("run", "ptb_medium", medium)], lambda: _scores(medium)),
    }


def _run(part: Part, log: Path) -> tuple[str, bool]:
    began = time.monotonic()
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w") as output:
        for words in part.commands:
            # JAX would otherwise take most of a GPU's memory from the peer that runs beside it.
            environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
            while "=" in words[0]:
                name, _, environment[name] = words[0].partition("=")
                words = words[1:]
            left = _MINUTES.value and 60 * _MINUTES.value - (time.monotonic() - began)
            with subprocess.Popen(
                [sys.executable, "-m", *words],
                env=environment,
                stdout=output,
                stderr=output,
                process_group=0,
            ) as child:
                try:
                    if child.wait(left):
                        return f"{words[0]} failed", False
                except BaseException as stop:
                    os.killpg(child.pid, signal.SIGTERM)  # With its workers; brds checkpoints.
                    if isinstance(stop, subprocess.TimeoutExpired):
                        return "out of time", False
                    raise
    return part.conclude()


def main(_: Sequence[str]) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the part is stopped too.
    root = Path(_ROOT.value, "small" if _SMALL.value else "full")
    parts, failed = _parts(root), 0
    for name in _ONLY.value:
        print(f"== {name}", *map(shlex.join, parts[name].commands), sep="\n", flush=True)
        if not flags.FLAGS.dry_run:
            said, passed = _run(parts[name], log := root / f"{name}.log")
            lines = log.read_text(errors="replace").splitlines()
            print(*lines[-40:], f"{'passed' if passed else 'FAILED'} {name}. {said}\n", sep="\n")
            failed += not passed
    return int(failed > 0)


if __name__ == "__main__":
    app.run(main)
