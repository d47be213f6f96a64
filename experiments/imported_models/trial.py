"""What the studies of imported models share."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import brds

Figures = dict[str, float]


class Trial(NamedTuple):
    models: Path
    zoo: Path
    root: Path
    overrides: Mapping[str, Any] = {}
    speech: Path | None = None
    recordings: Path | None = None
    lender: Path | None = None  # The root of earlier runs, whose work is reused.

    def compress(self, name: str, model: Any, inputs: Any, **options: Any) -> tuple[Any, Figures]:
        """Also gives what brds says of the run."""
        began, overrides = time.perf_counter(), options.pop("overrides", {}) | dict(self.overrides)
        done = brds.compress(
            model,
            inputs,
            self.root / name,
            overrides=overrides,
            dense_from=self.lender and self.lender / name,
            **options,
        )
        verdict = done.results["verdict"]
        reported = {
            "sparsity": done.results["sparsity"],
            "bits": done.results["fixed_point"]["bits"],
            "bytes": done.results["size"]["bytes"],
            "times smaller": done.results["size"]["float_bytes"] / done.results["size"]["bytes"],
            "reported error": verdict["emulated"]["error"],
            "reported error of the copy": verdict["written"]["error"],
            "reported decisions kept": verdict["emulated"].get("decisions_kept"),
            "seconds": time.perf_counter() - began,
        }
        return done, {key: value for key, value in reported.items() if value is not None}


def compact_copy(done: Any) -> Path | None:
    """The ONNX model with the design's own weights, if they are narrow."""
    copy = done.results.get("compact")
    return Path(done.model.with_name(copy["file"])) if copy else None


def relative_error(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def arrays_in(path: Path) -> list[np.ndarray]:
    with np.load(path) as archive:
        return [np.asarray(array, np.float32) for array in archive.values()]
