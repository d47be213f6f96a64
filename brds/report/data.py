"""What became of a task's text or series, in words."""

from collections.abc import Iterable, Mapping
from typing import Any

_MOST_CLASSES = 12


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def _classes(facts: Mapping[str, Any]) -> list[str]:
    classes = list(facts.get("classes", {}).items())
    counts = ", ".join(f"{name[:30]!r} {count:,}" for name, count in classes[:_MOST_CLASSES])
    more = f" and {len(classes) - _MOST_CLASSES} more" * (len(classes) > _MOST_CLASSES)
    return [f"classes in training: {counts}{more}"] * bool(classes)


def _splits(facts: Mapping[str, Any]) -> str:
    return ", ".join(f"{count:,} {split}" for split, count in facts["splits"].items())


def _names(columns: Iterable[str]) -> str:
    names = [repr(name[:30]) for name in dict.fromkeys(columns)]
    return ", ".join(names[:_MOST_CLASSES]) + ", ..." * (len(names) > _MOST_CLASSES)


def _series_lines(facts: Mapping[str, Any]) -> list[str]:
    scaling, naive = facts["scaling"], facts["naive"]
    job, measure = f"classifying by {scaling['target'][:30]!r}", "an accuracy"
    if forecast := scaling["forecast"]:
        steps = f"{forecast['horizon']:,} step{'s' * (forecast['horizon'] > 1)}"
        job, measure = f"forecasting {scaling['target'][:30]!r} {steps} ahead", "an error"
    parts = [
        f"{job}, from {_names(entry['column'] for entry in scaling['inputs'])}",
        f"in the order of {_names(scaling['time']) or 'the file'}",
        *[f"left out: {_names(facts['left_out'])}"] * bool(facts["left_out"]),
        *_classes(facts),
        f"{_splits(facts)} steps",
        *facts["notes"],
    ]
    return [
        _printable(f"Read: {'; '.join(parts)}"),
        f"Naive baseline: the {naive['name']} has {measure} of {naive['valid']:.5g} on validation "
        f"and {naive['test']:.5g} on test data",
    ]


def account(facts: Mapping[str, Any]) -> str | None:
    """Returns in words what was read from a text, or None if the facts have no such account."""
    if "unknown_share" not in facts:
        return None
    parts = []
    if rows := facts.get("rows"):
        causes = ", ".join(f"{count:,} with {cause}" for cause, count in rows["causes"].items())
        parts.append(
            f"{rows['read']:,} rows read, {rows['skipped']:,} skipped"
            + f" ({causes})" * bool(causes)
        )
    if columns := facts.get("columns"):
        parts.append(f"text from {columns['text']!r}, labels from {columns['label']!r}")
    parts += [*_classes(facts), f"{_splits(facts)} {facts['counting']}"]
    parts += [f"{facts['unknown_share']:.1%} <unk> in validation"]
    return _printable("; ".join([*parts, *facts["notes"]]))


def warnings(facts: Mapping[str, Any]) -> list[str]:
    """Returns a line for each warning about a text."""
    return [_printable(f"Warning: {text}.") for text in facts["warnings"]] if account(facts) else []


def lines(facts: Mapping[str, Any]) -> list[str]:
    """Returns the summary's lines about a text or a series."""
    if {"scaling", "naive", "left_out"} <= facts.keys():
        return _series_lines(facts)
    said = account(facts)
    return [f"Read: {said}", *warnings(facts)] if said else []
