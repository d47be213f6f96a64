"""A whole run's results. Each stage adds fields, so their type says how far the run has come."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from brds.results.hardware import HardwareResults
from brds.results.network import NetworkResults
from brds.results.records import Score, from_plain, record
from brds.results.search import SearchResults, SmallerDense, Surface, Validation
from brds.results.verdict import OutputError, Verdict


@record
class LayerSize:
    input_size: int
    hidden_size: int  # The width of h.
    cell: str | None = None  # In words, where it is not the paper's.


@record
class Dense:
    """The model that validated best."""

    valid: float
    test: Score
    steps: int
    history: tuple[Validation, ...]
    reused: bool = False  # It was trained in another workdir.


@record
class Begun:
    task: str
    seed: int
    metric: str
    higher_is_better: bool
    data: dict[str, Any]  # The task's own facts.
    model: tuple[LayerSize, ...]
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)


@record
class Trained(Begun):
    dense: Dense


@record
class Searched(SearchResults, Trained):
    """With a pruned model."""

    verdict: Verdict | None = None
    smaller_dense: SmallerDense | None = None
    surface: Surface | None = None


@record
class Emulated(HardwareResults, Searched):
    """With a design for it."""

    output: OutputError | None = None


@record
class WholeModel(NetworkResults, Begun):
    """With a design for a whole model, which has no other stages."""


def parse(plain: Mapping[str, Any]) -> Begun:
    """Returns the contents of results.json as the record of the furthest stage that they hold."""
    furthest_first = {
        "network": WholeModel,
        "hardware": Emulated,
        "best": Searched,
        "dense": Trained,
    }
    kind = next((kind for key, kind in furthest_first.items() if key in plain), Begun)
    return from_plain(plain, kind)
