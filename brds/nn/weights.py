"""The plain pytrees that pass between the LSTM, the pruner, the importers and the hardware."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from brds.nn.cells import PLAIN, Cell

GATES = "figo"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Start:
    """A stored initial state. It is static, so that training leaves it alone."""

    h: tuple[float, ...]
    c: tuple[float, ...]

    @classmethod
    def of(cls, h: Any, c: Any) -> "Start | None":
        """Returns the state with these values, or None if they are all zero."""
        h, c = (tuple(np.ravel(part).astype(np.float32).tolist()) for part in (h, c))
        return cls(h, c) if any(h) or any(c) else None


class LayerWeights(NamedTuple):
    """One direction of a recurrent layer. Its rows come in blocks of H, one for each gate.

    By default it is the paper's LSTM, whose gates are in the order f, i, g, o.

    Attributes:
      w_p: the projection of h, if the cell has one.
      start: the stored initial state, unless that is zero.
    """

    w_x: Float[Array, "rows X"]
    w_h: Float[Array, "rows outputs"]
    bias: Float[Array, "sums"]
    cell: Cell = PLAIN
    w_p: Float[Array, "outputs H"] | None = None
    start: Start | None = None


class LayerMask(NamedTuple):
    """True where a weight is kept. `brds.LSTM` also takes numbers, which it multiplies in."""

    w_x: Bool[Array, "rows X"]
    w_h: Bool[Array, "rows outputs"]
    w_p: Bool[Array, "outputs H"] | None = None


class LayerState(NamedTuple):
    """What a layer carries between steps: floats, or words in the emulator. A GRU's c is its h."""

    h: Shaped[Array, "batch H"]
    c: Shaped[Array, "batch H"]


class LayerSignals(NamedTuple):
    """A floating-point layer at work: what refit and calibration try to stay near.

    Steps are in the order that the layer takes them.
    """

    x: Float[Array, "time batch X"]
    z: Float[Array, "time batch sums"]
    c: Float[Array, "time batch H"]
    h: Float[Array, "time batch outputs"]
    inner: dict[str, Array] = {}  # noqa: RUF012  What else a table or a sweep reads, by name.


Layers = tuple[LayerWeights, ...]  # With an entry for each direction.
Masks = tuple[LayerMask, ...]
State = tuple[LayerState, ...]


class Activity(NamedTuple):
    """All that a stack gives: each layer's h at every step, and the state after the last.

    A bidirectional layer has one output, with its halves side by side, and two states.
    """

    outputs: tuple[Shaped[Array, "time batch H"], ...]
    state: State


def matrices(layer: LayerWeights | LayerMask) -> tuple[Any, ...]:
    """Returns the matrices that are pruned: W_x, W_h, and W_p if there is one."""
    return (layer.w_x, layer.w_h) if layer.w_p is None else (layer.w_x, layer.w_h, layer.w_p)


def with_matrices(layer: LayerWeights, new: Sequence[Any]) -> LayerWeights:
    """Returns a copy of a layer with new matrices, in the order of `matrices`."""
    return layer._replace(**dict(zip(LayerMask._fields, new, strict=False)))


def full_masks(layers: Layers) -> Masks:
    """Returns masks that keep every weight."""
    return tuple(
        LayerMask(*[jnp.ones(matrix.shape, bool) for matrix in matrices(layer)]) for layer in layers
    )


def _masked(matrix: Array, mask: Array) -> Array:
    return (
        jnp.where(mask, matrix, 0) if jnp.issubdtype(jnp.result_type(mask), bool) else matrix * mask
    )


def apply_masks(layers: Layers, masks: Masks) -> Layers:
    """Returns the layers with exactly +0 where a mask is False; one of numbers is multiplied in."""
    return tuple(
        with_matrices(
            layer, [_masked(*pair) for pair in zip(matrices(layer), matrices(mask), strict=True)]
        )
        for layer, mask in zip(layers, masks, strict=True)
    )


def units_of(layer: LayerWeights) -> int:
    """Returns H, which is more than the width of h where there is a projection."""
    return layer.w_x.shape[-2] // len(layer.cell.definition.gates)


def projection_keep(keep_h: Any, units: int, outputs: int) -> Any:
    """Returns the weights that a row of W_p keeps, which is pruned at W_h's ratio."""
    return keep_h * units // outputs


def counts(layer: LayerWeights, keep_x: Any, keep_h: Any) -> tuple[Any, ...]:
    """Returns the number of weights that a row of each of a layer's matrices keeps."""
    if layer.w_p is None:
        return keep_x, keep_h
    return keep_x, keep_h, projection_keep(keep_h, units_of(layer), layer.w_h.shape[-1])


class Size(NamedTuple):
    """The widths of a layer's W_x and W_h, and the weights added if each row keeps one more."""

    x: int
    h: int
    cost_x: int
    cost_h: int


def sizes(layers: Layers) -> tuple[Size, ...]:
    """Returns the `Size` of each entry."""
    return tuple(
        Size(
            x=layer.w_x.shape[-1],
            h=layer.w_h.shape[-1],
            cost_x=layer.w_x.shape[-2],
            cost_h=layer.w_h.shape[-2] + (0 if layer.w_p is None else units_of(layer)),
        )
        for layer in layers
    )
