"""The Linear layers and activations that follow an LSTM."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

LAST = "last"  # First in a head: it reads only the h of a sequence's last step.
EACH, MEAN = "each", "mean"  # It gives every step's outputs, or their mean over a sequence.
SKIP = "skip"  # Adds the step's first inputs, one to each value.
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": jax.nn.relu,
    "leaky_relu": jax.nn.leaky_relu,
    "elu": jax.nn.elu,
    "gelu": functools.partial(jax.nn.gelu, approximate=False),
    "silu": jax.nn.silu,
    "softplus": jax.nn.softplus,
    "tanh": jnp.tanh,
    "sigmoid": jax.nn.sigmoid,
    "softmax": jax.nn.softmax,
    "log_softmax": jax.nn.log_softmax,
}


class Linear(NamedTuple):
    weight: Float[Array, "outputs inputs"]
    bias: Float[Array, "outputs"] | None


class FloatHead(NamedTuple):
    steps: tuple[Linear | str, ...]  # A name is an activation's, or `SKIP`.
    gives: str = EACH


def apply(steps: Sequence[Linear | str], h: Array, x: Array | None = None) -> Array:
    rows = h.reshape(-1, h.shape[-1])
    for step in steps:
        if isinstance(step, Linear):
            rows = rows @ step.weight.T
            rows = rows if step.bias is None else rows + step.bias[None]
        elif step == SKIP:
            assert x is not None
            rows = rows + x.reshape(len(rows), -1)[:, : rows.shape[1]]
        else:
            rows = ACTIVATIONS[step](rows)
    return rows.reshape(*h.shape[:-1], -1)
