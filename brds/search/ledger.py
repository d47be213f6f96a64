"""A search's bookkeeping: the scores so far, which outlive a kill, and who has won."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from brds.pruning.budget import Pair
from brds.results.records import Score
from brds.results.search import Candidate, Control, PhaseFacts, Standings, Validation
from brds.support.errors import BrdsError
from brds.tasks.protocol import Metric
from brds.training.checkpoints import Checkpoints
from brds.training.curves import Curves
from brds.training.model import Model, Pruned
from brds.training.scoring import badness

UNIFORM, CONTROL, PER_LAYER = "uniform", "control", "per_layer"


def rung_key(name: str, steps: int) -> str:
    """Returns the key of a candidate's score after `steps` of retraining."""
    return f"{name}@{steps}"


class Outcome(NamedTuple):
    """The standings, and the models of those that were trained to the end."""

    standings: Standings
    pruned: Pruned  # The winner.
    uniform: Model | None
    control: Model | None
    phases: tuple[PhaseFacts, ...] = ()  # Of a sweep.
    control_rate: float | None = None  # That of the control's last phase.


class Ledger:
    """Scores by key, which are saved as they come, and each candidate's history of them."""

    def __init__(self, checkpoints: Checkpoints, curves: Curves, metric: Metric) -> None:
        self._checkpoints, self._curves, self._metric = checkpoints, curves, metric
        self.scores: dict[str, Score] = checkpoints.journal()
        self._entries: dict[str, Candidate] = {}

    def record(self, key: str, score: Score, curve: tuple[str, int] | None = None) -> None:
        """Saves a new score under `key`, and plots it if given a curve's name and step."""
        if curve:
            self._curves.log(*curve, valid=score)
        self._checkpoints.record({key: score})
        self.scores = self._checkpoints.journal()

    def enter(
        self, name: str, pair: Pair, steps: int, key: str, over_budget: bool | None = None
    ) -> None:
        """Adds the score under `key` to the history of the candidate `name`, as its latest."""
        score = self.scores[key]
        earlier = self._entries[name].history if name in self._entries else ()
        history = [point for point in earlier if point.steps != steps]
        self._entries[name] = Candidate(
            **pair._asdict(),
            valid=score,
            steps=steps,
            diverged=score is None,
            history=(*history, Validation(steps=steps, valid=score)),
            over_budget=over_budget,
            per_layer=name == PER_LAYER,
        )

    def fall_back(self, name: str, steps: int, key: str) -> None:
        """Notes that a candidate keeps its earlier model of `steps`, scored under `key`."""
        self._entries[name] = dataclasses.replace(
            self._entries[name], valid=self.scores[key], steps=steps, diverged=False
        )

    def badness(self, key: str) -> float:
        """Returns the score under `key` as a number for which lower is better."""
        return badness(self._metric, self.scores[key])

    def ranked(self, names: Sequence[str]) -> list[str]:
        """Returns `names` best first, by their latest scores. A tie goes to the earlier."""
        return sorted(names, key=lambda name: badness(self._metric, self._entries[name].valid))

    def require_a_score(self, finalists: Sequence[str]) -> None:
        """Refuses a search in which all the `finalists` diverged."""
        if all(self._entries[name].diverged for name in finalists):
            raise BrdsError(
                "every candidate diverged (NaN or Inf); lower --config.search.learning_rate, "
                "in a new --workdir with --dense_from set to this one"
            )

    def conclude(self, finalists: Sequence[str], load: Callable[[str], Pruned]) -> Outcome:
        """Returns the outcome, won by the best of `finalists`. `load` gives a candidate's model."""
        winner, entries = self.ranked(finalists)[0], dict(self._entries)
        control, first = entries.pop(CONTROL, None), entries[UNIFORM]
        has_uniform = first.spar_x == first.spar_h  # Counts that the user gives run under its name.
        standings = Standings(
            uniform=first if has_uniform else None,
            best=entries[winner],
            candidates=tuple(sorted(entries.values(), key=lambda entry: entry.spar_x)),
            dense_control=Control(valid=control.valid, steps=control.steps) if control else None,
        )
        load = functools.cache(load)
        uniform = load(UNIFORM).model if has_uniform and UNIFORM in finalists else None
        return Outcome(standings, load(winner), uniform, load(CONTROL).model if control else None)
