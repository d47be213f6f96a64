"""Copies of the user's model, in its own format, with new weights."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from brds.configs.schema import Model
from brds.interop import copies, found
from brds.nn.weights import Layers
from brds.support import files
from brds.tasks.imitation import judging
from brds.tasks.imitation.held_out import Stretch
from brds.tasks.imitation.own_metric import Case
from brds.tasks.imitation.readout import Readout
from brds.tasks.imitation.sources import Source
from brds.tasks.protocol import Params


class Copies:
    """Makes the pruned copy, and for an ONNX model the compact one. `test` is the test data."""

    def __init__(
        self, source: Source, readout: Readout, model: Model, test: Sequence[Stretch]
    ) -> None:
        self._source, self._readout, self._gates, self._test = source, readout, model.gates, test
        self._path = Path(str(model.path)).absolute()
        self.is_onnx, self.compact_name = (
            source.reading.runtime == "onnx",
            f"compact_{self._path.name}",
        )

    @property
    def original_bytes(self) -> int:
        """The size of the user's file."""
        return self._path.stat().st_size

    def as_written(self, layers: Layers) -> Layers:
        """Returns `layers` as the pruned copy holds them, in that file's own types."""
        source = self._source
        return copies.read_back(source.reading, source.layers, layers, self._path.name, self._gates)

    def _content(self, params: Params, layers: Layers) -> Any:
        changed = dict(zip(found.entries(self._source.layers), jax.device_get(layers), strict=True))
        return self._source.reading.rewrite({**changed, **self._readout.changes(params)})

    def write(self, params: Params, layers: Layers, path: Path) -> None:
        """Writes the pruned copy, which is a file or a folder."""
        if isinstance(content := self._content(params, layers), bytes):
            files.write_bytes(path, content)
            return
        with files.replacing_folder(path) as partial:
            for name, data in content.items():
                files.write_bytes(partial / name, data)

    def compact(self, params: Params, rounded: Layers, steps: Layers) -> bytes:
        """Returns an ONNX model with integers for the weights, which are multiples of `steps`."""
        from brds.interop.onnx import compact  # It needs onnx, which is an extra.

        return compact.with_integers(self._content(params, rounded), self._content(params, steps))

    def error_of(self, content: bytes) -> float | None:
        """Returns the relative error of an ONNX copy's outputs in onnxruntime, on the test data.

        It is None if the inputs are only the LSTM's, so that the file cannot be run on them.
        """
        from brds.interop.onnx.runtime import OnnxRuntime

        runtime, clips = self._source.runtime, self._source.clips
        if not isinstance(runtime, OnnxRuntime):
            return None

        def scored(outputs: np.ndarray, stretch: Stretch) -> np.ndarray:
            if not self._readout.stepwise:
                return outputs
            return outputs[clips.real[stretch.clip]][stretch.scored : stretch.stop]

        samples = [clips.given[stretch.clip] for stretch in self._test]
        each = zip(
            runtime.outputs_of(content, samples), runtime.record(samples), self._test, strict=True
        )
        return judging.relative_error(
            [
                Case(scored(ours, at), scored(dense.outputs, at), dense.x, None)
                for ours, dense, at in each
            ]
        )
