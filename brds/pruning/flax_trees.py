"""Masks for a user's own Flax model: finding its recurrent matrices, and holding them in optax."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, ArrayLike

from brds.nn.weights import Size, projection_keep
from brds.pruning import budget, criteria
from brds.pruning.patterns import Pattern
from brds.pruning.refit import cubic_keep
from brds.pruning.row import row_mask
from brds.support.errors import BrdsError

NamedMasks = dict[str, Array]  # By the path of a parameter, such as "cell/hi/kernel".

# The kernels of Flax's own cells, and the matrices of `brds.LSTM`.
_W_X = r"(?<![^/])((dense_i|i|i[ifgorzn]|if_|in_)/kernel|w_x)$"
_W_H = r"(?<![^/])((dense_h|h|h[ifgorzn])/kernel|w_h)$"


def parameters_of(model: Any) -> Any:
    """Returns the parameters of an NNX module. Any other pytree is taken to be parameters."""
    return nnx.state(model, nnx.Param) if isinstance(model, nnx.Module) else model


def _name(path: jax.tree_util.KeyPath) -> str:
    own = (key for key in path if key != jax.tree_util.GetAttrKey("value"))  # Not NNX's box.
    return jax.tree_util.keystr(tuple(own), simple=True, separator="/")


def by_name(tree: Any) -> dict[str, Any]:
    """Returns a pytree's leaves by their paths."""
    return {_name(path): leaf for path, leaf in jax.tree_util.tree_leaves_with_path(tree)}


def masked(tree: Any, masks: Mapping[str, ArrayLike], instead: Any = None) -> Any:
    """Returns a pytree with 0, or the values of the pytree `instead`, where `masks` are False."""
    leaves, others = by_name(tree), {} if instead is None else by_name(instead)
    for name, mask in masks.items():
        if name not in leaves or jnp.shape(leaves[name]) != jnp.shape(mask):
            raise BrdsError(
                f"there is no parameter {name} of shape {jnp.shape(mask)}; make the masks from the "
                "same tree that the optimiser is given"
            )
        leaves[name] = jnp.where(mask, leaves[name], others.get(name, 0))
    return jax.tree.unflatten(jax.tree.structure(tree), list(leaves.values()))


class HeldMasks(NamedTuple):
    """The state of `hold_masks`. Replace `masks` to go on under others."""

    masks: NamedMasks
    inner: optax.OptState


def hold_masks(
    optimizer: optax.GradientTransformation, masks: Mapping[str, ArrayLike]
) -> optax.GradientTransformationExtraArgs:
    """Returns `optimizer`, changed so that pruned weights are exactly 0 after every update.

    It sees no gradient of a pruned weight, so any clipping within it counts only the kept ones.

    Args:
      optimizer: the whole of yours, since a later transformation could move a pruned weight.
      masks: False where a weight is pruned, by its parameter's path, as `brds.masks_at` gives.
    """
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Any) -> HeldMasks:
        held = {name: jnp.asarray(mask, bool) for name, mask in masks.items()}
        return HeldMasks(held, inner.init(masked(params, held)))

    def update(grads: Any, state: Any, params: Any = None, **more: Any) -> tuple[Any, HeldMasks]:
        if params is None:
            raise BrdsError("hold_masks needs the parameters; call update(grads, state, params)")
        updates, after = inner.update(masked(grads, state.masks), state.inner, params, **more)
        to_zero = jax.tree.map(jnp.negative, params)
        return masked(updates, state.masks, to_zero), HeldMasks(state.masks, after)

    return optax.GradientTransformationExtraArgs(init, update)


def _turned(name: str, matrix: Any) -> Any:
    """Swaps between a parameter and a matrix with a row for each unit. Ours have those already."""
    return matrix if re.search(r"(?<![^/])w_[xhp]$", name) else matrix.T


class Cells:
    """The recurrent matrices among a model's parameters, by cell.

    Args:
      w_x: a regular expression for the end of the paths of the matrices that read x. What comes
        before it names the cell. By default, it finds Flax's own cells and `brds.LSTM`.
      w_h: the same for those that read h.
    """

    def __init__(self, params: Any, w_x: str | None = None, w_h: str | None = None) -> None:
        leaves = {name: leaf for name, leaf in by_name(params).items() if jnp.ndim(leaf) == 2}
        cells: dict[str, tuple[list[str], list[str], list[str]]] = {}
        for side, expression in enumerate((w_x or _W_X, w_h or _W_H, r"(?<![^/])w_p$")):
            for name in leaves:
                if found := re.search(expression, name):
                    cells.setdefault(name[: found.start()], ([], [], []))[side].append(name)
        # By default, a lone layer that happens to be called "h" is no cell.
        self._names = [sides for sides in cells.values() if all(sides[:2]) or w_x or w_h]
        self._shapes = {name: _turned(name, leaf).shape for name, leaf in leaves.items()}
        if not self._names or not all(map(self._is_a_cell, self._names)):
            raise BrdsError(
                "brds cannot tell each cell's W_x and W_h; give w_x and w_h as regular expressions "
                f"for the ends of their paths, which are among {', '.join(list(leaves)[:12])}"
            )
        self.sizes = tuple(map(self._size, self._names))

    def _is_a_cell(self, sides: tuple[list[str], ...]) -> bool:
        widths = [{self._shapes[name][1] for name in names} for names in sides[:2]]
        return all(len(one) == 1 for one in widths) and not {*sides[0]} & {*sides[1]}

    def _size(self, sides: tuple[list[str], ...]) -> Size:
        x, h, p = ([self._shapes[name] for name in names] for names in sides)
        rows_x, rows_h = (sum(rows for rows, _ in side) for side in (x, h))
        return Size(x[0][1], h[0][1], rows_x, rows_h + sum(units for _, units in p))

    def masks(
        self,
        params: Any,
        keep: tuple[Any, Any],
        progress: ArrayLike = 1.0,
        criterion: criteria.Criterion = criteria.MAGNITUDE,
        pattern: Pattern = row_mask,
        gradients: Mapping[str, criteria.Gradients] = {},
    ) -> NamedMasks:
        """Returns masks, `progress` of the way along a cubic schedule to each cell's two counts."""
        leaves, found = by_name(params), NamedMasks()

        def choose(name: str, count: Any) -> Array:
            given = leaves[name], None, gradients.get(name)
            weights, *seen = jax.tree.map(lambda matrix: _turned(name, matrix), given)
            count = cubic_keep(weights.shape[1], count, progress)
            return _turned(name, pattern(criterion.scores(weights, *seen), count))

        for n, (of_x, of_h, of_p) in enumerate(self._names):
            found |= {name: choose(name, keep[0][n]) for name in of_x}
            found |= {name: choose(name, keep[1][n]) for name in of_h}
            for name in of_p:
                found[name] = choose(name, projection_keep(keep[1][n], *self._shapes[name][::-1]))
        return found


def masks_at(
    model: Any, spar_x: float, spar_h: float, *, w_x: str | None = None, w_h: str | None = None
) -> NamedMasks:
    """Returns the row-balanced masks that keep each unit's largest weights, by parameter path.

    Args:
      model: an NNX module, or a pytree of parameters such as Linen's.
      spar_x: the share to prune of the matrices that read x.
      spar_h: that of the matrices that read h.
      w_x: for a cell of your own, a regular expression for the end of the former's paths.
      w_h: the same for the latter.
    """
    cells = Cells(params := parameters_of(model), w_x, w_h)
    return cells.masks(params, budget.pair_at(cells.sizes, spar_x, spar_h)[2:])
