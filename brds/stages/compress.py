"""`brds.compress`: every stage on the user's own LSTM, from Python."""

import hashlib
import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from brds.configs import loading
from brds.interop import found, models, pytorch
from brds.results.run import Begun
from brds.stages.pipeline import Pipeline
from brds.stages.workdir import STAGES, Workdir
from brds.support import files


class Compressed(NamedTuple):
    """What `brds.compress` gives.

    Attributes:
      model: the path of the pruned copy of a file; for a Flax model, the pruned copy itself.
      bundle: the folder for `brds.hw.load`.
      results: the contents of results.json.
    """

    model: Any
    bundle: Path
    results: dict[str, Any]


def _packed(arrays: Mapping[str, Any], kind: str, folder: Path) -> tuple[Path, bytes]:
    """Later commands on the workdir read files, so what was passed in memory is kept as one."""
    digest = hashlib.sha256(b"".join(np.asarray(a).tobytes() for a in arrays.values()))
    np.savez(content := io.BytesIO(), allow_pickle=False, **arrays)
    return folder / "given" / f"{kind}_{digest.hexdigest()[:8]}.npz", content.getvalue()


def compress(
    model: Any,
    inputs: Any,
    workdir: str | Path,
    *,
    layers: Sequence[str] = (),
    overrides: Mapping[str, Any] | None = None,
) -> Compressed:
    """Prunes, quantises and exports one LSTM stack of a model, which is left as it is.

    Args:
      model: a file's path, a Flax parameter tree or an NNX module.
      inputs: samples of the stack's inputs: a file's path, an array of (batch, time, X) or
        (time, X), or a list of (time, X) arrays.
      workdir: where the results go. Call again with the same one to resume.
      layers: the stack's names from first to last, where the model has several stacks.
      overrides: config fields by their dotted names, such as {"search.sparsity": 0.75}.

    Returns:
      The pruned model, the bundle's folder and the results.
    """
    folder, given = Workdir(workdir), {}
    names = layers.split(",") if isinstance(layers, str) else list(layers)
    reading = None if isinstance(model, str | os.PathLike) else models.read(model)
    if reading:
        chosen = found.choose(reading, names, models.label(model))
        tensors = pytorch.state_dict(tuple(layer.weights for layer in chosen if layer.weights))
        for number in (n for n, layer in enumerate(chosen) if not layer.has_bias):
            del tensors[f"lstm.bias_ih_l{number}"], tensors[f"lstm.bias_hh_l{number}"]
        model, content = _packed(tensors, "model", folder.path)
        given[model], names = content, []
    if not isinstance(inputs, str | os.PathLike):
        parts = inputs if isinstance(inputs, list | tuple) else [inputs]
        arrays = {f"part{n}": np.asarray(part, np.float32) for n, part in enumerate(parts)}
        inputs, content = _packed(arrays, "inputs", folder.path)
        given[inputs] = content
    paths = {"model.path": model, "model.names": names, "data.path": inputs}
    config = loading.resolve({**loading.read("compress"), **paths, **(overrides or {})})
    folder.check(config)
    new = {path: content for path, content in given.items() if not path.exists()}
    for path, content in new.items():
        files.write_bytes(path, content)
    try:
        Pipeline(folder, config).run(STAGES)
    except BaseException:
        if folder.saved_config() != folder.continued(
            config
        ):  # It was refused, so leave nothing behind.
            for path in new:
                path.unlink()
        raise
    pruned = folder.path / folder.results_at(Begun).data["copy"]
    if reading:
        stack = pytorch.find_layers(safetensors.numpy.load_file(folder.pruned_file))
        changed = {
            old.name: new.weights for old, new in zip(chosen, stack, strict=True) if new.weights
        }
        pruned = reading.rewrite(changed)
    return Compressed(pruned, folder.bundle, files.read_json(folder.results_file))
