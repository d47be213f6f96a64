"""Time and memory at ten times the usual size: python -m experiments.benchmarks.scaling"""

import contextlib
import functools
import io
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app

from experiments.benchmarks import emulator, training
from experiments.benchmarks.harness import Builder, race, show


def _brds(*arguments: str) -> None:
    from brds import cli

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        cli.main(arguments)


def _search(dense: Path, candidates: int) -> Callable[[], None]:
    start = "search", f"--dense_from={dense}", f"--workdir={dense}_{candidates}"
    # At 50% there are 70 distinct pairs to try.
    fields: dict[str, Any] = {
        "sparsity": 0.5,
        "steps": 80,
        "candidates": candidates,
        "dense_control": False,
    }
    fields |= {"recipe": "plain", "chunk": 1}  # Their cost is all in the candidates.
    return functools.partial(
        _brds, *start, *(f"--config.search.{k}={v}" for k, v in fields.items())
    )


def _read(path: Path) -> Callable[[], None]:
    flags = "--config=quickstart", "--config.data.unit=word", f"--config.data.path={path}"
    return functools.partial(_brds, "data", *flags)


def _compare(
    title: str, build: Callable[[Any], Callable[[], Any]], sizes: dict[str, Any], rounds: int
) -> None:
    builders: dict[str, Builder] = {
        name: functools.partial(build, size) for name, size in sizes.items()
    }
    usual, tenfold = (timings := race(builders, rounds)).values()
    growth = f"{tenfold.seconds / usual.seconds:.1f} times the time"
    show(title, timings, f"{growth}, {tenfold.peak_mb / usual.peak_mb:.1f} times the memory")


def main(_: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        dense = Path(folder, "dense")
        shape = "--config.model.embedding_size=96", "--config.model.hidden_size=96"
        _brds(
            "train", "--config=quickstart", "--config.train.steps=20", *shape, f"--workdir={dense}"
        )
        _compare("Candidates", functools.partial(_search, dense), {"7": 7, "70": 70}, rounds=0)

        words = np.random.default_rng(0).zipf(1.2, (46_500, 20)) % 20_000
        text = "".join(" ".join(f"w{word}" for word in line) + "\n" for line in words)
        files = {
            "1 million words": Path(folder, "1.txt"),
            "10 million words": Path(folder, "10.txt"),
        }
        for path in files.values():
            path.write_text(text * int(path.stem))
        _compare("Reading a corpus", _read, files, rounds=1)

    shapes = {f"{n} steps": training.SHAPES["ptb_small"]._replace(steps=n) for n in (20, 200)}
    _compare("Training step", functools.partial(training.ours, precision="float32"), shapes, 3)
    _compare(
        "Emulator",
        emulator.ours,
        {f"{n} steps": emulator.SMALL._replace(steps=n) for n in (32, 320)},
        3,
    )


if __name__ == "__main__":
    app.run(main)
