"""What `brds compress` did to the user's model, on held-out inputs."""

import math

from brds.results.records import Score, record


@record
class Judgement:
    """One model against the dense one."""

    error: Score  # Relative, of whatever is judged.
    interval: tuple[Score, Score]  # Of 90%, from resampling the held-out data.
    decisions_kept: float | None = None
    metric: Score = None  # The owner's.
    dense_metric: Score = None
    metric_loss: Score = None  # As a share of the dense score, or else in its units.
    loss_bound: Score  # What a tolerance holds: the top of the metric's or the error's interval.
    # Above 1 where the outputs vary so little that a constant would have a small error. A
    # tolerance holds the error times this, which `loss_bound` includes.
    error_weight: float = 1.0


@record
class CurvePoint(Judgement):
    sparsity: float


@record
class OwnMetric:
    name: str
    higher_is_better: bool
    inferred: bool  # The direction was found by damaging the outputs.


@record
class Basis:
    """What was measured, and on how much test data."""

    judged: str  # "h", "head" or "model".
    sequences: int
    steps: int
    stepwise: bool  # There is an output for each step.
    tails: bool  # The held-out data is the end of sequences that were also fitted on.
    certain_classifier: bool  # Otherwise, any decisions are only a reading of the outputs.
    own_state: bool  # The model gives its LSTM an initial state.
    in_memory: bool  # A module or a metric came from Python, so the command line cannot go on.
    metric: OwnMetric | None
    advice: str | None  # The flag that would judge more than h.


@record
class Check:
    """A design beside floating point, on inputs beyond the samples."""

    name: str  # "quiet", "loud", "ringing", "silence" or "long".
    found: Score  # The outputs' swing for "ringing", and else their error, over their usual RMS.
    limit: Score

    @property
    def share_of_limit(self) -> float:
        """What was found, over the limit. There is none where floating point itself diverges."""
        if self.found is None or math.isnan(self.found):
            return math.inf
        return 0 if self.limit is None or math.isnan(self.limit) else self.found / self.limit

    @property
    def passed(self) -> bool:
        """Whether it is within its limit."""
        return self.share_of_limit <= 1


@record
class Verdict:
    basis: Basis
    written: Judgement  # The pruned copy, in floating point, on test data.
    curve: tuple[CurvePoint, ...]  # Refit alone at the uniform pair, on validation data.
    emulated: Judgement | None = None
    checks: tuple[Check, ...] = ()  # Of the emulated model.


@record
class OutputError:
    """The relative error of the model's outputs, through the emulator."""

    valid: Score
    test: Score
