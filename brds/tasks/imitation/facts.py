"""What the results record of the model and its inputs, and what the user is told of them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from brds.configs.data import Data
from brds.datasets.splits import SPLITS
from brds.interop import found
from brds.support import progress
from brds.tasks.imitation.held_out import Splits
from brds.tasks.imitation.sources import Source, add_to


def gather(
    source: Source, splits: Splits, model_name: str, data: Data, also: Iterable[Any]
) -> dict[str, Any]:
    """Returns the task's `facts`. Their hash covers the source and the arrays in `also`."""
    notes = sorted({layer.note for layer in source.layers if layer.note})
    return {
        "source": f"{model_name} with {Path(str(data.path)).name}",
        "layers": [layer.name for layer in source.layers],
        "notes": [note for note in notes if note not in found.WARNINGS],
        "read": source.described,
        **({"sample_rate": source.sample_rate} if source.sample_rate else {}),
        "warnings": [note for note in notes if note in found.WARNINGS],
        "splits": {split: splits.steps(split) for split in SPLITS},
        "counting": "steps",
        "copy": f"pruned_{model_name}",
        "sha256": add_to(source.digest, map(np.asarray, also)).hexdigest(),
    }


def announce(facts: Mapping[str, Any], model_name: str, advice: str | None) -> None:
    """Prints the importer's notes and warnings, and the flags that would judge more than h."""
    for note in facts["notes"]:
        progress.note(f"{model_name}: {note}")
    for warning in facts["warnings"]:
        progress.note(f"Warning: {warning}.")
    if advice:
        progress.note(f"Only h is judged. To judge the model's outputs, give {advice}.")
