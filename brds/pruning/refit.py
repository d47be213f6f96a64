"""Choosing and re-solving a layer's kept weights so that its pre-activations barely move.

With u = [x_t; h_(t-1)] scaled to unit variance and C its damped covariance, this minimises
tr((W - W0) C (W - W0)^T) under the pattern, by ADMM (Boza, arXiv:2401.02938).
Sums that read something else, as a GRU's candidate does, form a group with their own u.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from brds.nn.kinds import Kind, Sum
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


class InputStatistics(NamedTuple):
    """The inputs that a matrix's columns read, as the dense model has them on training data.

    Where the sums have no bias, the mean is given as 0 and the rest is taken about 0.
    """

    mean: Float[Array, "U"]
    deviation: Float[Array, "U"]  # The standard deviation, raised a little above 0.
    covariance: Float[Array, "U U"]
    inverse: Any = None  # For a solver: (C + I)^-1, which all candidates so share.

    @property
    def mean_square(self) -> Float[Array, "U"]:
        """The mean of each input's square."""
        return self.mean**2 + self.deviation**2

    def of_columns(self, columns: slice) -> "InputStatistics":
        """Returns the statistics of some of the inputs."""
        mean, deviation, covariance, _ = self
        return InputStatistics(mean[columns], deviation[columns], covariance[columns, columns])


def cubic_keep(width: int, keep: ArrayLike, progress: ArrayLike) -> Array:
    """Returns a row's count on a cubic schedule from `width`, at progress 0, to `keep`, at 1."""
    keep = jnp.asarray(keep, jnp.int32)
    extra = (width - keep).astype(jnp.float32) * (1 - jnp.asarray(progress, jnp.float32)) ** 3
    return keep + jnp.round(extra).astype(jnp.int32)


@jax.jit
def prepare(mean: Float[Array, "U"], covariance: Float[Array, "U U"]) -> InputStatistics:
    """Returns the statistics of inputs with this mean and covariance."""
    deviation = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    scale = jnp.maximum(deviation, 1e-4 * deviation.max() + 1e-12)  # Some inputs never change.
    correlation = covariance / jnp.outer(scale, scale)
    with full_float32():
        inverse = jnp.linalg.inv(correlation + (DAMPING + 1) * jnp.eye(len(mean)))
    return InputStatistics(mean, scale, covariance, inverse)


def refit(
    weights: Float[Array, "rows U"], inputs: InputStatistics, select: Callable[..., Array]
) -> tuple[Array, Array]:
    """Returns the weights re-solved under the mask that it chooses, and that mask.

    Args:
      select: gives the mask for some scores, a share of the way from dense to the final counts.
    """
    scale, inverse = inputs.deviation, inputs.inverse
    target = weights * scale[None]

    def settle(moved: Array, dual: Array, mask: Array) -> tuple[Array, Array, Array]:
        sparse = jnp.where(mask, moved + dual, 0)
        dual = dual + moved - sparse
        # (W0 C + Z - U) (C + I)^-1, rearranged to need a single product.
        change = jnp.matmul(sparse - dual - target, inverse, precision="highest")
        return target + change, dual, mask

    def tighten(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moved, dual, _ = carry
        progress = (n + 1).astype(jnp.float32) / TIGHTENING_ITERATIONS
        return settle(moved, dual, select(jnp.abs(moved + dual), progress))

    carry = (target, jnp.zeros_like(target), jnp.ones(target.shape, bool))
    carry = lax.fori_loop(0, TIGHTENING_ITERATIONS, tighten, carry)
    moved, dual, mask = lax.fori_loop(0, SETTLING_ITERATIONS, lambda _, c: settle(*c), carry)
    return weights + (moved + dual - target) / scale[None], mask
