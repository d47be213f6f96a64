"""What `brds compress` did to the user's model, in plain words."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from brds.results.run import Emulated, Searched, Trained
from brds.results.verdict import Basis, Judgement

# A loss past these is called large.
_LARGE_ERROR, _FEW_DECISIONS_KEPT, _LARGE_METRIC_LOSS = 0.1, 0.97, 0.02
_NOTICEABLE_ERROR = 0.02
_FEW_STEPS, _FEW_SAMPLES = 1000, 50
_SUBJECTS = {"h": "the LSTM's output h changes", "head": "the head's outputs change"}
_SUBJECTS |= {"model": "the model's outputs change"}


def _share(value: float | None) -> str:
    if value is None:
        return "NaN"
    return f"{value:.2%}" if 0 < abs(value) < 0.01 else f"{value:.1%}"


def _figure(value: float | None) -> str:
    return "NaN" if value is None else f"{value:.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _amount(basis: Basis) -> str:
    if not basis.stepwise:
        return _counted(basis.sequences, "held-out sample")
    where = "from the end of" if basis.tails else "in"
    return (
        f"{_counted(basis.steps, 'held-out step')} {where} {_counted(basis.sequences, 'sequence')}"
    )


def _findings(
    results: Searched, basis: Basis, judged: Judgement, written: Judgement
) -> Iterator[str]:
    design = f"{results.sparsity:.1%} sparsity"
    design += f" and {results.fixed_point.bits} bits" if isinstance(results, Emulated) else ""
    low, high = map(_share, judged.interval)
    yield (
        f"Verdict: at {design}, {_SUBJECTS[basis.judged]} by {_share(judged.error)} "
        f"(90% interval: {low} to {high}), on {_amount(basis)}."
    )
    if judged.decisions_kept is not None:
        lead = (
            "The classifier keeps" if basis.certain_classifier else "Read as a classifier, it keeps"
        )
        yield f"{lead} {judged.decisions_kept:.1%} of the dense model's decisions."
    if metric := basis.metric:
        better = "higher" if metric.higher_is_better else "lower"
        yield (
            f"Your metric {metric.name} goes from {_figure(judged.dense_metric)} to "
            f"{_figure(judged.metric)} ({better} {'seems' if metric.inferred else 'is'} better)."
        )
    if _share(written.error) != _share(judged.error):
        yield f"For the pruned copy, in floating point, the change is {_share(written.error)}."


def _is_large(basis: Basis, judged: Judgement) -> bool:
    if judged.error is None:
        return True
    if basis.metric:
        return judged.metric_loss is None or judged.metric_loss > _LARGE_METRIC_LOSS
    if judged.decisions_kept is not None:
        return judged.decisions_kept < _FEW_DECISIONS_KEPT or (
            not basis.certain_classifier and judged.error > 3 * _LARGE_ERROR
        )
    return judged.error > _LARGE_ERROR


def _retry(basis: Basis, workdir: Path, tolerance: float) -> str:
    if basis.in_memory:
        return (
            f'brds.compress in a new workdir, with overrides={{"search.tolerance": {tolerance:g}}}'
        )
    here = workdir if workdir.name not in ("", "..") else workdir.resolve()
    folders = f"--dense_from={here}", f"--workdir={here}_{tolerance:g}"
    return shlex.join(["brds", "run", *folders, f"--tolerance={tolerance:g}"])


def _for_the_words(results: Searched, judged: Judgement) -> str | None:
    written = results.verdict.written.error if results.verdict else None
    if not isinstance(results, Emulated) or written is None or judged.error is None:
        return None
    allowed = results.search.tolerance
    if judged.error <= max(2 * written, allowed or _NOTICEABLE_ERROR):
        return None
    is_floor = results.hardware.settings["rounding"] == "floor"
    return "--config.hw.rounding=nearest, or " * is_floor + "more --config.hw.bits"


def _warnings(results: Searched, basis: Basis, judged: Judgement, workdir: Path) -> Iterator[str]:
    allowed, loss = results.search.tolerance, judged.metric_loss if basis.metric else judged.error
    if cure := _for_the_words(results, judged):
        yield f"most of this loss comes from the fixed-point words, not from pruning; try {cure}"
    if allowed and (loss is None or loss > allowed):
        yield (
            f"on test data the loss is {_share(loss)}, which is over the tolerance; "
            f"try {_retry(basis, workdir, allowed / 2)}"
        )
    elif not allowed and _is_large(basis, judged):
        wanted = _LARGE_METRIC_LOSS if basis.metric else _LARGE_ERROR / 2
        yield f"this is a large loss; to lose less, try {_retry(basis, workdir, wanted)}"
    if basis.steps < _FEW_STEPS if basis.stepwise else basis.sequences < _FEW_SAMPLES:
        yield "the held-out data is thin, so other inputs may show a very different loss; give more"
    if basis.tails:
        yield (
            "the model was fitted on the start of those same sequences, so others may lose more; "
            "give ten or more, from different sources"
        )
    if basis.own_state:
        yield (
            "the model gives each sample its own initial state. These figures use it, as "
            "brds.hw.run can; the RTL starts from zero unless brds_core is sent it on s_axis_state"
        )


def _only_h(advice: str | None) -> str:
    fix = f"give {advice}" if advice else "see --scope=model and --head"
    return (
        "Only the LSTM's output h was judged. Your model's own outputs may change far more or "
        f"less; to judge them, {fix}."
    )


def lines(results: Trained, workdir: Path) -> list[str]:
    """Empty for a task other than that of `brds compress`."""
    if results.task != "imitation":
        return []
    warnings, verdict = list(results.data.get("warnings", ())), None
    found: list[str] = []
    if isinstance(results, Searched) and (verdict := results.verdict):
        judged = verdict.emulated or verdict.written
        found += _findings(results, verdict.basis, judged, verdict.written)
        warnings = [*_warnings(results, verdict.basis, judged, workdir), *warnings]
    if verdict.basis.judged == "h" if verdict else results.metric == "relative error":
        found.append(_only_h(verdict.basis.advice if verdict else None))
    # A command to copy must not end in a full stop.
    return found + [f"Warning: {text}{'.' * ('--tolerance=' not in text)}" for text in warnings]


def curve_rows(results: Trained) -> list[list[str]]:
    """Quality against sparsity, with a row for each measure; empty if there is no curve."""
    if not (isinstance(results, Searched) and results.verdict and results.verdict.curve):
        return []
    curve, metric = results.verdict.curve, results.verdict.basis.metric
    rows = [
        ["Sparsity", *(f"{point.sparsity:.1%}" for point in curve)],
        ["Change", *(_share(point.error) for point in curve)],
    ]
    if curve[0].decisions_kept is not None:
        rows.append(["Decisions kept", *(_share(point.decisions_kept) for point in curve)])
    if metric:
        rows.append([metric.name, *(_figure(point.metric) for point in curve)])
    return rows
