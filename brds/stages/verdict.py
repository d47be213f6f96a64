"""The measurements behind the verdict of `brds compress`."""

import jax

from brds.configs.schema import Search
from brds.nn.weights import sizes
from brds.pruning import budget
from brds.results.records import joined
from brds.results.verdict import CurvePoint, Judgement, Verdict
from brds.search import statistics
from brds.search.masks import keep_array, pattern_of
from brds.search.stack_refit import StackRefit
from brds.tasks.imitation import ImitationTask
from brds.training import parallel
from brds.training.model import Model
from brds.training.scoring import Evaluator, Runner

_SPARSITIES = (0.25, 0.5, 0.625, 0.75, 0.8125, 0.875, 0.90625, 0.9375, 0.96875)


def judge(
    evaluator: Evaluator, model: Model, split: str, runner: Runner | None = None
) -> Judgement | None:
    """Returns how far a model's outputs are from the dense model's, if the task has a verdict."""
    task = evaluator.task
    if not isinstance(task, ImitationTask):
        return None
    return evaluator.assess(task.judge, model, split, runner)


def as_written(evaluator: Evaluator, model: Model) -> Model:
    """Returns the model as its pruned copy holds it, whose file may round the weights."""
    task = evaluator.task
    return (
        model._replace(lstm=task.copies.as_written(model.lstm))
        if isinstance(task, ImitationTask)
        else model
    )


def _refit_curve(evaluator: Evaluator, dense: Model, search: Search) -> tuple[CurvePoint, ...]:
    problems = statistics.refit_problems(evaluator, dense, search.calibration_size)
    refit, points = StackRefit(dense.lstm, jax.device_get(problems), pattern_of(search)), []
    for sparsity in _SPARSITIES:
        keep = keep_array(budget.pair_at(sizes(dense.lstm), sparsity, sparsity))
        (layers,) = parallel.gather(refit([keep], 1)[0], 1)
        judgement = judge(evaluator, dense._replace(lstm=layers), "valid")
        points.append(joined(CurvePoint, judgement, sparsity=sparsity))
    return tuple(points)


def of_search(evaluator: Evaluator, dense: Model, pruned: Model, search: Search) -> Verdict | None:
    """Returns the verdict on the pruned model in floating point, if the task has one."""
    if not isinstance(task := evaluator.task, ImitationTask):
        return None
    written = evaluator.assess(task.judge, as_written(evaluator, pruned), "test")
    curve = _refit_curve(evaluator, dense, search) if search.sparsity else ()
    return Verdict(basis=task.basis(), written=written, curve=curve)
