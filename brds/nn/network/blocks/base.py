"""What every block has."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import TypeVar, dataclass_transform

from brds.nn.network.ops import Ops, Read, Value
from brds.nn.network.places import Places

T = TypeVar("T")
MOST_OUTPUTS = 2  # Of one block.


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def block(kind: type[T]) -> type[T]:
    """Makes a class a frozen dataclass, whose fields a bundle stores."""
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(kind)


@block
class Block(abc.ABC):
    """One step of a network's work."""

    name: str  # No other block has it. The names of its matrices and signals start with it.
    source: int  # That of its first output. Any other follows.
    reads: Places

    @property
    def label(self) -> str:
        """Its kind, in words."""
        return type(self).__name__.lower()

    @property
    def matrices(self) -> tuple[str, ...]:
        """The names of its matrices."""
        return ()

    @property
    def has_state(self) -> bool:
        """Whether it carries anything from one step of the network to the next."""
        return False

    def read_places(self) -> Places:
        """Returns all the places that it reads."""
        return self.reads.ravel()

    @abc.abstractmethod
    def run(self, ops: Ops, read: Read) -> Sequence[Value]:
        """Returns its outputs."""
