"""Criteria, which say what weights matter, and how one prunes a layer.

A criterion is a function of a matrix, and asks for more by naming its other parameters:

  inputs: the `InputStatistics` of the matrix's columns.
  gradients: the `Gradients` of the task's loss.
  select: makes it a solver, which also changes the weights that it keeps, as `refit` does.

It returns a score for each weight, and a solver returns the new weights and their mask.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from brds.nn.weights import (
    LayerMask,
    LayerWeights,
    apply_masks,
    counts,
    matrices,
    units_of,
    with_matrices,
)
from brds.pruning import refit
from brds.pruning.patterns import Matrix, Pattern
from brds.pruning.refit import InputStatistics, cubic_keep
from brds.support import plugins
from brds.support.errors import BrdsError

Keep = tuple[ArrayLike, ArrayLike]  # The counts of a row of W_x and of W_h.


class Gradients(NamedTuple):
    """The gradient of the task's loss at each dense weight, averaged over training batches."""

    mean: Float[Array, "rows width"]
    mean_square: Float[Array, "rows width"]


class Measured(NamedTuple):
    """What has been measured of one dense layer. Either is empty if no criterion asked for it."""

    inputs: Sequence[InputStatistics] = ()  # Of each of its groups.
    gradients: Sequence[Gradients] = ()  # Of each of its matrices.


def magnitude(weights: Matrix) -> Matrix:
    """Returns each weight's size, which is the paper's criterion."""
    return jnp.abs(weights)


def _size_times_deviation(weights: Matrix, inputs: InputStatistics) -> Matrix:
    return jnp.abs(weights * inputs.deviation[None])


def _inputs_by_matrix(layer: LayerWeights, found: Sequence[InputStatistics]) -> list[Any]:
    if not found:
        return [None] * len(matrices(layer))
    sides = slice(layer.w_x.shape[1]), slice(layer.w_x.shape[1], None)
    return [*map(found[0].of_columns, sides), *[found[-1]] * (layer.w_p is not None)]


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A criterion's function, with the names of the parameters that it asks for."""

    function: Callable[..., Any]
    asks: tuple[str, ...]

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Criterion":
        """Returns the criterion that `function` is."""
        asks = plugins.asked_for(function, ("inputs", "gradients", "select"), after=1)
        return cls(function, tuple(asks))

    @property
    def needs_inputs(self) -> bool:
        """Whether the inputs must be measured. A solver's change to the bias needs their mean."""
        return "inputs" in self.asks or "select" in self.asks

    def _call(self, weights: Matrix, **offered: Any) -> Any:
        return self.function(weights, **{name: offered[name] for name in self.asks})

    def _checked(self, found: Any, weights: Matrix, what: str) -> Array:
        if getattr(found, "shape", None) != weights.shape:
            given = getattr(found, "shape", type(found).__name__)
            raise BrdsError(
                f"{plugins.where(self.function)} gives {given} as {what} of weights of shape "
                f"{weights.shape}; give an array of that shape"
            )
        return jnp.asarray(found)

    def _for_a_pattern(self, scores: Any, weights: Matrix) -> Matrix:
        """Returns the scores in the same order and with none below 0, as patterns take them."""
        scores = self._checked(scores, weights, "the scores").astype(weights.dtype)
        if self.function in (magnitude, refit.refit):
            return scores
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        least = jnp.min(scores, where=jnp.isfinite(scores), initial=0)
        return jnp.clip(scores - least, 0, jnp.finfo(scores.dtype).max)

    def raw_scores(self, weights: Matrix, inputs: Any, gradients: Any) -> Matrix:
        """Returns one matrix's scores. A solver's are size times the deviation of the input."""
        if "select" in self.asks:
            return _size_times_deviation(weights, inputs)
        return self._call(weights, inputs=inputs, gradients=gradients)

    def scores(self, weights: Matrix, inputs: Any = None, gradients: Any = None) -> Matrix:
        """Returns one matrix's scores, as a pattern takes them."""
        return self._for_a_pattern(self.raw_scores(weights, inputs, gradients), weights)

    def masks(
        self, layer: LayerWeights, measured: Measured, keep: Keep, progress: Any, pattern: Pattern
    ) -> LayerMask:
        """Returns masks by score, `progress` of the way along a cubic schedule to `keep`."""
        parts = zip(by_matrix(layer, measured), counts(layer, *keep), strict=True)
        return LayerMask(
            *[
                pattern(self.scores(*seen), cubic_keep(seen[0].shape[1], count, progress))
                for seen, count in parts
            ]
        )

    def prune(
        self, layer: LayerWeights, measured: Measured, keep: Keep, progress: Any, pattern: Pattern
    ) -> tuple[LayerWeights, LayerMask]:
        """Returns a dense layer pruned, and its masks. The arguments are those of `masks`."""
        if "select" not in self.asks:
            masks = self.masks(layer, measured, keep, progress, pattern)
            return apply_masks((layer,), (masks,))[0], masks
        kind, dense = layer.cell.definition, matrices(layer)
        wanted = zip(dense, counts(layer, *keep), strict=True)
        kept = [cubic_keep(matrix.shape[1], count, progress) for matrix, count in wanted]
        # Groups come in the order of each matrix's rows, and of the bias.
        pruned: list[list[Array]] = [[] for _ in dense]
        chosen: list[list[Array]] = [[] for _ in dense]
        changes = []
        for group, inputs in zip(refit.groups(kind), measured.inputs, strict=True):
            rows, read = group.rows(units_of(layer)), group.matrices
            gradients = [measured.gradients[n] for n in read if measured.gradients]
            *solved, lost = self._solve(
                [dense[n][rows] for n in read],
                inputs,
                [jax.tree.map(lambda part, rows=rows: part[rows], one) for one in gradients],
                [kept[n] for n in read],
                pattern,
            )
            for n, part, mask in zip(read, *solved, strict=True):
                pruned[n].append(part)
                chosen[n].append(mask)
            changes += [] if kind.sweeps[group.sweep].projects else [lost]
        layer = layer._replace(bias=layer.bias + jnp.concatenate(changes))
        return (
            with_matrices(layer, list(map(jnp.concatenate, pruned))),
            LayerMask(*map(jnp.concatenate, chosen)),
        )

    def _solve(
        self,
        parts: Sequence[Array],
        inputs: InputStatistics,
        gradients: Sequence[Gradients],
        keep: Sequence[Array],
        pattern: Pattern,
    ) -> tuple[list[Array], list[Array], Array]:
        """Prunes matrices side by side. Returns them, their masks and the change of bias."""
        side_by_side = functools.partial(jnp.concatenate, axis=1)
        weights = side_by_side(parts)
        edges = np.cumsum([part.shape[1] for part in parts[:-1]], dtype=int)

        def select(scores: Matrix, progress: ArrayLike = 1.0) -> Array:
            pieces = jnp.split(self._for_a_pattern(scores, weights), edges, 1)
            return side_by_side(
                [
                    pattern(piece, cubic_keep(piece.shape[1], count, progress))
                    for piece, count in zip(pieces, keep, strict=True)
                ]
            )

        joined = gradients and Gradients(*map(side_by_side, zip(*gradients, strict=True)))
        solved = self._call(weights, inputs=inputs, gradients=joined, select=select)
        if not isinstance(solved, tuple) or len(solved) != 2:
            raise BrdsError(
                f"{plugins.where(self.function)} takes select, so it must return (weights, mask)"
            )
        mask = self._checked(solved[1], weights, "the mask").astype(bool)
        pruned = jnp.where(mask, self._checked(solved[0], weights, "the new values"), 0)
        lost = jnp.matmul(weights - pruned, inputs.mean, precision="highest")
        return jnp.split(pruned, edges, 1), jnp.split(mask, edges, 1), lost


def by_matrix(layer: LayerWeights, measured: Measured) -> list[tuple[Matrix, Any, Any]]:
    """Returns each of a layer's matrices with its inputs and its gradients, or None for those."""
    whole = matrices(layer)
    gradients: Sequence[Any] = measured.gradients or [None] * len(whole)
    return list(zip(whole, _inputs_by_matrix(layer, measured.inputs), gradients, strict=True))


MAGNITUDE, REFIT = Criterion.of(magnitude), Criterion.of(refit.refit)
