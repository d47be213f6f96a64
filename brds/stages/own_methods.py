"""A user's own criterion, pattern and recipe: trying them early, and what their masks allow."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from brds.configs import own_code
from brds.configs.schema import Search
from brds.nn.weights import Layers, LayerWeights, Masks, counts, matrices
from brds.pruning import criteria, refit
from brds.pruning.budget import Pair
from brds.results.run import Trained
from brds.results.search import Candidate, Standings
from brds.search import recipes, retrainers
from brds.search.masks import criterion_of, pattern_of
from brds.stages.run import Run
from brds.support import plugins
from brds.support.errors import BrdsError
from brds.training.model import Model

_MATRICES = "W_x", "W_h", "W_p"


def _has_peaked(run: Run) -> bool:
    results = run.workdir.results()
    if not isinstance(results, Trained):
        return False
    return any(point.steps > results.dense.steps for point in results.dense.history)


def recipe_of(run: Run, dense: Model, search: Search) -> recipes.Recipe:
    """Returns the recipe that a settled `search` names."""
    if search.recipe == "plain":
        return recipes.plain(search, run.config.train)
    if search.recipe == "full":
        share = retrainers.distillation_share(run.task, dense, search.recovery)
        return recipes.full(search, run.config.train, share, _has_peaked(run))
    recipe = recipes.own(search)
    if any(phase.distillation for phase in recipe) and not retrainers.class_count(run.task, dense):
        raise BrdsError(
            f"{search.recipe} distils, and this task has no logits; leave distillation out of it"
        )
    return recipe


def _as_if_measured(layer: LayerWeights) -> criteria.Measured:
    """Returns the shapes of what the criterion will be given."""
    whole, inputs = matrices(layer), []
    for group in refit.groups(layer.cell.definition):
        width = sum(whole[n].shape[1] for n in group.matrices)
        shapes = (jax.ShapeDtypeStruct((width,) * axes, np.float32) for axes in (1, 2))
        inputs.append(jax.eval_shape(refit.prepare, *shapes))
    return criteria.Measured(inputs, [criteria.Gradients(matrix, matrix) for matrix in whole])


def _try_criterion(run: Run, layers: Layers) -> None:
    search = run.config.search
    criterion = criterion_of(search)
    if "gradients" in criterion.asks and run.config.task == "imitation":
        raise BrdsError(
            f"{plugins.where(criterion.function)} asks for gradients, and the loss of brds "
            "compress has none at the dense model; use only weights and inputs"
        )
    prune = functools.partial(criterion.prune, pattern=pattern_of(search))
    for layer in layers:
        keep = np.int32(1), np.int32(1)
        jax.eval_shape(prune, layer, _as_if_measured(layer), keep, np.float32(1))


def _rows(
    layers: Layers, masks: Masks, pair: Pair | Candidate
) -> Iterator[tuple[str, np.ndarray, int]]:
    """Yields each matrix's name, the weights that each of its rows keeps, and the count asked."""
    for n, (layer, mask) in enumerate(zip(layers, masks, strict=True)):
        asked = counts(layer, pair.keep_x[n], pair.keep_h[n])
        for name, kept, count in zip(_MATRICES, matrices(mask), asked, strict=False):
            yield f"layer {n}'s {name}", np.asarray(kept).sum(1), count


def require_the_counts(
    search: Search, layers: Layers, masks: Masks, pair: Pair | Candidate
) -> None:
    """Refuses masks that are over the budget, or under a tolerance, that miss any row's count."""
    for name, kept, count in _rows(layers, masks, pair):
        if kept.sum() > count * len(kept):
            raise BrdsError(
                f"{search.pattern} keeps {kept.mean():.4g} weights a row of {name} where keep is "
                f"{count}, which is over the budget; make it keep no more than it is asked to"
            )
        if search.tolerance and (kept != count).any():
            raise BrdsError(
                f"a tolerance chooses the count of every row, and {search.pattern} does not keep "
                f"just that many in {name}; give a sparsity in place of the tolerance"
            )


def _try_pattern(search: Search, layers: Layers, pairs: Sequence[Pair]) -> None:
    rng, pattern = np.random.default_rng(0), jax.jit(pattern_of(search))
    scores = jax.tree.map(lambda leaf: rng.random(leaf.shape, np.float32), layers)
    for pair in pairs:
        masks = tuple(
            criteria.MAGNITUDE.masks(layer, criteria.Measured(), (x, h), 1, pattern)
            for layer, x, h in zip(scores, pair.keep_x, pair.keep_h, strict=True)
        )
        require_the_counts(search, layers, masks, pair)


def try_out(run: Run, pairs: Sequence[Pair]) -> None:
    """Runs the user's methods on the model's shapes, so that a fault shows before any training."""
    search, model = run.config.search, run.trainer.outline.model
    own, sizes = own_code.methods_of(search), own_code.n_of_m(search.pattern)
    if sizes and any(one.w_p is not None and one.w_h.shape[1] % sizes[1] for one in model.lstm):
        raise BrdsError(f"{search.pattern} needs a projection whose width {sizes[1]} divides")
    if "search.pattern" in own:
        _try_pattern(search, model.lstm, pairs)
    if "search.criterion" in own:
        _try_criterion(run, model.lstm)
    if "search.recipe" in own:
        recipe_of(run, model, search)


def with_counts_kept(
    standings: Standings, layers: Layers, masks: Masks
) -> tuple[Standings, str | None]:
    """Returns the standings, and why the accelerator cannot run a user's pattern if it cannot.

    Rows that are equal may keep fewer than they were asked to. The winner then gets those counts.
    """
    asked = standings.best
    best = dataclasses.replace(
        asked,
        keep_x=tuple(int(mask.w_x[0].sum()) for mask in masks),
        keep_h=tuple(int(mask.w_h[0].sum()) for mask in masks),
    )
    for name, kept, count in _rows(layers, masks, best):
        if not count or (kept != count).any():
            needs = "the same count, above 0," if name[-1] != "p" else f"{count} weights"
            return standings, (
                f"the accelerator needs {needs} in every row of a matrix, and the rows of {name} "
                f"keep {kept.min()} to {kept.max()} weights"
            )
    return dataclasses.replace(
        standings,
        best=best,
        uniform=best if standings.uniform == asked else standings.uniform,
        candidates=tuple(best if one == asked else one for one in standings.candidates),
    ), None
