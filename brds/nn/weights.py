"""The plain pytrees that pass between the LSTM, the pruner, the importers and the hardware."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

GATES = "figo"


class LayerWeights(NamedTuple):
    """One LSTM layer. Rows come in four blocks of H, in the paper's gate order f, i, g, o."""

    w_x: Float[Array, "4H X"]
    w_h: Float[Array, "4H H"]
    bias: Float[Array, "4H"]


class LayerMask(NamedTuple):
    """True where a weight is kept."""

    w_x: Bool[Array, "4H X"]
    w_h: Bool[Array, "4H H"]


class LayerState(NamedTuple):
    """What a layer carries from one step to the next: floats, or words in the emulator."""

    h: Shaped[Array, "batch H"]
    c: Shaped[Array, "batch H"]


class LayerSignals(NamedTuple):
    """A floating-point layer at work: what refit and calibration try to stay near."""

    x: Float[Array, "time batch X"]
    z: Float[Array, "time batch 4H"]
    c: Float[Array, "time batch H"]
    h: Float[Array, "time batch H"]


Layers = tuple[LayerWeights, ...]
Masks = tuple[LayerMask, ...]
State = tuple[LayerState, ...]


class Activity(NamedTuple):
    """All that a stack gives: each layer's h at every step, and the state after the last."""

    outputs: tuple[Shaped[Array, "time batch H"], ...]
    state: State


def full_masks(layers: Layers) -> Masks:
    return tuple(
        LayerMask(jnp.ones(layer.w_x.shape, bool), jnp.ones(layer.w_h.shape, bool))
        for layer in layers
    )


def apply_masks(layers: Layers, masks: Masks) -> Layers:
    """Pruned weights become exactly +0, whatever they held."""
    return tuple(
        LayerWeights(
            jnp.where(mask.w_x, layer.w_x, 0), jnp.where(mask.w_h, layer.w_h, 0), layer.bias
        )
        for layer, mask in zip(layers, masks, strict=True)
    )


def widths(layers: Layers) -> tuple[tuple[int, int], ...]:
    """(X, H) of each layer."""
    return tuple((layer.w_x.shape[-1], layer.w_h.shape[-1]) for layer in layers)
