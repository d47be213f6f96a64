"""The head, bit for bit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Int, Int32

from brds.hw.design.accelerator import Accelerator
from brds.hw.design.head import MEAN_COUNT_BITS
from brds.hw.emulator import stack
from brds.hw.network import emulator
from brds.hw.network.fixed import Fixed
from brds.nn.head import EACH, LAST
from brds.support.errors import BrdsError

_MOST_VALUES = 2**21  # That are worked on at once.


def _last_state(h: np.ndarray, valid: np.ndarray, from_last: int) -> np.ndarray:
    sequences = np.arange(h.shape[1])
    first, last = valid.argmax(0), len(valid) - 1 - valid[::-1].argmax(0)
    return np.concatenate([h[last, sequences, :from_last], h[first, sequences, from_last:]], 1)


def run(
    accelerator: Accelerator,
    x: Any,
    h: Any,
    valid: Any,
    observe: Callable[[str, Fixed], None] = lambda *_: None,
) -> np.ndarray:
    """Computes `run_head` without checking its arguments.

    `observe` is given each block's name, and its results at the steps that are not padding.
    """
    head, (x, h, valid) = accelerator.head, map(np.asarray, (x, h, valid))
    assert head
    h = _last_state(h, valid, accelerator.from_last) if head.gives == LAST else h
    inputs = np.concatenate([h, x[..., : head.skipped]], -1) if head.skipped else h
    real, network = valid.any(0) if head.gives == LAST else valid, head.design.network
    rows, outputs = inputs[real], network.graph.outputs.size
    size, parts = max(1, _MOST_VALUES // (network.graph.values + outputs)), []
    for first in range(0, len(rows), size):
        words, made, _ = emulator.advance(network, rows[None, first : first + size], {})
        parts.append(words.words[0, :, 0].T.astype(np.int32))
        for block in network.graph.blocks:
            observe(block.name, made[block.source])
    y = np.zeros((*real.shape, outputs), np.int32)
    y[real] = np.concatenate(parts) if parts else 0
    if head.gives in (EACH, LAST):
        return y
    if (longest := valid.sum(0).max(initial=0)) > (most := 2**MEAN_COUNT_BITS - 1):
        raise BrdsError(f"a sequence has {longest:,} steps; give at most {most:,}")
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
