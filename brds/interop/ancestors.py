"""Finding the part of a graph that some of its results need."""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")


def needed_for(
    wanted: Iterable[Hashable],
    nodes: Sequence[T],
    ends: Callable[[T], tuple[Iterable[Hashable], Iterable[Hashable]]],
    given: Collection[Hashable] = (),
) -> list[T]:
    """Returns the nodes that make the `wanted` values from the `given` ones, in their order.

    Args:
      nodes: each comes after those that it reads from.
      ends: returns what a node reads, and what it makes.
    """
    needed, found = set(wanted), []
    for node in reversed(nodes):
        reads, makes = ends(node)
        if needed.intersection(makes).difference(given):
            found.append(node)
            needed.update(reads)
    return found[::-1]
