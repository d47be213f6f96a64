"""Layers as the emulator reads them, with their memories decoded and laid out for a batch size.

Decoding costs as much as tens of steps, so it is done on the host, and kept between calls.
"""

import collections
from typing import Any, NamedTuple

import jax
import numpy as np

from brds.hw.arithmetic.datapath import Datapath
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.layer import Layer
from brds.hw.emulator import exact_gate, gate
from brds.hw.emulator.lanes import Gate, fitting_sides
from brds.support.xla import is_traced

_UNREAD: dict[str, Any] = dict.fromkeys(("wx", "wh", "adx", "adh", "b", "least", "head"))


class Decoded(NamedTuple):
    """A layer that is ready to run."""

    layer: Layer  # Without its memories, which the gates hold.
    gates: tuple[Gate, ...]  # For each sweep.


class _Kept(NamedTuple):
    key: Any
    leaves: list[Any]  # Copies, since a caller may change a memory in place, as to inject a fault.
    decoded: tuple[Decoded, ...]


_recent = collections.deque[_Kept](maxlen=4)


def decode_layer(
    datapath: Datapath, layer: Layer, batch: int, every_word: bool = False, fitting: str = ""
) -> Decoded:
    """Lays a layer's memories out for a batch of this size. It can be traced.

    The Gate module's inner words are among the signals only with `every_word`, which is slower.
    `fitting` is from `fitting_sides`.
    """
    layer = layer if is_traced(layer) else jax.device_get(layer)
    sweeps = range(len(layer.geometry.sweeps))
    if datapath.is_exact:
        gates = (exact_gate.gate_of(datapath, layer, n, batch, every_word) for n in sweeps)
    else:
        gates = (gate.gate_of(layer, n, batch, every_word, fitting) for n in sweeps)
    return Decoded(layer._replace(**_UNREAD), tuple(gates))


def _are_equal(a: Any, b: Any) -> bool:
    return a == b if isinstance(a, int) and isinstance(b, int) else np.array_equal(a, b)


def decode_layers(
    accelerator: Accelerator, batch: int, skip_clamps: bool = False
) -> tuple[Decoded, ...]:
    """Returns every layer decoded and on the device, from a cache of recent designs.

    With `skip_clamps`, products that cannot overflow are not clamped. That runs quicker, but fewer
    formats share a compilation.
    """
    leaves, structure = jax.tree.flatten(accelerator)
    if is_traced(leaves):
        return tuple(
            decode_layer(accelerator.datapath, layer, batch) for layer in accelerator.layers
        )
    key = batch, skip_clamps, structure
    for kept in tuple(_recent):  # A copy, since other threads add to it.
        if kept.key == key and all(map(_are_equal, kept.leaves, leaves)):
            return kept.decoded
    leaves = [leaf if isinstance(leaf, int) else np.array(leaf) for leaf in leaves]
    datapath, layers = jax.tree.unflatten(structure, leaves)
    fitting = fitting_sides(datapath.cell, layers) if skip_clamps and not datapath.is_exact else ""
    decoded = tuple(decode_layer(datapath, layer, batch, fitting=fitting) for layer in layers)
    decoded = jax.device_put(decoded)
    if not is_traced(decoded):  # As it is within the caller's `jit`.
        _recent.appendleft(_Kept(key, leaves, decoded))
    return decoded
