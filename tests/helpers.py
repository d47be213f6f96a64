"""What several test files share."""

import json
from pathlib import Path
from typing import NamedTuple

import pytest

from brds.configs import loading
from brds.nn.weights import Size

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"

TINY_FIELDS = {
    "model.embedding_size": 12,
    "model.hidden_size": 18,
    "model.layers": 2,
    "train.steps": 160,
    "train.batch_size": 16,
    "train.unroll": 16,
    "train.learning_rate": 0.02,
    "train.evaluations": 2,
    "data.holdout": 0.01,
    "search.sparsity": 0.75,
    "search.candidates": 4,
    "search.steps": 24,
    "search.recovery.imitation": 0.5,
    "search.calibration_size": 2048,
    "hw.calibration_size": 512,
    "hw.widths": "8",
}


def mostly_slow(cases, quick=2):
    """Parameters of which only the first few run in the README's test command."""
    return [
        pytest.param(case, marks=[pytest.mark.slow] * (number >= quick))
        for number, case in enumerate(cases)
    ]


def lstm_size(inputs, units):
    return Size(inputs, units, 4 * units, 4 * units)


def flags(fields):
    return [f"--config.{name}={value}" for name, value in fields.items()]


TINY = ["--config=quickstart", *flags(TINY_FIELDS)]


def tiny_config(**changes):
    """Changes are dotted names with __ for the dot."""
    changes = {name.replace("__", "."): value for name, value in changes.items()}
    return loading.resolve(loading.read("quickstart") | TINY_FIELDS | changes)


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    def assert_ok(self):
        assert self.status == 0, self.err
        return self

    def assert_refused(self, *words):
        assert self.status not in (0, None)
        assert len(self.err.splitlines()) == 1, self.err
        for word in words:
            assert word in self.err


def results(workdir):
    return json.loads((workdir / "results.json").read_text())


def outcome(workdir):
    """All that a run gives its user, apart from how long it took."""
    files = [
        workdir / "pruned.safetensors",
        *(workdir / "hw").rglob("*.*"),
    ]
    figures = {key: value for key, value in results(workdir).items() if key != "seconds"}
    # Candidates that were cut off together may log in another order.
    figures["curves"] = sorted((workdir / "metrics.jsonl").read_text().splitlines())
    return figures, {path.relative_to(workdir): path.read_bytes() for path in files}


def snapshot(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns)
        for path in folder.rglob("*")
        if path.is_file()
    }


SEQUENTIAL = flags(
    {
        "search.method": "sequential",
        "search.alpha": 0.4,
        "search.delta_x": 0.2,
        "search.round_steps": 5,
    }
)
