"""Measuring a model's outputs against the dense model's: error, interval and decisions kept."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from brds.results.verdict import Judgement
from brds.tasks.imitation.own_metric import Case, Measure

Decide = Callable[[np.ndarray], np.ndarray]

_ROUNDING = 5e-6  # The dense model differs from itself by this much.
_LOGIT_SPREAD = 2.0
_PARTS = 16  # Fewer sequences than this are cut up to be resampled.
_FEW_SEQUENCES = 5  # Resampling fewer cannot show how much sequences differ.
_RESAMPLES, _METRIC_RESAMPLES = 400, 24
_ENOUGH_VARIATION, _LEAST_VARIATION, _FEW_ROWS = 0.2, 1e-3, 8
_DEVIATIONS = 1.645  # To the ends of a 90% interval.


def _sums(case: Case) -> tuple[float, float]:
    dense = case.dense.astype(np.float64)
    return float(((case.outputs - dense) ** 2).sum()), float((dense**2).sum())


def _ratio(sums: np.ndarray) -> float:
    error, size = sums.sum(0)
    ratio = float(np.sqrt(error / max(size, 1e-30)))
    return 0.0 if ratio < _ROUNDING else ratio


def relative_error(cases: Sequence[Case]) -> float:
    """Returns |outputs - dense| / |dense| over all cases, in the Euclidean norm."""
    return _ratio(np.array(list(map(_sums, cases))))


def find_decisions(dense: np.ndarray, is_classifier: bool | None) -> tuple[Decide | None, bool]:
    """Returns a rule from rows of outputs to decisions, and whether they are surely classes.

    The rule is None if the dense outputs do not look like a classifier's.
    """
    low, high, single = dense.min(), dense.max(), dense.shape[1] == 1
    in_range = bool(low >= 0 and high <= 1)
    if is_classifier is False:
        return None, False
    if single:
        threshold = 0.5 if in_range else 0
        both = low < threshold < high
        likely = both and (in_range or dense.std() > _LOGIT_SPREAD)
        certain = bool(is_classifier)
        return (lambda rows: rows > threshold) if certain or likely else None, certain
    with np.errstate(over="ignore"):
        totals = dense.sum(1) if in_range else np.exp(dense).sum(1)
    certain = bool(is_classifier or np.allclose(totals, 1, atol=1e-2))
    winners = dense.argmax(1)
    likely = dense.std(1).mean() > _LOGIT_SPREAD and winners.min() < winners.max() and low < 0
    return (lambda rows: rows.argmax(1)) if certain or likely else None, certain


def rows_of(outputs: Sequence[np.ndarray], stepwise: bool) -> np.ndarray:
    """Returns the outputs as a matrix, with a row for each decision that there might be."""
    single = stepwise and outputs[0].ndim == 1
    return np.concatenate([part.reshape(-1, 1 if single else part.shape[-1]) for part in outputs])


def _error_weight(cases: Sequence[Case], stepwise: bool) -> float:
    """Returns what a relative error is multiplied by, so that an offset cannot hide harm.

    The product is relative to the outputs' size, or if less, to five times their variation.
    """
    dense = [case.dense.astype(np.float64) for case in cases]
    if len({part.shape[-1:] for part in dense}) > 1:  # Time is their last axis.
        dense = [part.reshape(-1, 1) for part in dense]
    rows = rows_of(dense, stepwise)
    if len(rows) < _FEW_ROWS or not rows.any():
        return 1.0
    variation = np.linalg.norm(rows - rows.mean(0)) / np.linalg.norm(rows)
    return _ENOUGH_VARIATION / float(np.clip(variation, _LEAST_VARIATION, _ENOUGH_VARIATION))


def _in_parts(cases: Sequence[Case]) -> list[Case]:
    """Returns the cases cut along time into about `_PARTS` pieces, to be resampled."""
    size = -(-sum(len(case.dense) for case in cases) // _PARTS)
    return [
        case._replace(
            **{
                name: value[start : start + size]
                for name, value in case._asdict().items()
                if np.shape(value)[:1] == case.dense.shape[:1]
            }
        )
        for case in cases
        for start in range(0, len(case.dense), size)
    ]


def _as_dense(cases: Sequence[Case]) -> list[Case]:
    return [case._replace(outputs=case.dense) for case in cases]


def _metric_deviation(measure: Measure, parts: Sequence[Case], unit: float) -> float:
    rng, losses = np.random.default_rng(0), []
    for _ in range(_METRIC_RESAMPLES):
        drawn = [parts[n] for n in rng.integers(len(parts), size=len(parts)).tolist()]
        losses.append(measure.loss(measure.or_nan(_as_dense(drawn)), measure.or_nan(drawn), unit))
    finite = list(filter(math.isfinite, losses))
    return float(np.std(finite)) if finite else 0.0


def doubt_of(sequences: int, tails: bool) -> float:
    """Returns the least factor by which the interval must reach above and below the loss.

    It allows for one sequence's loss being twice or half another's.

    It is 1 where resampling shows how much unseen sequences differ. That takes several, and none
    whose start was fitted on.
    """
    return 1 + sequences**-0.5 if tails or sequences < _FEW_SEQUENCES else 1


def judge(
    cases: Sequence[Case],
    doubt: float,
    stepwise: bool,
    decide: Decide | None,
    measure: Measure | None,
) -> Judgement:
    """Returns the errors of `cases`, with an interval that is at least `doubt` times each way."""
    error = relative_error(cases)
    if not math.isfinite(error):
        return Judgement(error=None, interval=(None, None), loss_bound=None)
    parts = _in_parts(cases) if stepwise and len(cases) < _PARTS else cases
    sums, rng = np.array(list(map(_sums, parts))), np.random.default_rng(0)
    drawn = [_ratio(sums[rng.integers(len(sums), size=len(sums))]) for _ in range(_RESAMPLES)]
    low, high = np.quantile(drawn, [0.05, 0.95]).tolist()
    low, high = min(low, error / doubt), max(high, error * doubt)
    kept = metric = dense = loss = None
    weight = 1.0 if measure else _error_weight(cases, stepwise)
    bound = weight * high
    if decide:
        ours = decide(rows_of([case.outputs for case in cases], stepwise))
        kept = float(np.mean(ours == decide(rows_of([case.dense for case in cases], stepwise))))
    if measure:
        metric, dense = measure(cases), measure(_as_dense(cases))
        loss = measure.loss(dense, metric, dense)
        bound = loss + _DEVIATIONS * _metric_deviation(measure, parts, dense)
        bound = max(bound, loss * doubt)
    return Judgement(
        error=error,
        interval=(low, high),
        decisions_kept=kept,
        metric=metric,
        dense_metric=dense,
        metric_loss=loss,
        loss_bound=bound,
        error_weight=weight,
    )
