"""What a task may offer beyond the members that it must have."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from brds.nn.weights import Layers
from brds.tasks.protocol import Task


class BaseTask(Task):
    """A `Task` with a default for each optional member. Subclass it, and set those that apply.

    Attributes:
      facts: JSON values about the data. Its "sha256" guards against resuming on other data.
      files: JSON values to write into the workdir, by file name.
      pretrained: the LSTM to start from, in place of a random one.
      biasless: layers whose bias must stay 0, since their own model has no place for one.
    """

    facts: Mapping[str, Any] = {}
    files: Mapping[str, Any] = {}
    pretrained: Layers | None = None
    biasless: Sequence[int] = ()

    def write_copy(self, layers: Layers, folder: Path) -> None:
        """Writes the pruned `layers` into the workdir `folder`, in a form of the task's own."""
