"""Compressing one real model for each goal, and quantising it to int8."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import brds
from brds.interop.torch import modules
from brds.launch.gather import Row
from brds.results.run import Emulated
from brds.stages.hardware.groundwork import Groundwork
from brds.stages.hardware.measurements import Measurements
from brds.stages.run import Run
from brds.stages.workdir import Workdir
from brds.tasks.imitation import ImitationTask, InMemory
from brds.training.checkpoints import Checkpoints
from brds.training.model import Pruned
from experiments.imported_models.studies import STUDIES
from experiments.imported_models.trial import Figures, Trial
from experiments.smallest import int8
from experiments.zoo.catalogue import ZOO

BOTH, NARROW, PRUNED, INT8 = "both", "narrow weights alone", "pruning alone", "int8"
_GOALS: dict[str, dict[str, Any]] = {
    BOTH: {},
    NARROW: {"search.sparsity": 0},
    PRUNED: {"hw.weight_bits": 16},
}
_FURTHER_GOALS: dict[str, dict[str, dict[str, Any]]] = {
    "ten_vad": {"0.02": {"search.tolerance": 0.02}, "0.005": {"search.tolerance": 0.005}},
    "silero": {"cycles at 0.1": {"search.tolerance": 0.1, "search.minimise": "cycles"}},
    "amplifier": {"0.1": {"search.tolerance": 0.1}},
}


def _of_the_zoo(name: str, trial: Trial) -> Figures:
    entry = ZOO[name]
    assert entry.inputs
    given = trial.zoo / name, entry.inputs(trial.zoo / "inputs")
    return trial.compress(Path(name).stem, *given, layers=entry.names, **entry.judging)[1]


MODELS: dict[str, Callable[[Trial], Figures]] = STUDIES | {
    Path(name).stem: functools.partial(_of_the_zoo, name)
    for name in ("aidax.json", "nam_lstm.nam", "guitarml_ts9.h5")
}


def _int8_row(workdir: Workdir, model: Any) -> Row:
    """Returns the figures of the best int8 copy, on the run's own validation and test data."""
    config, results = workdir.saved_config(), workdir.results_at(Emulated)
    assert config
    run = Run(workdir, config, in_memory=InMemory(model if modules.is_module(model) else None))
    dense = run.dense_model(workdir)
    standard = Groundwork(run, Pruned(dense, ()), results.dense).standard
    with tempfile.TemporaryDirectory() as folder:
        runners = [int8.Int8Runner(dense.lstm, settings) for settings in int8.SETTINGS]
        measured = [
            Measurements(standard, dense, Checkpoints(Path(folder, str(n))), lambda n=n: runners[n])  # type: ignore[misc]
            for n in range(len(runners))
        ]
        best = min(range(len(runners)), key=lambda n: measured[n].loss())
        row: Row = {"bytes": runners[best].bytes, "loss": measured[best].loss()}
        row |= {"error": measured[best].score("test"), "float_bytes": results.size.float_bytes}
    if results.compact and isinstance(task := run.task, ImitationTask):
        whole = int8.quantised(Path(model).read_bytes(), int8.SETTINGS[best])
        row |= {"file_bytes": len(whole), "file_error": task.copies.error_of(whole)}
    return row


class _WithBaseline(Trial):
    def compress(self, name: str, model: Any, inputs: Any, **options: Any) -> tuple[Any, Figures]:
        done, figures = super().compress(name, model, inputs, **options)
        baseline = _int8_row(Workdir(self.root / name), model)
        return done, figures | {f"int8 {key}": value for key, value in baseline.items()}


def _rows_of(results: Emulated, figures: Figures) -> Iterator[Row]:
    for point in results.frontier:
        row = {
            name: getattr(point, name)
            for name in ("bytes", "cycles", "sparsity", "weight_bits", "activation_bits", "loss")
        }
        row |= {"holds": int(not point.missed), "chosen": int(point.chosen)}
        if point.chosen:
            size, copy = results.size, results.compact
            row |= {
                "error": results.fixed_point.test,
                "unseen_error": figures.get("error of the design"),
            }
            row |= {"float_bytes": size.float_bytes, "host_bytes": size.host_bytes}
            row |= {"dense_cycles": results.search.dense_cycles}
            row |= {"file_bytes": copy.bytes, "file_error": copy.error} if copy else {}
        yield row


def measure(name: str, trial: Trial) -> Iterator[Row]:
    """Yields a row for each design that each goal tried, and one for int8."""
    first = trial.root / BOTH
    for goal, fields in (_GOALS | _FURTHER_GOALS.get(name, {})).items():
        root, overrides = trial.root / goal.replace(" ", "_"), {"search.tolerance": 0.05} | fields
        own = trial._replace(root=root, overrides=overrides, lender=None if goal == BOTH else first)
        try:
            figures = MODELS[name](_WithBaseline(*own) if goal == BOTH else own)
        except brds.BrdsError:
            if not Workdir(root / name).has_reached(Emulated):
                raise
            figures = {}  # Nothing held, which its rows show.
        results = Workdir(root / name).results_at(Emulated)
        yield from ({"model": name, "goal": goal} | row for row in _rows_of(results, figures))
        if baseline := {
            key.removeprefix("int8 "): v for key, v in figures.items() if key.startswith("int8 ")
        }:
            yield {"model": name, "goal": INT8, "chosen": 1} | baseline
