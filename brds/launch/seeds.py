"""Points that differ only in their seed, as one line with a mean and a spread."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from brds.launch.gather import Row
from brds.launch.plan import Job, Point
from brds.report import summary

MODELS = {
    "naive": "naive",
    "dense": "dense",
    "dense_control": "dense, retrained",
    "smaller_dense": "smaller dense",
    "best": "pruned",
    "fixed_point": "fixed point",
}
_AGAINST = {
    "dense": "pruned vs dense",
    "dense_control": "vs retrained",
    "smaller_dense": "vs smaller",
}
SPARSITY = "search_achieved_sparsity"


class Setting(NamedTuple):
    """The runs of one point, over its seeds."""

    label: str
    point: Point  # Without the seed, and the fields that all points share.
    rows: list[Row]  # Of those that are finished.

    def values(self, column: str) -> list[float]:
        """Returns a figure of each run that has it."""
        return [row[column] for row in self.rows if row[column] is not None]


def settings_of(jobs: Sequence[Job], rows: Sequence[Row]) -> list[Setting]:
    """Groups the row of each job with those of its other seeds."""
    shared = {k for k, v in jobs[0].point.items() if all(job.point.get(k) == v for job in jobs)}
    settings: dict[frozenset[tuple[str, str]], Setting] = {}
    for job, row in zip(jobs, rows, strict=True):
        point = {k: v for k, v in job.point.items() if k != "seed" and k not in shared}
        label = job.label or ", ".join(f"{name}={value}" for name, value in point.items())
        setting = settings.setdefault(frozenset(point.items()), Setting(label, point, []))
        setting.rows.extend([row] * (row[SPARSITY] is not None))
    return list(settings.values())


def summary_row(setting: Setting) -> Row:
    """Returns the mean and the standard deviation of each score. Diverged runs leave them empty."""
    row: Row = {"point": setting.label, "seeds": len(setting.rows)}
    for column in (SPARSITY, *(f"{m}_{split}" for m in MODELS for split in ("valid", "test"))):
        values = setting.values(column)
        values = values if len(values) == len(setting.rows) else []
        row[f"{column}_mean"] = statistics.mean(values) if values else None
        row[f"{column}_std"] = statistics.stdev(values) if values[1:] else None
    return row


def _score(setting: Setting, model: str) -> str:
    values = setting.values(f"{model}_valid")
    if (lost := len(setting.rows) - len(values)) and (values or model == "best"):
        return f"{lost} diverged"  # A mean of the others would flatter it.
    spread = f" ± {statistics.stdev(values):.2g}" if values[1:] and model != "naive" else ""
    return summary.number(statistics.mean(values)) + spread if values else ""


def _change(setting: Setting, model: str) -> str:
    """Returns the pruned model's change from another, taken within each seed."""
    pairs = [(row["best_valid"], row[f"{model}_valid"]) for row in setting.rows]
    if not all(score is not None and base for score, base in pairs):
        return ""
    changes = [100 * (score - base) / abs(base) for score, base in pairs]
    spread = f" ± {statistics.stdev(changes):.2f}" if changes[1:] else ""
    return f"{statistics.mean(changes):+.2f}%{spread}"


def table_of(settings: Sequence[Setting]) -> list[str]:
    """Returns lines that set each point's validation score beside the dense models'."""
    if not (done := [setting for setting in settings if setting.rows]):
        return []
    shown = [m for m in MODELS if m == "best" or any(s.values(f"{m}_valid") for s in done)]
    against = [model for model in _AGAINST if model in shown]
    header = ["On validation data", "seeds", "sparsity"]
    header += [*(MODELS[model] for model in shown), *(_AGAINST[model] for model in against)]
    lines = [
        [
            setting.label,
            str(len(setting.rows)),
            summary.percent(statistics.mean(setting.values(SPARSITY))),
            *(_score(setting, model) for model in shown),
            *(_change(setting, model) for model in against),
        ]
        for setting in done
    ]
    metrics = " or ".join(dict.fromkeys(setting.rows[0]["metric"] for setting in done))
    spread = ", as the mean ± the standard deviation over seeds" * any(s.rows[1:] for s in done)
    hint = " --set=search.dense_control=true adds the fair dense model, retrained as long."
    hint *= "dense_control" not in shown
    return [*summary.table([header, *lines]), f"Scores are {metrics}{spread}.{hint}"]
