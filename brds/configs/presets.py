"""The presets. Each names only the fields in which it differs from the defaults."""

from collections.abc import Callable
from typing import Any

Preset = dict[str, Any]


def quickstart() -> Preset:
    """A character model of Python's own help text. Needs no download.

    `brds run --config=quickstart --workdir=runs/quickstart`; see docs/results.md.
    """
    return {
        "data": {"unit": "char"},
        "model": {"embedding_size": 64, "hidden_size": 192, "dropout": 0.05},
        "train": {"steps": 1500, "learning_rate": 0.008},
        "search": {"steps": 300, "learning_rate": 0.006, "dense_control": True},
    }


PRESETS: dict[str, Callable[[], Preset]] = {preset.__name__: preset for preset in [quickstart]}
