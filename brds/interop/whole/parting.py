"""Which of a model's nodes go on the chip, and which stay on the host before and after it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from brds.interop.ancestors import needed_for


class Node(NamedTuple):
    """An operation on tensors that depend on the model's inputs."""

    name: str
    kind: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    weights: Mapping[str, int]  # The bytes of each stored tensor that it reads.
    numbers: Mapping[str, int]  # And how many numbers each has.
    is_recurrent: bool
    problem: str | None  # Why it has no block.
    shaped_by: tuple[str, ...] = ()  # The tensors of which it needs only the shapes.


def total(sizes: Iterable[Mapping[str, int]]) -> int:
    """Returns the sum over stored tensors, in which each counts once."""
    return sum({key: size for own in sizes for key, size in own.items()}.values())


class Parting(NamedTuple):
    """A model's nodes in three parts, each in order."""

    before: list[Node]
    chip: list[Node]
    after: list[Node]

    def to_chip(self, states: Collection[str]) -> list[str]:
        """Returns the tensors that the chip is given, apart from its own states."""
        made = {name for node in self.chip for name in node.outputs} | set(states)
        return list({name: 0 for node in self.chip for name in node.inputs if name not in made})

    def from_chip(self, outputs: Sequence[str]) -> list[str]:
        """Returns the tensors that the chip gives, for a model with these outputs."""
        made = {name for node in self.chip for name in node.outputs}
        read = (name for node in self.after for name in (*node.inputs, *node.shaped_by))
        return list({name: 0 for name in (*outputs, *read) if name in made})


def _with_ancestors(nodes: Sequence[Node], chosen: Iterable[Node]) -> list[Node]:
    wanted = (name for node in chosen for name in node.outputs)
    return needed_for(wanted, nodes, lambda node: ((*node.inputs, *node.shaped_by), node.outputs))


def _with_descendants(nodes: Sequence[Node], chosen: Iterable[Node]) -> list[Node]:
    made, found = {name for node in chosen for name in node.outputs}, []
    for node in nodes:
        if made & {*node.inputs, *node.outputs}:
            found.append(node)
            made |= set(node.outputs)
    return found


def _around(nodes: Sequence[Node], middle: Node) -> Parting:
    """Returns the largest part about one node that needs nothing of the host in between."""
    later = _with_descendants(nodes, [middle])
    before = _with_ancestors(nodes, (n for n in nodes if n.problem and n not in later))
    after = _with_descendants(nodes, (node for node in later if node.problem))
    rest = [node for node in nodes if node not in before and node not in after]
    # What has no weights, and only passes from host to host, would be rounded for nothing.
    chip = _with_ancestors(rest, (node for node in rest if node.weights or node in later))
    return Parting(
        before, chip, [node for node in nodes if node not in before and node not in chip]
    )


def part(nodes: Sequence[Node]) -> Parting:
    """Returns the parting with the most weights on the chip, about a recurrent node if any."""
    has_recurrence = any(node.is_recurrent for node in nodes)
    middles = [
        n for n in nodes if (n.is_recurrent if has_recurrence else n.weights) and not n.problem
    ]
    partings = (_around(nodes, middle) for middle in middles)
    nothing = Parting(list(nodes), [], [])
    return max(partings, key=lambda one: total(n.numbers for n in one.chip), default=nothing)
