"""What becomes of pruned weights in training. Under either rule, the model holds them at 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from brds.nn.weights import (
    LayerMask,
    Layers,
    Masks,
    apply_masks,
    matrices,
    with_matrices,
)
from brds.training.model import Model

_FADE = 0.99  # What a step leaves of a hidden weight.


# What the pruned weights would be if they were kept; 0 where they are.
Hidden = Masks


class MaskRule(NamedTuple):
    """Three functions that a training step calls.

    Attributes:
      start: the first hidden weights.
      clip: from all gradients, the kept ones and the limit, to those that the optimiser sees.
      hide: from the hidden weights, the weights as a step left them and the masks, to new ones.
    """

    start: Callable[[Layers], Hidden]
    clip: Callable[[Model, Model, float], Model]
    hide: Callable[[Hidden, Layers, Masks], Hidden]


def _clip_kept(gradients: Model, kept: Model, limit: float) -> Model:
    return optax.clip_by_global_norm(limit).update(kept, optax.EmptyState())[0]


def _clip_all(gradients: Model, kept: Model, limit: float) -> Model:
    """Scales all gradients as clipping scales the kept ones, which so step alike in both rules."""
    return optax.tree.scale(limit / jnp.maximum(optax.tree.norm(kept), limit), gradients)


def _zeros(layers: Layers) -> Hidden:
    return tuple(LayerMask(*map(jnp.zeros_like, matrices(layer))) for layer in layers)


def _where_pruned(layers: Layers, masks: Masks) -> Hidden:
    whole = tuple(LayerMask(*matrices(layer)) for layer in layers)
    return jax.tree.map(lambda mask, matrix: jnp.where(mask, 0, matrix), masks, whole)


def _follow(hidden: Hidden, moved: Layers, masks: Masks) -> Hidden:
    return jax.tree.map(lambda old, step: _FADE * (old + step), hidden, _where_pruned(moved, masks))


FIXED = MaskRule(lambda layers: (), _clip_kept, lambda hidden, moved, masks: ())
LEARNING = MaskRule(_zeros, _clip_all, _follow)


def choose_again(
    layers: Layers, hidden: Hidden, choose: Callable[[Layers], Masks]
) -> tuple[Layers, Hidden, Masks]:
    """Returns the layers, hidden weights and masks after `choose` has pruned the layers again.

    Hidden weights compete with the kept ones.
    """
    whole = tuple(
        with_matrices(layer, list(map(jnp.add, matrices(layer), matrices(rest))))
        for layer, rest in zip(layers, hidden, strict=True)
    )
    masks = choose(whole)
    return apply_masks(whole, masks), _where_pruned(whole, masks), masks
