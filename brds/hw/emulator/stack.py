"""Running a whole accelerator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, Int32

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.design import timing
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.layer import Layer
from brds.hw.emulator import steps
from brds.hw.emulator.decoding import Decoded, decode_layers
from brds.hw.emulator.lanes import Signals
from brds.nn import wiring
from brds.nn.weights import LayerState, State
from brds.support.errors import BrdsError
from brds.support.xla import namespace


class Result(NamedTuple):
    """The last layer's words after each step, and every layer's state after the last.

    The halves of a bidirectional layer are side by side in `h` and `c`, and have a state each.
    Where the host reads more than the last layer's h, `h` has all that `accelerator.sends` lists.
    """

    h: Int32[Array, "time batch H"]
    c: Int32[Array, "time batch H"]
    state: State


@jax.jit
def _run_layer(
    datapath: Datapath, decoded: Decoded, x: Array, state: LayerState, valid: Array
) -> tuple[tuple[Array, ...], LayerState]:
    def observe(signals: Signals, live: Array) -> tuple[Array, ...]:
        return tuple(jnp.where(live[:, None], signals[name].word.T, 0) for name in "hc")

    return steps.run_layer(datapath, decoded, x, state, valid, observe)


def first_layer_state(
    datapath: Datapath, layer: Layer, batch: int, start: LayerState | None = None
) -> LayerState:
    """Returns a layer's initial words: `start` quantised, its stored state, or zero."""
    if start is not None:
        h = datapath.activations.to_words(start.h, layer.frac.h)
        return LayerState(h, datapath.cell.to_words(start.c, layer.frac.c))
    widths = layer.geometry.output_size, layer.geometry.hidden_size
    h, c = (
        namespace(words).full((batch, width), words, np.int32)
        for words, width in zip(layer.start or (0, 0), widths, strict=True)
    )
    return LayerState(h, c)


def first_state(accelerator: Accelerator, batch: int, start: State | None = None) -> State:
    """Returns every layer's initial words, as `first_layer_state` chooses them."""
    datapath, layers = accelerator
    return tuple(
        first_layer_state(datapath, layer, batch, start[n] if start else None)
        for n, layer in enumerate(layers)
    )


def most_steps(accelerator: Accelerator) -> int | None:
    """Returns the longest sequence that the design takes, or None if there is no limit."""
    return timing.most_steps(accelerator.geometries)


def require_room(accelerator: Accelerator, valid: ArrayLike) -> None:
    """Raises an error if a sequence has more steps than the design's buffers hold."""
    if (most := most_steps(accelerator)) and not isinstance(valid, jax.core.Tracer):
        longest = np.asarray(valid, bool).sum(0).max(initial=0)
        if longest > most:
            raise BrdsError(
                f"a sequence has {longest:,} steps, but this design's buffers hold {most:,}; "
                f"give shorter ones, or export with --config.hw.max_steps={longest}"
            )


def as_words(accelerator: Accelerator, name: str, words: ArrayLike, format: str = "x") -> Any:
    """Returns `words` as int32, after checking that they are integers in their format's range.

    Traced values can be checked only by their type.
    """
    given = words if isinstance(words, jax.core.Tracer) else np.asarray(words)
    if not jnp.issubdtype(given.dtype, jnp.integer):
        raise BrdsError(f"{name} holds {given.dtype}, not words; convert with accelerator.to_words")
    arithmetic = accelerator.datapath.words_of(format)
    checkable = isinstance(given, np.ndarray) and isinstance(arithmetic.bits, int) and given.size
    if checkable and (given.min() < arithmetic.lowest or given.max() > arithmetic.highest):
        raise BrdsError(
            f"{name} runs from {given.min()} to {given.max()}; give signed {arithmetic.bits}-bit "
            f"words, from {arithmetic.lowest} to {arithmetic.highest}"
        )
    return given.astype(np.int32)  # A copy, which the caller cannot change while it is in use.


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
      state: `Result.state` of the call before, to carry a stream on; by default, zero or the
        bundle's stored state.
      valid: False at padding, where the outputs are 0 and the state stands still.

    Returns:
      A `Result`, whose `h` holds the words that the layers send.
    """
    words = as_words(accelerator, "x", x)
    width = accelerator.layers[0].geometry.input_size
    if words.ndim != 3 or words.shape[2] != width:
        raise BrdsError(f"x has shape {words.shape}; give (time, batch, {width})")
    valid = np.ones(words.shape[:2], bool) if valid is None else valid
    live = namespace(valid).array(valid, bool)
    if live.shape != words.shape[:2]:
        raise BrdsError(f"valid has shape {live.shape}; give {words.shape[:2]}")
    require_room(accelerator, valid)
    geometries, batch = accelerator.geometries, words.shape[1]
    shapes = [[(batch, g.output_size), (batch, g.hidden_size)] for g in geometries]
    if state is None:
        return run_words(accelerator, words, first_state(accelerator, batch), live)
    if [[np.shape(part) for part in pair] for pair in state] != shapes:
        raise BrdsError("state does not suit this accelerator and batch; pass Result.state")
    state = tuple(
        LayerState(as_words(accelerator, "state", h, "h"), as_words(accelerator, "state", c, "c"))
        for h, c in state
    )
    return run_words(accelerator, words, state, live)


class LayerTrace(NamedTuple):
    """One entry's words, in its own order of steps."""

    x: Array
    h: Array
    c: Array
    last: LayerState


def run_entries(
    accelerator: Accelerator, x: Array, state: State, valid: Array, skip_clamps: bool = False
) -> tuple[tuple[Array, ...], list[LayerTrace]]:
    """Returns each layer's output, and each entry's trace.

    `decode_layers` explains `skip_clamps`.
    """
    datapath, layers = accelerator
    decoded, traces = decode_layers(accelerator, x.shape[1], skip_clamps), []

    def run_entry(n: int, x: Array) -> Array:
        (h, c), last = _run_layer(datapath, decoded[n], x, state[n], valid)
        traces.append(LayerTrace(x, h, c, last))
        return h

    return wiring.through(wiring.cells_of(layers), x, valid, run_entry), traces


def sent_words(accelerator: Accelerator, traces: Sequence[LayerTrace], valid: Any) -> Any:
    """Returns what the layers send for each step, side by side.

    A c is in its layer's own order of steps, so the last step has the last c in either direction.
    """
    cells = wiring.cells_of(accelerator.layers)
    parts = [
        wiring.as_given(cells[n], traces[n].h, valid) if signal == "h" else traces[n].c
        for n, signal in accelerator.sends
    ]
    return namespace(parts[0]).concatenate(parts, -1) if parts[1:] else parts[0]


def run_words(accelerator: Accelerator, x: Array, state: State, valid: Array) -> Result:
    """Computes `run` without checking its arguments."""
    outputs, traces = run_entries(accelerator, x, state, valid, skip_clamps=True)
    h = sent_words(accelerator, traces, valid) if accelerator.parts[1:] else outputs[-1]
    cells = wiring.cells_of(accelerator.layers)
    top = wiring.levels(cells)[-1]
    c = wiring.joined(cells, top, [traces[n].c for n in top], valid)
    return Result(h, c, tuple(trace.last for trace in traces))


def run_one(accelerator: Accelerator, x: Int32[Any, "time X"]) -> list[LayerTrace]:
    """Returns each entry's trace over one whole sequence, from its initial state."""
    valid = np.ones((len(x), 1), bool)
    require_room(accelerator, valid)
    words, live = jnp.asarray(x[:, None], jnp.int32), jnp.asarray(valid)
    return run_entries(accelerator, words, first_state(accelerator, 1), live)[1]
