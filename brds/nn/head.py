"""The Linear layers and activations that follow an LSTM."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LAST = "last"  # First in a head: it reads only the h of a sequence's last step.
EACH, MEAN = "each", "mean"  # It gives every step's outputs, or their mean over a sequence.
SKIP = "skip"  # Adds the step's first inputs, one to each value.
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": jax.nn.relu,
    "leaky_relu": jax.nn.leaky_relu,
    "elu": jax.nn.elu,
    "gelu": functools.partial(jax.nn.gelu, approximate=False),
    "gelu_tanh": functools.partial(jax.nn.gelu, approximate=True),
    "selu": jax.nn.selu,
    "mish": jax.nn.mish,
    "hard_swish": jax.nn.hard_swish,
    "hard_sigmoid": jax.nn.hard_sigmoid,
    "softsign": jax.nn.soft_sign,
    "silu": jax.nn.silu,
    "softplus": jax.nn.softplus,
    "tanh": jnp.tanh,
    "sigmoid": jax.nn.sigmoid,
    "softmax": jax.nn.softmax,
    "log_softmax": jax.nn.log_softmax,
}
# Those that take a constant after a colon, as in "leaky_relu:0.2". Without one, it is PyTorch's.
_WITH_CONSTANT: dict[str, Callable[[Array, float], Array]] = {
    "relu": lambda z, most: jnp.clip(z, 0, most),
    "leaky_relu": jax.nn.leaky_relu,
    "elu": jax.nn.elu,
    "hard_sigmoid": lambda z, slope: jnp.clip(slope * z + 0.5, 0, 1),
}


def with_constant(name: str, constant: Any) -> str:
    """Returns the name of an activation that has this constant."""
    return f"{name}:{float(np.ravel(constant)[0]):.7g}"


def split_constant(step: str) -> tuple[str, float | None]:
    """Returns a name, and the number after its colon if it has one."""
    name, _, text = step.rpartition(":")
    try:
        return (name, float(text)) if name and math.isfinite(float(text)) else (step, None)
    except ValueError:
        return step, None


def is_activation(step: str) -> bool:
    """Returns whether `activation` knows this name."""
    name, constant = split_constant(step)
    return name in (ACTIVATIONS if constant is None else _WITH_CONSTANT)


def activation(step: str) -> Callable[[Array], Array]:
    """Returns the function of this name."""
    name, constant = split_constant(step)
    return ACTIVATIONS[name] if constant is None else lambda z: _WITH_CONSTANT[name](z, constant)


class Linear(NamedTuple):
    weight: Float[Array, "outputs inputs"]
    bias: Float[Array, "outputs"] | None


class Scaling(NamedTuple):
    """Each value times `scale`, plus `offset`: a batch normalisation, or a gain."""

    name: str
    scale: np.ndarray  # Both have one value for all, or one for each.
    offset: np.ndarray

    @classmethod
    def of(cls, name: str, scale: Any, offset: Any) -> "Scaling":
        """Returns one from numbers or from arrays of any shape."""
        return cls(name, *(np.ravel(part).astype(np.float32) for part in (scale, offset)))

    @property
    def width(self) -> int | None:
        """The number of values that it takes, or None if it takes any."""
        size = max(self.scale.size, self.offset.size)
        return size if size > 1 else None


class FloatHead(NamedTuple):
    steps: tuple[Linear | Scaling | str, ...]  # A name is an activation's, or `SKIP`.
    gives: str = EACH

    @property
    def float_bytes(self) -> int:
        """The bytes of its layers in float32, where a batch normalisation has four vectors."""
        linears = (step for step in self.steps if isinstance(step, Linear))
        widths = (step.width or 0 for step in self.steps if isinstance(step, Scaling))
        return 4 * (sum(part.size for part in jax.tree.leaves(list(linears))) + 4 * sum(widths))


def apply(steps: Sequence[Linear | Scaling | str], h: Array, x: Array | None = None) -> Array:
    """Returns a head's outputs for h. Only a skip connection reads x."""
    rows = h.reshape(-1, h.shape[-1])
    for step in steps:
        if isinstance(step, Linear):
            rows = rows @ step.weight.T
            rows = rows if step.bias is None else rows + step.bias[None]
        elif isinstance(step, Scaling):
            rows = rows * step.scale[None] + step.offset[None]
        elif step == SKIP:
            assert x is not None
            rows = rows + x.reshape(len(rows), -1)[:, : rows.shape[1]]
        else:
            rows = activation(step)(rows)
    return rows.reshape(*h.shape[:-1], -1)


def folded(steps: Sequence[Linear | Scaling | str], width: int) -> tuple[Linear | str, ...]:
    """Returns the same function of `width` values, with each scaling made part of a Linear layer.

    That is the one before it, or else the one after it, or else a diagonal one of its own.
    """
    done: list[Linear | str] = []
    is_diagonal = False  # Whether the last that is done stands for nothing but scalings.
    for step in steps:
        before = done[-1] if done else None
        if isinstance(step, Scaling):
            scale, offset = (np.broadcast_to(part, width) for part in step[1:])
            own: Any = np.diag(scale), offset
            if isinstance(before, Linear):
                done[-1] = _composed(before, Linear(*own))
            else:
                done, is_diagonal = [*done, Linear(*own)], True
            continue
        if isinstance(step, Linear) and isinstance(before, Linear) and is_diagonal:
            done[-1] = _composed(before, step)
        else:
            done.append(step)
        width, is_diagonal = len(step.weight) if isinstance(step, Linear) else width, False
    return tuple(done)


def _composed(first: Linear, second: Linear) -> Linear:
    weight = np.asarray(second.weight)
    bias = np.zeros(len(weight), np.float32) if second.bias is None else np.asarray(second.bias)
    parts: Any = (
        weight @ np.asarray(first.weight),
        bias if first.bias is None else bias + weight @ np.asarray(first.bias),
    )
    return Linear(*parts)
