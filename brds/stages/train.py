"""The first stage: training the dense model, or taking it from another workdir."""

import dataclasses
import math

from brds.nn.cells import PLAIN
from brds.nn.weights import LayerWeights, full_masks
from brds.results.run import Begun, Dense, LayerSize, Trained
from brds.results.search import Validation
from brds.stages.run import Run
from brds.support import files, hosts, progress
from brds.support.errors import BrdsError
from brds.training.checkpoints import Checkpoints
from brds.training.loop import Schedule, Trainer, dense_steps, linear_schedule
from brds.training.model import Model, Pruned, init_model, outline
from brds.training.scoring import Evaluator, badness


def _schedule(trainer: Trainer, steps: int) -> Schedule:
    train, epoch = trainer.settings.train, trainer.task.steps_per_epoch
    if train.schedule == "linear":
        return linear_schedule(train.learning_rate, steps)
    return lambda step: (
        train.learning_rate * train.decay ** max(0, step // epoch + 1 - train.decay_after)
    )


def fit(
    trainer: Trainer, evaluator: Evaluator, checkpoints: Checkpoints, label: str = "Training dense"
) -> tuple[Model, Dense]:
    """Trains a dense model, or resumes. Returns the model that validated best, and its results."""
    task, settings = trainer.task, trainer.settings
    steps, like = dense_steps(task, settings.train), outline(task, settings.model)
    count = settings.train.evaluations
    stops = sorted({math.ceil(steps * (n + 1) / count) for n in range(count)})
    step = checkpoints.step("dense")
    if step is None:
        model = init_model(task, settings.model, settings.seed)
        step, state = 0, trainer.start(Pruned(model, full_masks(model.lstm)))
    else:
        state = trainer.load(checkpoints, "dense")

    scores = {int(stop): score for stop, score in checkpoints.journal().items()}
    with progress.bar(label, steps, step) as bar:
        for stop in (stop for stop in stops if stop not in scores):
            state = trainer.train(
                {"dense": state}, range(step, stop), _schedule(trainer, steps), checkpoints, bar
            )["dense"]
            step, score = stop, evaluator.score(state.model, "valid")
            if not math.isfinite(score):
                raise BrdsError(
                    f"training diverged (NaN or Inf) by step {stop}; "
                    "lower --config.train.learning_rate and use a new --workdir"
                )
            if all(badness(task.metric, score) < badness(task.metric, s) for s in scores.values()):
                checkpoints.save({"best": state.model}, stop)
            scores[stop] = score
            trainer.curves.log("dense", stop, valid=score)
            checkpoints.record({str(stop): score})

    best = min(scores, key=lambda stop: badness(task.metric, scores[stop]))
    model = checkpoints.load("best", like.model)
    return model, Dense(
        valid=scores[best],
        test=evaluator.score(model, "test"),
        steps=best,
        history=tuple(Validation(steps=stop, valid=score) for stop, score in scores.items()),
    )


def _size_of(layer: LayerWeights) -> LayerSize:
    return LayerSize(
        input_size=layer.w_x.shape[1],
        hidden_size=layer.w_h.shape[1],
        cell=None if layer.cell == PLAIN else layer.cell.label,
    )


def run_stage(run: Run) -> None:
    """Gives the workdir its dense model, unless it has one."""
    workdir, earlier = run.workdir, run.workdir.results()
    if isinstance(earlier, Trained):
        return
    workdir.save_results(
        Begun(
            task=run.config.task,
            seed=run.config.seed,
            metric=run.task.metric.name,
            higher_is_better=run.task.metric.higher_is_better,
            data=dict(run.task.facts),
            model=tuple(map(_size_of, run.trainer.outline.model.lstm)),
            seconds=earlier.seconds if earlier else {},
        )
    )
    for name, value in run.task.files.items():
        hosts.by_leader(files.write_json)(workdir.path / name, value)
    with run.clock.timing("train"):
        if run.lender:
            model = run.dense_model(run.lender)
            results = dataclasses.replace(run.lender.results_at(Trained).dense, reused=True)
        else:
            model, results = fit(run.trainer, run.evaluator, run.checkpoints.under("train"))
        run.checkpoints.save({"dense": model}, 0)
    workdir.add_results(Trained, dense=results)
    run.checkpoints.delete("train")
