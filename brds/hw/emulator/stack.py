"""Running a whole accelerator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, Int32

from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.hw.design.accelerator import Accelerator, Layer
from brds.hw.emulator import datapath
from brds.nn.weights import LayerState, State
from brds.support.errors import BrdsError


class Result(NamedTuple):
    """The last layer's words after each step, and every layer's state after the last."""

    h: Int32[Array, "time batch H"]
    c: Int32[Array, "time batch H"]
    state: State


@jax.jit
def run_layer(
    arithmetic: Arithmetic, layer: Layer, x: Array, state: LayerState, valid: Array
) -> tuple[tuple[Array, ...], LayerState]:
    """One layer's h and c. Layers of one shape share the compilation."""
    seen, state = datapath.run_layer(arithmetic, layer, x, state, valid, datapath.words("h", "c"))
    return datapath.batch_first(seen), state


def zero_layer_state(layer: Layer, batch: int) -> LayerState:
    zeros = jnp.zeros((batch, layer.geometry.hidden_size), jnp.int32)
    return LayerState(zeros, zeros)


def zero_state(accelerator: Accelerator, batch: int) -> State:
    return tuple(zero_layer_state(layer, batch) for layer in accelerator.layers)


def first_layer_state(
    arithmetic: Arithmetic, layer: Layer, batch: int, start: LayerState | None
) -> LayerState:
    """The floats `start` as words, or else zero."""
    if start is None:
        return zero_layer_state(layer, batch)
    return LayerState(
        arithmetic.to_words(start.h, layer.frac.h), arithmetic.to_words(start.c, layer.frac.c)
    )


def as_words(accelerator: Accelerator, name: str, words: ArrayLike) -> Array:
    """Refuses what is not a word. Traced values can be checked only by their type."""
    given = words if isinstance(words, jax.core.Tracer) else np.asarray(words)
    if not jnp.issubdtype(given.dtype, jnp.integer):
        raise BrdsError(f"{name} holds {given.dtype}, not words; convert with accelerator.to_words")
    arithmetic = accelerator.arithmetic
    checkable = isinstance(given, np.ndarray) and isinstance(arithmetic.bits, int) and given.size
    if checkable and (given.min() < arithmetic.lowest or given.max() > arithmetic.highest):
        raise BrdsError(
            f"{name} runs from {given.min()} to {given.max()}; give signed {arithmetic.bits}-bit "
            f"words, from {arithmetic.lowest} to {arithmetic.highest}"
        )
    return jnp.asarray(given.astype(np.int32))


def run(
    accelerator: Accelerator,
    x: Int[ArrayLike, "time batch X"],
    state: State | None = None,
    *,
    valid: Bool[ArrayLike, "time batch"] | None = None,
) -> Result:
    """Computes what the hardware computes, bit for bit.

    Args:
      accelerator: from `brds.hw.load`.
      x: input words, of any integer type; `accelerator.to_words` makes them from floats.
      state: `Result.state` of the call before, to carry a stream on; zero by default.
      valid: False at padding, where the outputs are 0 and the state stands still.

    Returns:
      A `Result`, whose `h` holds the last layer's output words.
    """
    words = as_words(accelerator, "x", x)
    width = accelerator.layers[0].geometry.input_size
    if words.ndim != 3 or words.shape[2] != width:
        raise BrdsError(f"x has shape {words.shape}; give (time, batch, {width})")
    live = jnp.ones(words.shape[:2], bool) if valid is None else jnp.asarray(valid, bool)
    if live.shape != words.shape[:2]:
        raise BrdsError(f"valid has shape {live.shape}; give {words.shape[:2]}")
    shapes = [[(words.shape[1], layer.geometry.hidden_size)] * 2 for layer in accelerator.layers]
    if state is None:
        state = zero_state(accelerator, words.shape[1])
    elif [[np.shape(part) for part in pair] for pair in state] != shapes:
        raise BrdsError("state does not suit this accelerator and batch; pass Result.state")
    state = tuple(
        LayerState(*(as_words(accelerator, "state", part) for part in pair)) for pair in state
    )
    return run_words(accelerator, words, state, live)


def run_words(accelerator: Accelerator, x: Array, state: State, valid: Array) -> Result:
    """`run` without its checks."""
    final = []
    for layer, before in zip(accelerator.layers, state, strict=True):
        (x, c), after = run_layer(accelerator.arithmetic, layer, x, before, valid)
        final.append(after)
    return Result(x, c, tuple(final))
