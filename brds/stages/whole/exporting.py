"""A whole model's bundle with its host's side, which `hw.bundle` knows nothing of."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brds.hw.bundle import whole
from brds.hw.bundle.checking import structured
from brds.hw.network import emulator
from brds.interop.runtimes.base import Sample
from brds.interop.whole.harness import Harness, Interface
from brds.results.records import to_plain
from brds.support import files

_HOST = "host/"
_INTERFACE = f"{_HOST}interface.json"


def host_files(harness: Harness) -> dict[str, bytes]:
    """Returns the files that tell a bundle's reader what the host does, by their paths."""
    described = {_INTERFACE: files.to_json(to_plain(harness.interface)).encode()}
    return described | {_HOST + name: content for name, content in harness.contents.items()}


class Chip:
    """A whole model as it was exported, with the parts that the host runs about it."""

    def __init__(self, folder: Path) -> None:
        self.bundle = whole.load(folder)
        contents = {name.removeprefix(_HOST): one for name, one in self.bundle.contents.items()}
        plain = json.loads(self.bundle.contents.get(_INTERFACE, "{}"))
        self.harness = Harness(structured(plain, Interface, folder / _INTERFACE), contents)
        self.ports, self.network = self.harness.interface.ports, self.bundle.design.network

    def outputs(
        self, samples: Sequence[Sample], words: Sequence[np.ndarray]
    ) -> list[list[np.ndarray]]:
        """Returns each sample's outputs, given the chip's words for it."""
        frac = self.bundle.design.output_frac
        return self.harness.outputs(samples, [np.ldexp(y, -frac) for y in words])

    def __call__(self, sample: Any) -> Any:
        """Returns the model's output for one sample, as the chip computes it.

        Args:
          sample: with no axis for the batch. For a model with several inputs, a dict by name.

        Returns:
          An array, or for a model with several outputs a list of them.
        """
        given = sample if isinstance(sample, Mapping) else {"": sample}
        samples = self.ports.samples({name: np.asarray(one)[None] for name, one in given.items()})
        words = list(map(self.network.to_words, self.harness.frames(samples)))
        (outputs,) = self.outputs(samples, emulator.run(self.network, words))
        return outputs if outputs[1:] else outputs[0]


def load_chip(bundle_dir: str | Path) -> Chip:
    """Reads the bundle of `--scope=chip`, and returns a function from a sample to its outputs.

    Raises:
      BrdsError: naming the file that is missing, damaged or of a newer format.
    """
    return Chip(Path(bundle_dir))
