"""What lifting needs of a model, whatever its format."""

import abc
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from brds.interop.runtimes.base import Arrays, Feed, Sample
from brds.interop.whole.harness import HostPart, Ports
from brds.interop.whole.parting import Node
from brds.interop.whole.tracer import Tracer
from brds.nn.network.places import Places
from brds.support.errors import BrdsError

INSTEAD = "compress its recurrent layers alone, with --scope=model or --scope=lstm"


def state_on_the_host() -> BrdsError:
    """Returns the error for a stream whose state cannot all be on the chip."""
    return BrdsError(f"the model's state would have to be on the host too; {INSTEAD}")


class SourceModel(abc.ABC):
    """A model's graph.

    Attributes:
      nodes: those that its outputs need, in order.
      states: the inputs that each call is given from the call before, with their shapes.
      lengths: the tensors that tell recurrent nodes how many of their steps are real.
      content: its file.
    """

    nodes: list[Node]
    states: Mapping[str, tuple[int, ...]] = {}
    lengths: Collection[str] = ()
    content: bytes

    @abc.abstractmethod
    def ports(self, arrays: Arrays) -> Ports:
        """Returns how it is called. Any input of which `arrays` has one number is built in."""

    @abc.abstractmethod
    def run(
        self, content: bytes, ports: Ports, samples: Sequence[Sample]
    ) -> list[list[np.ndarray]]:
        """Returns each sample's outputs from its file, or from a copy, in its own runtime."""

    @abc.abstractmethod
    def host_part(
        self, name: str, given: Collection[str], wanted: Sequence[str]
    ) -> tuple[HostPart, bytes]:
        """Returns a model that makes the `wanted` tensors from the inputs and any `given` ones."""

    @abc.abstractmethod
    def trace(
        self, tracer: Tracer, given: Mapping[str, Places], wanted: Sequence[str], example: Feed
    ) -> list[Places]:
        """Returns the places of the `wanted` tensors. `example` has the model's inputs of a call.

        Raises:
          Unsupported: for the node that `tracer.name` names.
        """

    @abc.abstractmethod
    def with_tensors(self, changed: Mapping[str, np.ndarray]) -> bytes:
        """Returns a copy of its file in which these stored tensors are new."""
