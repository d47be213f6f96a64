"""The findings in words and rows, shared by the terminal and the page."""

import operator
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from brds.report import data, surface, verdict
from brds.results.cost import Cost
from brds.results.hardware import FixedPoint
from brds.results.run import Begun, Dense, Emulated, Searched, Trained
from brds.results.search import UNTESTED, Candidate, Control, PhaseFacts, SmallerDense


class Quality(NamedTuple):
    """One model's scores, as text."""

    label: str
    valid: str
    test: str
    change: str
    change_from_control: str


def number(value: float | None) -> str:
    """Returns a score to five figures, or "diverged"."""
    if value is None:
        return "diverged"
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:#.5g}".rstrip(".")


def percent(fraction: float) -> str:
    """Returns a fraction as a percentage with one decimal."""
    return f"{100 * fraction:.1f}%"


def counts(per_layer: Sequence[int]) -> str:
    """Returns one number if all layers share it, and otherwise each layer's."""
    return " and ".join(map(str, per_layer if len(set(per_layer)) > 1 else per_layer[:1]))


def reached(results: Searched, pair: Candidate) -> tuple[float, float]:
    """Returns the Spar_x and Spar_h that a pair's whole counts reach.

    Those of the uniform pair and of the paper's walk are recorded as they were asked for.
    """
    if results.search.method == "sweep" and pair.spar_x != pair.spar_h:
        return pair.spar_x, pair.spar_h
    rows = [layer.hidden_size for layer in results.model]

    def pruned(keep: Sequence[int], widths: Sequence[int]) -> float:
        kept, full = (sum(map(operator.mul, rows, counts)) for counts in (keep, widths))
        return (full - kept) / full

    inputs = [layer.input_size for layer in results.model]
    return pruned(pair.keep_x, inputs), pruned(pair.keep_h, rows)


def headline(results: Trained) -> str:
    """Returns the sparsity and the pair of ratios that the best model reached."""
    if not isinstance(results, Searched):
        return "The dense model is trained, and not yet pruned"
    if not results.search.achieved_sparsity:
        return "Every weight is kept"
    spar_x, spar_h = reached(results, results.best)
    return (
        f"Best at {percent(results.search.achieved_sparsity)} sparsity: "
        f"Spar_x = {percent(spar_x)}, Spar_h = {percent(spar_h)}"
    )


def change(score: float | None, base: float | None) -> str:
    """Returns how far a score is from `base`, in percent; nothing if either is lacking."""
    return f"{100 * (score - base) / abs(base):+.2f}%" if base and score is not None else ""


def qualities(results: Trained) -> list[Quality]:
    """Changes are of the validation score, against the dense model and any control."""
    dense, control = results.dense, None
    models: dict[str, Dense | Control | SmallerDense | Candidate | FixedPoint] = {
        "Dense": results.dense
    }
    is_pruned = isinstance(results, Searched) and results.search.achieved_sparsity > 0
    if isinstance(results, Searched) and is_pruned:
        if control := results.dense_control:
            models["Dense, retrained as long"] = control
        if small := results.smaller_dense:
            models[f"Smaller dense, {small.hidden_size} units"] = small
        if results.uniform and results.search.uniform_baseline:
            models["Pruned, uniform pair"] = results.uniform
        models["Pruned, best pair"] = results.best
    if isinstance(results, Emulated):
        fixed = results.fixed_point
        tuned = ", fine-tuned" if fixed.finetuned and fixed.finetuned.kept else ""
        bits = f"{fixed.least_bits}- to " * bool(fixed.least_bits) + f"{fixed.bits}-bit"
        bits += " weights" * bool(fixed.activation_bits)
        models[f"{'Best pair' if is_pruned else 'Unpruned'}, {bits}{tuned}"] = fixed
    return [
        Quality(
            label,
            number(scores.valid),
            "" if scores.test == UNTESTED else number(scores.test),
            "" if scores is dense else change(scores.valid, dense.valid),
            change(scores.valid, control.valid) if control and "Dense" not in label else "",
        )
        for label, scores in models.items()
    ]


def _phase(phase: PhaseFacts) -> str:
    kind = "imitation" if phase.imitates else "distilled task" if phase.distillation else "task"
    return f"{phase.steps:,} {kind} steps at a rate of {phase.learning_rate:.3g}"


def recovery(results: Searched) -> str | None:
    """Returns what the recipe did, and whether it had to keep an earlier model."""
    done, kept = results.search.recovery, results.best.steps
    if done is None or not done.steps:
        return None
    parts = []
    if done.imitation_rate:
        parts += [
            f"{done.imitation_steps:,} imitation steps at a rate of {done.imitation_rate:.3g}"
        ]
    if done.learning_rate:
        kind = "distilled task" if done.distillation else "task"
        parts += [f"{done.steps - done.imitation_steps:,} {kind} steps at {done.learning_rate:.3g}"]
    parts = [_phase(phase) for phase in done.phases if phase.steps] or parts
    text = f"Retraining: {', then '.join(parts)}."
    if done.variation_harmed:
        text += " Varying the inputs did harm in a trial, so they were used as given."
    if kept < done.steps:
        source = (
            f"step {kept:,}"
            if kept
            else f"{'refit' if results.search.criterion == 'refit' else 'pruning'} alone"
        )
        text += f" The model of {source} validated better than the last, and was kept."
    return text


def own_methods(results: Searched) -> str | None:
    """Returns the methods that are not among our usual choices, or None if there are none."""
    named = {name: getattr(results.search, name) for name in ("criterion", "pattern", "recipe")}
    own = [f"the {kind} {name}" for kind, name in named.items() if ":" in (name or "")]
    return f"Pruned with {' and '.join(own)}." if own else None


def smaller(results: Searched) -> str | None:
    """Returns what the smaller dense model is and how it was trained, if there is one."""
    if not (small := results.smaller_dense):
        return None
    alone = small.by_teaching["nothing"]
    (taught,) = (score for lesson, score in small.by_teaching.items() if lesson != "nothing")
    return (
        f"The smaller dense model has {small.weights:,} recurrent weights, and "
        f"{small.other_weights:,} others against the pruned model's "
        f"{small.pruned_other_weights:,}. After {small.dense_steps:,} + {small.steps:,} steps it "
        f"validates at {number(taught)} with the dense model as its teacher, and {number(alone)} "
        "without."
    )


def two_ratios(results: Searched) -> str | None:
    """Returns whether two ratios beat one, if the surface was measured."""
    return surface.finding(results.surface, results.higher_is_better) if results.surface else None


def tolerance(results: Trained) -> str | None:
    """Returns whether the design holds the tolerance, in words; None if there is none."""
    if not isinstance(results, Emulated) or not (allowed := results.search.tolerance):
        return None
    loss, widths = results.fixed_point.loss, results.fixed_point.widths
    design = f"{percent(results.search.achieved_sparsity)} sparsity at {widths}"
    if loss is None or loss > allowed or results.fixed_point.missed:
        why = f": {results.fixed_point.missed}" * bool(results.fixed_point.missed)
        return f"The tolerated loss of {allowed:.2%} is NOT met by {design}{why}."
    loses = "loses at most" if results.verdict else "loses"
    return f"Within the tolerated loss of {allowed:.2%}: {design} {loses} {loss:.2%} on validation."


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Returns rows as aligned lines of text."""
    widths = [max(len(row[n]) for row in rows) for n in range(len(rows[0]))]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def design(cost: Cost) -> str:
    """Returns a design's lanes and engines in the paper's symbols."""
    per_layer = [(layer.lanes_x, layer.lanes_h, layer.engines) for layer in cost.layers]
    lanes_x, lanes_h, engines = map(counts, zip(*per_layer, strict=True))
    return f"R_x = {lanes_x}, R_h = {lanes_h}, Q = {engines}"


def fit(cost: Cost) -> str:
    """Returns in words whether a design fits its device, and if not, what is lacking."""
    if cost.fits:
        return f"fits {cost.device.name}"
    return f"does not fit {cost.device.name}, with {' and '.join(cost.lacking_on(cost.device))}"


def head_sets_the_rate(cost: Cost) -> bool:
    """Returns whether the head takes more cycles a step than any layer."""
    slowest = max(layer.cycles_per_step for layer in cost.layers)
    return cost.head is not None and cost.head.cycles_per_step > slowest


def _accelerator(cost: Cost) -> str:
    head = " with its head" * bool(cost.head) + ", which sets the rate," * head_sets_the_rate(cost)
    return (
        f"Accelerator, modelled: {design(cost)}{head} does {cost.steps_per_second:,.0f} steps a "
        f"second at {cost.mhz:g} MHz, and {fit(cost)}"
    )


def of_run(results: Trained, outputs: Mapping[str, Path], workdir: Path) -> str:
    """Returns the summary that ends a run."""
    has_control = isinstance(results, Searched) and results.dense_control is not None
    changes = "vs dense", "vs retrained" * has_control
    header = (results.metric.capitalize(), "validation", "test", *changes)
    source = results.data.get("source", results.task)
    if results.task == "imitation" and "read" in results.data:
        source += f", read as {results.data['read']}"
    lines = [
        "",
        headline(results),
        f"Data: {source}",
        *data.lines(results.data),
        "",
        *table([header, *qualities(results)]),
        "",
    ]
    lines += filter(None, [tolerance(results)])
    if isinstance(results, Searched):
        search = results.search
        kept = f"{search.kept_weights:,} of {search.dense_weights:,} weights kept"
        lines += [f"Achieved sparsity: {100 * search.achieved_sparsity:.2f}% ({kept})"]
        lines += filter(
            None, [say(results) for say in (own_methods, recovery, smaller, two_ratios)]
        )
        if search.stopped:
            lines += [f"There are no hardware stages: {search.stopped}.", ""]
    if isinstance(results, Emulated):
        lines += [] if results.verdict else [verdict.stored(results.size)]
        lines += [_accelerator(results.hardware.cost), ""]
    lines += [f"{label + ':':<16}{path}" for label, path in outputs.items()]
    if curve := verdict.curve_rows(results):
        lines += ["", "By refit alone, before retraining, on validation data:", *table(curve)]
    if judged := verdict.lines(results, workdir):
        lines += ["", *judged]
    return "\n".join(lines)


def layers(results: Begun) -> str:
    """Returns the widths from the input up, with each cell that is not the paper's."""
    parts, entries = [str(results.model[0].input_size)], iter(results.model)
    for entry in entries:
        is_pair = (entry.cell or "").startswith("bidirectional") and next(entries)
        parts.append(f"{'2 x ' * bool(is_pair)}{entry.hidden_size} {entry.cell or ''}".rstrip())
    return " → ".join(parts)


def of_layers(layers: Sequence[Any], stacks: Sequence[Sequence[Any]], advice: str | None) -> str:
    """Returns what `brds inspect` prints, without the control characters of the file's names."""
    rows = [
        (layer.name, str(layer.input_size or "?"), str(layer.hidden_size or "?"))
        for layer in layers
    ]
    verdicts = [
        f"not supported: {layer.problem}" if layer.problem else f"supported: {layer.cell}"
        for layer in layers
    ]
    judged = zip(table([("Layer", "X", "H"), *rows]), ["", *verdicts], strict=True)
    lines = [f"{row}  {verdict}".rstrip() for row, verdict in judged]
    usable = [stack for stack in stacks if not any(layer.problem for layer in stack)]
    lines += [""] + [
        f"Stack: --layers={','.join(layer.name for layer in stack)}" for stack in usable
    ]
    if len(usable) > 1:
        lines.append("Where one of these feeds the next, name them together, first to last: a,b")
    if usable and advice:
        lines.append(f"To compress one stack and judge the model's outputs, give {advice}")
    lines += sorted({f"Note: {layer.note}" for layer in layers if layer.note})
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)
