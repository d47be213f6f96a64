"""What `brds compress` did to the user's model, in plain words."""

import math
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from brds.report import frontier
from brds.report.figures import in_bytes, share
from brds.results.hardware import StoredSize
from brds.results.run import Emulated, Searched, Trained
from brds.results.verdict import Basis, Check, Judgement, Verdict

# A loss past these is called large.
_LARGE_ERROR, _FEW_DECISIONS_KEPT, _LARGE_METRIC_LOSS = 0.1, 0.97, 0.02
_NOTICEABLE_ERROR, _NOTICEABLE_WEIGHT = 0.02, 1.05
DOES_NOT_FIT = "it does not fit"
_FEW_STEPS, _FEW_SAMPLES = 1000, 50
WIDER_WORDS = "try more --weight_bits, --activation_bits or --config.hw.cell_bits"
_SUBJECTS = {"h": "the LSTM's output h changes", "head": "the head's outputs change"}
_SUBJECTS |= {"model": "the model's outputs change"}

_CHECKS = {
    "quiet": "on quiet inputs",
    "loud": "on loud inputs",
    "silence": "in silence",
    "long": "at the end of a long run",
}


def _times_smaller(size: StoredSize) -> str:
    ratio = size.float_bytes / size.bytes
    return f"{ratio:.1f} times smaller than" if ratio >= 1 else "more than"


def stored(size: StoredSize) -> str:
    """Returns a sentence on what the chip and the host store."""
    host = f"; {in_bytes(size.host_bytes)} of weights stay on the host" if size.host_bytes else ""
    return (
        f"The chip stores {in_bytes(size.bytes)}, {_times_smaller(size)} the "
        f"{in_bytes(size.float_bytes)} of those layers in float32{host}."
    )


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


def _change(basis: Basis, judged: Judgement) -> str:
    low, high = map(share, judged.interval)
    return (
        f"{_SUBJECTS[basis.judged]} by {share(judged.error)} (90% interval: {low} to {high}), "
        f"on {_amount(basis)}."
    )


def opening(size: StoredSize, basis: Basis, judged: Judgement) -> str:
    """Returns the verdict's first line: the bytes, and the loss."""
    gain = f"{in_bytes(size.bytes)}, {_times_smaller(size)} float32"
    return f"Verdict: {gain}; {_change(basis, judged)}"


def other_measures(basis: Basis, judged: Judgement) -> Iterator[str]:
    """Yields the lines on steady outputs, a classifier's decisions and the user's own metric."""
    if judged.error_weight > _NOTICEABLE_WEIGHT:
        yield (
            "The outputs vary little about their mean on this data, so a tolerance counts that "
            f"change {judged.error_weight:.1f} times."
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


def _findings(
    results: Searched, basis: Basis, judged: Judgement, written: Judgement
) -> Iterator[str]:
    design = f"{results.search.achieved_sparsity:.1%} sparsity"
    if isinstance(results, Emulated):
        yield opening(results.size, basis, judged)
        yield f"The design has {design} and {results.fixed_point.widths}."
        if results.size.host_bytes:
            yield stored(results.size)
    else:
        yield f"Verdict: at {design}, {_change(basis, judged)}"
    yield from other_measures(basis, judged)
    if results.search.achieved_sparsity and share(written.error) != share(judged.error):
        yield f"For the pruned copy, in floating point, the change is {share(written.error)}."
    if isinstance(results, Emulated) and (copy := results.compact):
        where = "in onnxruntime" if copy.in_onnxruntime else "with its weights"
        yield (
            f"The compact copy, {copy.file}, takes {in_bytes(copy.bytes)} where your file takes "
            f"{in_bytes(copy.original_bytes)}; {where}, the change is {share(copy.error)}."
        )


def is_large(basis: Basis, judged: Judgement) -> bool:
    """Returns whether a loss is one to warn of."""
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
    if results.fixed_point.activation_bits:  # Narrow weights are meant to take some of the loss.
        return (
            "more --weight_bits or --activation_bits" if judged.error > _LARGE_ERROR / 2 else None
        )
    is_floor = results.hardware.settings["rounding"] == "floor"
    return "--config.hw.rounding=nearest, or " * is_floor + "more --config.hw.bits"


def fault_of(check: Check) -> str:
    """Returns what a check beyond the samples found wrong, as a clause."""
    found, limit = share(check.found), share(check.limit)
    if found == limit and math.isfinite(check.share_of_limit):
        found = f"just over {limit}"
    if check.name in _CHECKS:
        return (
            f"{_CHECKS[check.name]} it is {found} from floating point, where the limit is {limit}"
        )
    return (
        f"in silence it keeps swinging by {found} of its usual output, where the limit is {limit}"
    )


def beyond_the_samples(checks: Sequence[Check]) -> Iterator[str]:
    """Yields the lines on what the checks found."""
    gaps = [f"{share(c.found)} {_CHECKS[c.name]}" for c in checks if c.name in _CHECKS]
    if gaps:
        yield f"Beyond the samples, the design differs from floating point by {', '.join(gaps)}."
    for check in checks:
        if check.name not in _CHECKS:
            yield f"In silence after a signal, it swings by {share(check.found)} of its usual RMS."


def which_data_chose(rejected: int) -> str:
    """Returns the line on how far the figures are independent, if test data rejected so many."""
    if rejected:
        return (
            f"The test data helped to choose this design, by rejecting {rejected} smaller "
            f"one{'s' * (rejected > 1)}, so its figure may be a little low."
        )
    return "Validation data chose this design, and the figures are from separate test data."


def refusal(results: Emulated, workdir: Path) -> str | None:
    """Returns the error for a run in which no design held the tolerance; otherwise None."""
    fixed, allowed = results.fixed_point, results.search.tolerance
    if not fixed.missed:
        return None
    losses = [fixed.loss, *(point.loss for point in results.frontier if point.emulated)]
    best = min((loss for loss in losses if loss is not None), default=None)
    flags = (
        flag for point in results.frontier if point.chosen for flag in frontier.width_flags(point)
    )
    as_it_is = shlex.join(["brds", "run", f"--workdir={workdir}", *flags])
    design = f"at {results.sparsity:.0%} sparsity and {fixed.widths}"
    if fixed.missed.startswith(DOES_NOT_FIT):
        return (
            f"no design that fits holds the tolerance of {share(allowed)}: the smallest that holds "
            f"stores {in_bytes(results.size.bytes)} {design}, and {fixed.missed}; give a higher "
            f"--tolerance or a larger --device, or export this design as it is with {as_it_is}"
        )
    return (
        f"no design holds the tolerance of {share(allowed)}: the least loss on validation data was "
        f"{share(best)}, and {design} {fixed.missed}; give a higher --tolerance or fix fewer "
        f"sizes, or export this design as it is with {as_it_is}"
    )


def _for_a_check(results: Searched) -> str:
    if isinstance(results, Emulated) and results.fixed_point.activation_bits:
        return WIDER_WORDS
    if results.search.tolerance:
        return "try more --bits"
    return "under a --tolerance, brds finds widths that pass"


def _warnings(results: Searched, verdict: Verdict, workdir: Path) -> Iterator[str]:
    basis, judged = verdict.basis, verdict.emulated or verdict.written
    allowed, loss = results.search.tolerance, judged.metric_loss if basis.metric else judged.error
    for check in verdict.checks:
        if not check.passed:
            yield f"{fault_of(check)}; {_for_a_check(results)}"
    if cure := _for_the_words(results, judged):
        yield f"most of this loss comes from the fixed-point words, not from pruning; try {cure}"
    if allowed and (loss is None or loss > allowed):
        yield f"on test data the loss is {share(loss)}, which is over the tolerance"
    elif not allowed and is_large(basis, judged):
        wanted = _LARGE_METRIC_LOSS if basis.metric else _LARGE_ERROR / 2
        yield f"this is a large loss; to lose less, try {_retry(basis, workdir, wanted)}"


def limits(basis: Basis) -> Iterator[str]:
    """Yields what the figures rest on. The interval, which a tolerance holds, allows for it."""
    if basis.steps < _FEW_STEPS if basis.stepwise else basis.sequences < _FEW_SAMPLES:
        yield "The held-out data is thin; more inputs would narrow the interval."
    if basis.tails:
        yield (
            "The interval is widened, since the model was fitted on the start of those sequences; "
            "with ten or more, whole ones are held out."
        )
    if basis.own_state:
        yield (
            "The model gives each sample its own initial state, and these figures use it: pass it "
            "to brds.hw.run, or send it to brds_core on s_axis_state."
        )


def _only_h(advice: str | None) -> str:
    fix = f"give {advice}" if advice else "see --scope=model and --head"
    return (
        "Only the LSTM's output h was judged. Your model's own outputs may change far more or "
        f"less; to judge them, {fix}."
    )


def lines(results: Trained, workdir: Path) -> list[str]:
    """Returns the verdict's lines; none for a task other than that of `brds compress`."""
    if results.task != "imitation":
        return []
    warnings, verdict = list(results.data.get("warnings", ())), None
    found: list[str] = []
    if isinstance(results, Searched) and (verdict := results.verdict):
        judged = verdict.emulated or verdict.written
        found += _findings(results, verdict.basis, judged, verdict.written)
        if isinstance(results, Emulated) and results.search.tolerance and verdict.checks:
            found.append(which_data_chose(results.fixed_point.rejected_on_test))
        found += [
            *beyond_the_samples(verdict.checks),
            *limits(verdict.basis),
        ]
        warnings = [*_warnings(results, verdict, workdir), *warnings]
    if verdict.basis.judged == "h" if verdict else results.metric == "relative error":
        found.append(_only_h(verdict.basis.advice if verdict else None))
    # A command to copy must not end in a full stop.
    return found + [f"Warning: {text}{'.' * ('--tolerance=' not in text)}" for text in warnings]


def curve_rows(results: Trained) -> list[list[str]]:
    """Returns quality against sparsity, with a row for each measure; empty without a curve."""
    if not (isinstance(results, Searched) and results.verdict and results.verdict.curve):
        return []
    curve, metric = results.verdict.curve, results.verdict.basis.metric
    rows = [
        ["Sparsity", *(f"{point.sparsity:.1%}" for point in curve)],
        ["Change", *(share(point.error) for point in curve)],
    ]
    if curve[0].decisions_kept is not None:
        rows.append(["Decisions kept", *(share(point.decisions_kept) for point in curve)])
    if metric:
        rows.append([metric.name, *(_figure(point.metric) for point in curve)])
    return rows
