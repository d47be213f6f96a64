"""The baseline of a narrower dense model, with as many weights as the pruned one keeps.

It is trained from the start as the dense model was. It is then retrained as long as the winner,
once with the dense model as its teacher and once without, each at a rate found by trial.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from brds.configs import recipes as settings
from brds.configs import schema
from brds.nn import layouts
from brds.nn.weights import sizes
from brds.pruning import budget
from brds.results.run import Searched
from brds.results.search import SmallerDense
from brds.search import recipes, retrainers
from brds.search.ledger import Outcome
from brds.search.sweep import Sweep
from brds.stages import assembly, train
from brds.stages.run import Run
from brds.training.loop import dense_steps
from brds.training.model import Model
from brds.training.scoring import Evaluator, badness


def _weights(shape: schema.Model, inputs: int) -> int:
    units = shape.hidden_size
    entries = layouts.entries(
        inputs, units, shape.layers, shape.cell, shape.bidirectional, shape.projection
    )
    return sum(
        len(entry.cell.definition.gates) * units * (entry.input_size + entry.output_size)
        + entry.cell.definition.projects * entry.output_size * units
        for entry in entries
    )


def narrowed(shape: schema.Model, inputs: int | None, weights: int) -> schema.Model:
    """Returns the narrowest model of the same proportions that has at least `weights`.

    Args:
      inputs: the width of x, or None if that is an embedding, which narrows with the rest.
    """

    def with_units(units: int) -> schema.Model:
        def scaled(width: int) -> int:
            return math.ceil(width * units / shape.hidden_size)

        return dataclasses.replace(
            shape,
            hidden_size=units,
            embedding_size=shape.embedding_size if inputs else scaled(shape.embedding_size),
            projection=shape.projection and scaled(shape.projection),
        )

    shapes = map(with_units, range(1, shape.hidden_size + 1))
    return next(one for one in shapes if _weights(one, inputs or one.embedding_size) >= weights)


def with_hints(loss: Array, h: Any, teacher_h: Any, valid: Array) -> Array:
    """Returns `loss`, raised by the share of the teacher's h that no linear map of h explains."""
    weight = valid.reshape(-1, 1).astype(jnp.float32)

    def centred(outputs: Any) -> Array:
        rows = jax.tree.leaves(outputs)[0].reshape(len(weight), -1) * weight
        return (rows - rows.sum(0, keepdims=True) / weight.sum()) * weight

    ours, theirs = centred(h), centred(teacher_h)
    scatter = ours.T @ ours
    ridge = (1e-3 * jnp.trace(scatter) / len(scatter) + 1e-12) * jnp.eye(len(scatter))
    mapped = ours @ jax.lax.stop_gradient(jnp.linalg.solve(scatter + ridge, ours.T @ theirs))
    unexplained = jnp.sum((mapped - theirs) ** 2) / (jnp.sum(theirs**2) + 1e-12)
    return loss + jax.lax.stop_gradient(jnp.abs(loss)) * unexplained


def _phases(run: Run, teacher: Model) -> dict[str, recipes.Phase]:
    """Returns the full recipe's task steps, by what each takes from the teacher."""
    search = run.config.search
    _, last = recipes.full(search, run.config.train, distillation=0)
    alone = dataclasses.replace(last, share=1, mask_learning=0)
    if not retrainers.class_count(run.task, teacher):
        return {"nothing": alone, "h": dataclasses.replace(alone, loss=with_hints)}
    share = search.recovery.distillation or retrainers.DISTILLATION
    return {"nothing": alone, "logits": dataclasses.replace(alone, distillation=share)}


def _count(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def measure(run: Run, results: Searched) -> SmallerDense:
    """Trains or resumes the smaller model, and returns its scores."""
    config, teacher = run.config, retrainers.TaughtBy(run.dense_model(run.workdir), run.task)
    embeds = run.task.embedding and run.task.input_size == config.model.embedding_size
    kept = results.search.kept_weights
    shape = narrowed(config.model, None if embeds else run.task.input_size, kept)
    task = assembly.load_task(config := dataclasses.replace(config, model=shape))
    trainer, evaluator = assembly.trainer_for(task, config, run.curves), Evaluator(task)
    saved = run.checkpoints.under(f"smaller/{shape.hidden_size}")
    with run.curves.prefixed(name := f"smaller_{shape.hidden_size}_"):
        model, first = train.fit(trainer, evaluator, saved.under("train"), "Training smaller")

    steps = max(one.history[-1].steps for one in results.candidates)
    search = schema.Search(
        criterion="magnitude",
        steps=steps,
        plain=schema.Plain(learning_rate=settings.retraining_rate(config.search, config.train)),
        score_size=config.search.score_size,
    )
    whole = budget.pair_at(sizes(model.lstm), 0, 0)
    outcomes: dict[str, Outcome] = {}
    for lesson, phase in _phases(run, teacher.model).items():
        given = trainer, evaluator, model, saved.under(f"{lesson}_{steps}"), search
        with run.curves.prefixed(f"{name}taught_{lesson}_"):
            sweep = Sweep(*given, recipe=(phase,), pairs=[whole], teacher=teacher)
            outcomes[lesson] = sweep.run("Retraining smaller")
    scores = {lesson: outcome.standings.best.valid for lesson, outcome in outcomes.items()}
    best = min(scores, key=lambda lesson: badness(task.metric, scores[lesson]))
    weights = budget.weight_count(sizes(model.lstm), whole)
    return SmallerDense(
        input_size=task.input_size,
        hidden_size=shape.hidden_size,
        weights=weights,
        other_weights=_count(model) - weights,
        pruned_other_weights=_count(teacher.model) - results.search.dense_weights,
        dense_steps=dense_steps(task, config.train),
        steps=steps,
        before_retraining=first.valid,
        by_teaching=scores,
        taught=best,
        learning_rate=outcomes[best].phases[0].learning_rate,
        valid=scores[best],
        test=evaluator.score(outcomes[best].pruned.model, "test"),
    )
