"""The head, bit for bit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Int32

from brds.hw.arithmetic.activations import look_up
from brds.hw.arithmetic.fixed_point import Arithmetic
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.head import MOST_MEAN_STEPS, RELU, Stage
from brds.hw.emulator import stack
from brds.nn.head import EACH, LAST
from brds.support.errors import BrdsError


@jax.jit
def run_stage(
    arithmetic: Arithmetic,
    stage: Stage,
    shifts: tuple[int, int],
    v: Int32[Array, "inputs steps"],
    x: Int32[Array, "X steps"] | None,
) -> Int32[Array, "outputs steps"]:
    """Returns one stage's output words for its inputs `v`. Only a skip connection reads x."""
    if stage.shape.kind == RELU:
        return jnp.maximum(v, 0)
    if stage.table:
        return look_up(arithmetic, stage.table, v, shifts[0]).output.word
    if stage.rows is None:
        assert x is not None
        one, terms = jnp.ones_like(v), zip((v, x[: len(v)]), shifts, strict=True)
        return arithmetic.add(
            *(arithmetic.mul(term, one, shift).word for term, shift in terms)
        ).word

    def add_column(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        product = arithmetic.mul(column[0][:, None], column[1][None], shifts[0])
        return arithmetic.add(total, product.word).word, None

    zero = jnp.zeros((stage.shape.outputs, v.shape[1]), jnp.int32)
    total, _ = lax.scan(add_column, zero, (jnp.asarray(stage.rows)[:, :-1].T, v))
    return arithmetic.add(total, jnp.broadcast_to(stage.rows[:, -1:], total.shape)).word


def _last_state(h: np.ndarray, valid: np.ndarray, from_last: int) -> np.ndarray:
    sequences = np.arange(h.shape[1])
    first, last = valid.argmax(0), len(valid) - 1 - valid[::-1].argmax(0)
    return np.concatenate([h[last, sequences, :from_last], h[first, sequences, from_last:]], 1)


def run(
    accelerator: Accelerator,
    x: Any,
    h: Any,
    valid: Any,
    observe: Callable[[int, np.ndarray], None] | None = None,
) -> np.ndarray:
    """Computes `run_head` without checking its arguments.

    `observe` is given each stage's number, and its results at the steps that are not padding.
    """
    head, (x, h, valid) = accelerator.head, map(np.asarray, (x, h, valid))
    assert head
    h = _last_state(h, valid, accelerator.from_last) if head.gives == LAST else h
    v, inputs = (part.reshape(-1, part.shape[-1]).T.astype(np.int32) for part in (h, x))
    real = valid.any(0) if head.gives == LAST else valid
    for n, (stage, shifts) in enumerate(zip(head.stages, accelerator.head_shifts(), strict=True)):
        v = run_stage(accelerator.datapath.cell, stage, shifts, v, inputs)
        if observe:
            observe(n, np.asarray(v)[:, real.ravel()])
    y = np.asarray(v).T.reshape(*h.shape[:-1], len(v))
    y = y * real[..., None]
    if head.gives in (EACH, LAST):
        return y
    if (longest := valid.sum(0).max(initial=0)) > MOST_MEAN_STEPS:
        raise BrdsError(f"a sequence has {longest:,} steps; give at most {MOST_MEAN_STEPS:,}")
    return (y.sum(0, np.int64) // np.maximum(valid.sum(0), 1)[:, None]).astype(np.int32)


def run_head(
    accelerator: Accelerator,
    x: Int[ArrayLike, "time batch X"],
    h: Int[ArrayLike, "time batch H"],
    *,
    valid: Bool[ArrayLike, "time batch"] | None = None,
) -> Int32[np.ndarray, "*time batch outputs"]:
    """Computes what a head on the chip gives, bit for bit.

    Args:
      accelerator: from `brds.hw.load`, of a bundle that was exported with `hw.head`.
      x: the input words that `brds.hw.run` was given.
      h: the `h` of its result.
      valid: False at padding.

    Returns:
      Words for each step, or for each sequence if `accelerator.head.gives` is not "each".
      `accelerator.head.to_floats` gives their values.
    """
    if accelerator.head is None:
        raise BrdsError("this accelerator has no head; export it with --config.hw.head")
    x, h = stack.as_words(accelerator, "x", x), stack.as_words(accelerator, "h", h)
    live = np.ones(x.shape[:2], bool) if valid is None else np.asarray(valid, bool)
    widths = accelerator.layers[0].geometry.input_size, accelerator.h_size
    if not live.size or [x.shape, h.shape] != [(*live.shape[:2], width) for width in widths]:
        raise BrdsError(
            f"x, h and valid have shapes {x.shape}, {h.shape} and {live.shape}; give "
            f"(time, batch, {widths[0]}), (time, batch, {widths[1]}) and (time, batch)"
        )
    return run(accelerator, x, h, live)


def outputs_of_one(accelerator: Accelerator, x: Int32[Any, "time X"]) -> np.ndarray:
    """Returns the words that the chip sends for one sequence, a row for each output step."""
    words, valid = x[:, None], np.ones((len(x), 1), bool)
    h = np.asarray(stack.run(accelerator, words).h)
    y = run(accelerator, words, h, valid) if accelerator.head else h
    return y.reshape(-1, y.shape[-1])
