"""The Linear layers and activations that follow an LSTM, as a list of their names."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

LAST = "last"  # First in a head: it reads only the h of a sequence's last step.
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


def apply(steps: Sequence[str], linears: Mapping[str, Linear], h: Array) -> Array:
    """Each step is the name of one of `linears`, or of an activation."""
    rows = h.reshape(-1, h.shape[-1])
    for step in steps:
        if step in linears:
            weight, bias = linears[step]
            rows = rows @ weight.T if bias is None else rows @ weight.T + bias[None]
        else:
            rows = ACTIVATIONS[step](rows)
    return rows.reshape(*h.shape[:-1], -1)
