"""Choosing and re-solving a layer's kept weights so that its pre-activations barely move.

With u = [x_t; h_(t-1)] scaled to unit variance and C its damped covariance, this minimises
tr((W - W0) C (W - W0)^T) under the pattern, by ADMM (Boza, arXiv:2401.02938).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from brds.nn.weights import LayerMask, Layers, LayerWeights, Masks
from brds.pruning.patterns import Pattern

_DAMPING = 0.01
_TIGHTENING_ITERATIONS = 20
_SETTLING_ITERATIONS = 10


class Problem(NamedTuple):
    """What all candidates share for one layer. W and C are in the scaled coordinates."""

    mean: Float[Array, "U"]
    scale: Float[Array, "U"]
    inverse: Float[Array, "U U"]  # (C + I)^-1


def cubic_keep(width: int, keep: ArrayLike, progress: ArrayLike) -> Array:
    """A row's count on its way from `width` to `keep`, which it reaches at progress 1."""
    keep = jnp.asarray(keep, jnp.int32)
    extra = (width - keep).astype(jnp.float32) * (1 - jnp.asarray(progress, jnp.float32)) ** 3
    return keep + jnp.round(extra).astype(jnp.int32)


@jax.jit
def prepare(mean: Float[Array, "U"], covariance: Float[Array, "U U"]) -> Problem:
    deviation = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    scale = jnp.maximum(deviation, 1e-4 * deviation.max() + 1e-12)  # Some inputs never change.
    correlation = covariance / jnp.outer(scale, scale)
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.inv(correlation + (_DAMPING + 1) * jnp.eye(len(mean)))
    return Problem(mean, scale, inverse)


def refit(
    layer: LayerWeights, problem: Problem, keep_x: Array, keep_h: Array, pattern: Pattern
) -> tuple[LayerWeights, LayerMask]:
    """Prunes one layer to the given counts, which may be traced."""
    width_x, width_h = layer.w_x.shape[1], layer.w_h.shape[1]
    original = jnp.concatenate([layer.w_x, layer.w_h], 1)
    target = original * problem.scale[None]

    def settle(weights: Array, dual: Array, mask: Array) -> tuple[Array, Array, Array]:
        sparse = jnp.where(mask, weights + dual, 0)
        dual = dual + weights - sparse
        # (W0 C + Z - U) (C + I)^-1, rearranged to need a single product.
        change = jnp.matmul(sparse - dual - target, problem.inverse, precision="highest")
        return target + change, dual, mask

    def tighten(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, dual, _ = carry
        progress = (n + 1).astype(jnp.float32) / _TIGHTENING_ITERATIONS
        ranked = weights + dual
        masks = [
            pattern(ranked[:, :width_x], cubic_keep(width_x, keep_x, progress)),
            pattern(ranked[:, width_x:], cubic_keep(width_h, keep_h, progress)),
        ]
        return settle(weights, dual, jnp.concatenate(masks, 1))

    carry = (target, jnp.zeros_like(target), jnp.ones(target.shape, bool))
    carry = lax.fori_loop(0, _TIGHTENING_ITERATIONS, tighten, carry)
    weights, dual, mask = lax.fori_loop(0, _SETTLING_ITERATIONS, lambda _, c: settle(*c), carry)
    pruned = jnp.where(mask, original + (weights + dual - target) / problem.scale[None], 0)
    bias = layer.bias + jnp.matmul(original - pruned, problem.mean, precision="highest")
    return (
        LayerWeights(pruned[:, :width_x], pruned[:, width_x:], bias),
        LayerMask(mask[:, :width_x], mask[:, width_x:]),
    )


def refit_stack(
    layers: Layers, problems: Sequence[Problem], keep: Array, pattern: Pattern
) -> tuple[Layers, Masks]:
    """`keep` has the counts of each layer's W_x and W_h."""
    refitted = [
        refit(layer, problem, keep[n, 0], keep[n, 1], pattern)
        for n, (layer, problem) in enumerate(zip(layers, problems, strict=True))
    ]
    return tuple(layer for layer, _ in refitted), tuple(mask for _, mask in refitted)
