"""Running a group of candidates as one batch axis."""

from collections.abc import Callable
from typing import Any

import jax

_WORKING_COPIES = 8  # Gradients, updates and activations, as multiples of a candidate's state.


def tree_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def group_width(state: Any, chunk: int | None, candidates: int) -> int:
    """How many candidates to train at once. On a CPU, where arithmetic is the limit, one."""
    if chunk is None:
        limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
        chunk = max(1, limit // (_WORKING_COPIES * tree_bytes(state)))
    return min(chunk, candidates)


def over_candidates(function: Callable[..., Any], axes: tuple[int | None, ...]) -> Any:
    """`jax.vmap`, except that a group of one keeps the real branches that `vmap` would flatten."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments[axes.index(0)])[0]) > 1:
            return jax.vmap(function, axes)(*arguments)
        single = [
            argument if axis is None else jax.tree.map(lambda leaf: leaf[0], argument)
            for argument, axis in zip(arguments, axes, strict=True)
        ]
        return jax.tree.map(lambda leaf: leaf[None], function(*single))

    return mapped
