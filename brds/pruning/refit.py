"""Choosing and re-solving a layer's kept weights so that its pre-activations barely move.

With u = [x_t; h_(t-1)] scaled to unit variance and C its damped covariance, this minimises
tr((W - W0) C (W - W0)^T) under the pattern, by ADMM (Boza, arXiv:2401.02938).
Sums that read something else, as a GRU's candidate does, form a group with their own u.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from brds.nn.kinds import Kind, Sum
from brds.nn.weights import (
    LayerMask,
    Layers,
    LayerWeights,
    Masks,
    counts,
    matrices,
    units_of,
    with_matrices,
)
from brds.pruning.patterns import Pattern
from brds.support.xla import full_float32

DAMPING = 0.01
TIGHTENING_ITERATIONS = 20
SETTLING_ITERATIONS = 10


class Group(NamedTuple):
    """The sums of a cell that read the same vectors, and so are solved together."""

    sweep: int
    sums: tuple[Sum, ...]
    matrices: tuple[int, ...]  # Their places in `weights.matrices`.

    def rows(self, units: int) -> slice:
        """Returns its rows of each of those matrices."""
        first = self.sums[0].x or self.sums[0].h or 0
        return slice(first * units, (first + len(self.sums)) * units)


def groups(kind: Kind) -> list[Group]:
    """Returns a cell's groups, in the order of its matrices' rows."""
    found: dict[tuple[int, tuple[int, ...]], list[Sum]] = {}
    for number, sweep in enumerate(kind.sweeps):
        for part in sweep.sums:
            read = (0,) * (part.x is not None) + (1 + sweep.projects,) * (part.h is not None)
            found.setdefault((number, read), []).append(part)
    return [Group(number, tuple(sums), read) for (number, read), sums in found.items()]


class Moments(NamedTuple):
    """The mean and the covariance of one group's inputs u."""

    mean: Float[np.ndarray, "U"]
    covariance: Float[np.ndarray, "U U"]

    def about_zero(self) -> "Moments":
        """Returns those for sums with no bias, whose weights must answer for the mean too."""
        return Moments(0 * self.mean, self.covariance + np.outer(self.mean, self.mean))

    def mixed_with(self, other: "Moments", share: float) -> "Moments":
        """Returns those of inputs of which this share come from `other`."""
        mean, gap = (1 - share) * self.mean + share * other.mean, self.mean - other.mean
        within = (1 - share) * self.covariance + share * other.covariance
        return Moments(mean, within + share * (1 - share) * np.outer(gap, gap))


class Problem(NamedTuple):
    """The statistics of one group's inputs u, which all candidates share.

    `scale` is each input's standard deviation, and C is the covariance of u / scale.
    """

    mean: Float[Array, "U"]
    scale: Float[Array, "U"]
    inverse: Float[Array, "U U"]  # (C + I)^-1


Problems = Sequence[Problem]  # One for each of a layer's groups.


def cubic_keep(width: int, keep: ArrayLike, progress: ArrayLike) -> Array:
    """Returns a row's count on a cubic schedule from `width`, at progress 0, to `keep`, at 1."""
    keep = jnp.asarray(keep, jnp.int32)
    extra = (width - keep).astype(jnp.float32) * (1 - jnp.asarray(progress, jnp.float32)) ** 3
    return keep + jnp.round(extra).astype(jnp.int32)


@jax.jit
def prepare(mean: Float[Array, "U"], covariance: Float[Array, "U U"]) -> Problem:
    """Returns the problem for inputs with this mean and covariance."""
    deviation = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    scale = jnp.maximum(deviation, 1e-4 * deviation.max() + 1e-12)  # Some inputs never change.
    correlation = covariance / jnp.outer(scale, scale)
    with full_float32():
        inverse = jnp.linalg.inv(correlation + (DAMPING + 1) * jnp.eye(len(mean)))
    return Problem(mean, scale, inverse)


def _solve(
    parts: Sequence[Array], problem: Problem, keep: Sequence[Array], pattern: Pattern
) -> tuple[list[Array], list[Array], Array]:
    """Prunes matrices that lie side by side. Returns them, their masks and the change of bias."""
    original = jnp.concatenate(parts, 1)
    edges = np.cumsum([part.shape[1] for part in parts[:-1]], dtype=int)
    target = original * problem.scale[None]

    def settle(weights: Array, dual: Array, mask: Array) -> tuple[Array, Array, Array]:
        sparse = jnp.where(mask, weights + dual, 0)
        dual = dual + weights - sparse
        # (W0 C + Z - U) (C + I)^-1, rearranged to need a single product.
        change = jnp.matmul(sparse - dual - target, problem.inverse, precision="highest")
        return target + change, dual, mask

    def tighten(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, dual, _ = carry
        progress = (n + 1).astype(jnp.float32) / TIGHTENING_ITERATIONS
        masks = [
            pattern(ranked, cubic_keep(ranked.shape[1], count, progress))
            for ranked, count in zip(jnp.split(weights + dual, edges, 1), keep, strict=True)
        ]
        return settle(weights, dual, jnp.concatenate(masks, 1))

    carry = (target, jnp.zeros_like(target), jnp.ones(target.shape, bool))
    carry = lax.fori_loop(0, TIGHTENING_ITERATIONS, tighten, carry)
    weights, dual, mask = lax.fori_loop(0, SETTLING_ITERATIONS, lambda _, c: settle(*c), carry)
    pruned = jnp.where(mask, original + (weights + dual - target) / problem.scale[None], 0)
    lost = jnp.matmul(original - pruned, problem.mean, precision="highest")
    return jnp.split(pruned, edges, 1), jnp.split(mask, edges, 1), lost


def refit(
    layer: LayerWeights, problems: Problems, keep_x: Array, keep_h: Array, pattern: Pattern
) -> tuple[LayerWeights, LayerMask]:
    """Returns one layer pruned to the given counts, which may be traced, and its masks."""
    kind, units = layer.cell.definition, units_of(layer)
    dense, keep = matrices(layer), counts(layer, keep_x, keep_h)
    # Groups come in the order of each matrix's rows, and of the bias.
    pruned: list[list[Array]] = [[] for _ in dense]
    masks: list[list[Array]] = [[] for _ in dense]
    changes = []
    for group, problem in zip(groups(kind), problems, strict=True):
        rows, read = group.rows(units), group.matrices
        *solved, lost = _solve(
            [dense[n][rows] for n in read], problem, [keep[n] for n in read], pattern
        )
        for n, part, mask in zip(read, *solved, strict=True):
            pruned[n].append(part)
            masks[n].append(mask)
        changes += [] if kind.sweeps[group.sweep].projects else [lost]
    layer = layer._replace(bias=layer.bias + jnp.concatenate(changes))
    return (
        with_matrices(layer, list(map(jnp.concatenate, pruned))),
        LayerMask(*map(jnp.concatenate, masks)),
    )


def input_scales(layer: LayerWeights, problems: Problems) -> LayerMask:
    """Returns the standard deviation of the input to each column of each matrix."""
    first, width = problems[0].scale, layer.w_x.shape[1]
    of_projection = [] if layer.w_p is None else [problems[-1].scale]
    return LayerMask(first[:width], first[width:], *of_projection)


def refit_stack(
    layers: Layers, problems: Sequence[Problems], keep: Array, pattern: Pattern
) -> tuple[Layers, Masks]:
    """Returns all layers refitted, and their masks. `keep` has each W_x's and W_h's count."""
    refitted = [
        refit(layer, problem, keep[n, 0], keep[n, 1], pattern)
        for n, (layer, problem) in enumerate(zip(layers, problems, strict=True))
    ]
    return tuple(layer for layer, _ in refitted), tuple(mask for _, mask in refitted)
