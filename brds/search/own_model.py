"""`brds.sweep`: pairs of ratios tried on a user's own Flax model and loss, with no workdir."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from brds.pruning import budget, criteria, flax_trees, patterns
from brds.pruning.flax_trees import Cells, NamedMasks, hold_masks, masked
from brds.pruning.row import row_mask
from brds.search.retrainers import ramp_prunings
from brds.support import plugins, progress
from brds.support.errors import BrdsError

_GRADIENT_BATCHES = 32


class Point(NamedTuple):
    """One pair after retraining. `weights` counts those that the recurrent matrices keep."""

    spar_x: float
    spar_h: float
    weights: int
    score: float


class Swept(NamedTuple):
    """What `brds.sweep` found.

    Attributes:
      points: one for each pair, in the order that they were tried.
      best: the one that scored best.
      model: its model, in the form that was given.
      masks: its masks, for `brds.hold_masks`.
    """

    points: tuple[Point, ...]
    best: Point
    model: Any
    masks: NamedMasks


class _Parts:
    """A model as parameters and other state, such as dropout's keys, which only NNX has."""

    def __init__(self, model: Any, loss: Callable[[Any, Any], Any]) -> None:
        self._loss, self._graph, self.params, self.rest = loss, None, model, None
        if isinstance(model, nnx.Module):
            split: Any = nnx.split(model, nnx.Param, ...)
            self._graph, self.params, self.rest = split

    def model(self, params: Any, rest: Any) -> Any:
        return params if self._graph is None else nnx.merge(self._graph, params, rest, copy=True)

    def gradient(self, params: Any, rest: Any, batch: Any) -> tuple[Any, Any]:
        def loss(params: Any) -> tuple[Any, Any]:
            value = self._loss(model := self.model(params, rest), batch)
            return value, None if self._graph is None else nnx.state(model, nnx.Not(nnx.Param))

        return jax.grad(loss, has_aux=True)(params)


def _gradients(parts: _Parts, batches: Iterable[Any]) -> dict[str, criteria.Gradients]:
    gradient, rest, count = jax.jit(parts.gradient), parts.rest, 0
    sums: dict[str, Any] = {}
    for batch in batches:
        found, rest = gradient(parts.params, rest, batch)
        count += 1
        for name, g in flax_trees.by_name(found).items():
            sums[name] = sums.get(name, 0) + jnp.stack([g, g * g])
    return {name: criteria.Gradients(*(total / count)) for name, total in sums.items()}


def _criterion(function: Callable[..., Any]) -> criteria.Criterion:
    if (criterion := criteria.Criterion.of(function)).needs_inputs:
        raise BrdsError(
            f"{plugins.where(function)} needs the inputs of a matrix, which brds cannot see inside "
            "your model; use only weights and gradients, or write a task"
        )
    return criterion


def _as_function(batches: Callable[[int], Any] | Sequence[Any]) -> Callable[[int], Any]:
    if callable(batches):
        return batches
    if not isinstance(batches, Sequence) or not batches:
        raise BrdsError(
            "every pair must see the same batches; give a list of them, or a function of the step"
        )
    return lambda step: batches[step % len(batches)]


def sweep(
    model: Any,
    loss: Callable[[Any, Any], Any],
    batches: Callable[[int], Any] | Sequence[Any],
    score: Callable[[Any], Any],
    *,
    optimizer: optax.GradientTransformation,
    steps: int,
    sparsity: float | None = None,
    candidates: int = 7,
    pairs: Iterable[tuple[float, float]] | None = None,
    higher_is_better: bool = False,
    ramp: float = 0.4,
    criterion: Callable[..., Any] = criteria.magnitude,
    pattern: Callable[..., Any] = row_mask,
    w_x: str | None = None,
    w_h: str | None = None,
) -> Swept:
    """Prunes and retrains a copy of a trained model at each pair of ratios, and scores it.

    All pairs share one compilation, and see the same batches.

    Args:
      model: an NNX module, or a pytree of parameters such as Linen's. It is left as it is.
      loss: `loss(model, batch)` is the number to minimise. It is traced by JAX.
      batches: a list to go round, or a function from the step to its batch.
      score: `score(model)` measures a retrained model on validation data.
      optimizer: each pair starts it afresh.
      steps: the retraining steps of each pair.
      sparsity: the budget, which `candidates` pairs split. The pair of equal ratios is first.
      pairs: the (Spar_x, Spar_h) to try, in place of a sparsity.
      ramp: the share of the steps over which the masks tighten.
      criterion: scores the weights of a matrix, and may ask for `gradients`.
      pattern: gives a mask, from scores and the count that a row keeps.
      w_x: as for `brds.masks_at`, and so is `w_h`.
    """
    if (sparsity is None) == (pairs is None):
        raise BrdsError("give brds.sweep either a sparsity or pairs")
    if steps < 0 or candidates < 1 or not 0 <= ramp <= 1:
        raise BrdsError("give steps from 0, candidates from 1, and a ramp from 0 to 1")
    parts, batch_of, ranking = _Parts(model, loss), _as_function(batches), _criterion(criterion)
    cells = Cells(parts.params, w_x, w_h)
    tried = [budget.pair_at(cells.sizes, *ratios) for ratios in (() if pairs is None else pairs)]
    if sparsity is not None:
        tried = budget.spread_pairs(cells.sizes, sparsity, candidates)
    if not tried:
        raise BrdsError("pairs is empty; give at least one (Spar_x, Spar_h)")
    asks = "gradients" in ranking.asks
    gradients = _gradients(parts, map(batch_of, range(_GRADIENT_BATCHES))) if asks else {}
    choose = functools.partial(
        cells.masks, criterion=ranking, pattern=patterns.own_pattern(pattern)
    )
    held, prunings = hold_masks(optimizer, {}), ramp_prunings(int(ramp * steps))

    @jax.jit
    def prune(params: Any, state: Any, keep: Any, done: Any, gradients: Any) -> tuple[Any, Any]:
        masks = choose(params, keep, done, gradients=gradients)
        return masked(params, masks), state._replace(masks=masks)

    @jax.jit
    def update(params: Any, rest: Any, state: Any, batch: Any) -> tuple[Any, Any, Any]:
        grads, rest = parts.gradient(params, rest, batch)
        updates, state = held.update(grads, state, params)
        return optax.apply_updates(params, updates), rest, state

    def retrain(pair: budget.Pair, bar: Any) -> tuple[Point, Any, NamedMasks]:
        params, rest, state = parts.params, parts.rest, held.init(parts.params)
        for step in range(steps + 1):
            if step in prunings:
                params, state = prune(params, state, np.int32(pair[2:]), prunings[step], gradients)
            if step < steps:
                params, rest, state = update(params, rest, state, batch_of(step))
                bar.update()
        weights = sum(int(mask.sum()) for mask in state.masks.values())
        # The score gets a copy of its own, which it may put into evaluation mode.
        point = Point(pair.spar_x, pair.spar_h, weights, float(score(parts.model(params, rest))))
        return point, parts.model(params, rest), state.masks

    points, best, sign = [], None, -1 if higher_is_better else 1
    with progress.bar("Sweeping", steps * len(tried)) as bar:
        for pair in tried:
            point, *_ = found = retrain(pair, bar)
            points.append(point)
            if math.isfinite(point.score) and (
                not best or sign * point.score < sign * best[0].score
            ):
                best = found
    if best is None:
        raise BrdsError("every pair diverged (NaN or Inf); lower the optimiser's learning rate")
    return Swept(tuple(points), *best)
