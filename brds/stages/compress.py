"""`brds.compress`: every stage on the user's own model, from Python."""

import hashlib
import io
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import safetensors.numpy

from brds.configs.data import Data
from brds.datasets.series import arrays
from brds.interop import found, models
from brds.interop.torch import modules, state_dicts
from brds.interop.whole import torch_export
from brds.report import network, verdict
from brds.results.run import Begun, Trained, WholeModel
from brds.stages import STAGES, compress_config, pipeline
from brds.stages.run import Run
from brds.stages.workdir import Workdir, resuming
from brds.support import files, progress
from brds.support.errors import BrdsError
from brds.tasks.imitation import InMemory, own_metric


class Compressed(NamedTuple):
    """What `brds.compress` gives.

    Attributes:
      model: the path of the pruned copy of a file; for a model in memory, the pruned copy itself.
      bundle: the folder for `brds.hw.load`, or for `brds.load_chip` after scope="chip".
      results: the contents of results.json.
    """

    model: Any
    bundle: Path
    results: dict[str, Any]


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


class _Given:
    """Later commands on the workdir read files, so what was passed in memory is kept as one."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.contents = folder, dict[Path, bytes]()

    def keep(self, kind: str, arrays: Mapping[str, Any]) -> Path:
        if any(np.asarray(array).dtype == object for array in arrays.values()):
            raise BrdsError(
                f"the {kind} are not arrays of numbers; give an array, or a list of them"
            )
        np.savez(content := io.BytesIO(), allow_pickle=False, **arrays)
        values = b"".join(np.asarray(a).tobytes() for a in arrays.values())
        return self.keep_file(f"{kind}.npz", content.getvalue(), values)

    def keep_file(self, name: str, content: bytes, values: bytes) -> Path:
        """Returns the path for a file, whose name ends in a digest of its `values`."""
        path = self._folder / "given" / name
        path = path.with_stem(f"{path.stem}_{hashlib.sha256(values).hexdigest()[:8]}")
        self.contents[path] = content
        return path

    def arrays(self, path: Path) -> dict[str, np.ndarray]:
        """Returns the arrays of a file, which may be one that is yet to be written."""
        if path not in self.contents:
            return arrays.read_named(path, Data()).arrays
        return dict(np.load(io.BytesIO(self.contents[path]), allow_pickle=False))

    def samples(self, kind: str, values: Any, dtype: type | None = None) -> Any:
        """Returns the path of samples, saving them if they are in memory.

        A mapping names further inputs. Its first value is the model's first input.
        """
        if values is None or _is_path(values):
            return values
        named: list[tuple[str, Any]] = []
        if isinstance(values, Mapping) and values:
            (_, values), *named = values.items()
        parts = values if isinstance(values, list | tuple) else [values]
        arrays = {f"part{n}": part for n, part in enumerate(parts)} | dict(named)
        plain = {name: modules.to_array(array) for name, array in arrays.items()}
        return self.keep(kind, {name: np.asarray(array, dtype) for name, array in plain.items()})


def _flax_in_a_file(
    model: Any, names: Sequence[str], given: _Given
) -> tuple[Path, Callable[[Workdir], Any]]:
    """Returns a file of the stack under PyTorch's names, and how to get the pruned copy back."""
    reading = models.read(model)
    chosen = found.choose(reading, names, models.label(model))
    entries = found.entries(chosen)
    tensors = state_dicts.state_dict(tuple(entries.values()))
    for number in (n for n, layer in enumerate(chosen) if not layer.has_bias):
        tensors = {k: v for k, v in tensors.items() if not re.search(rf"bias_.._l{number}(_|$)", k)}

    def pruned(folder: Workdir) -> Any:
        stack = state_dicts.find_layers(safetensors.numpy.load_file(folder.pruned_file))
        return reading.rewrite(dict(zip(entries, found.entries(stack).values(), strict=True)))

    return given.keep("model", tensors), pruned


def _copy_path(folder: Workdir) -> Path:
    return folder.path / folder.results_at(Begun).data["copy"]


def _torch_in_a_file(model: Any, given: _Given) -> tuple[Path, Callable[[Workdir], Any]]:
    before = modules.tensors(model)

    def pruned(folder: Workdir) -> Any:
        with np.load(_copy_path(folder), allow_pickle=False) as after:
            changed = {key: after[key] for key in after if (after[key] != before[key]).any()}
        return modules.with_tensors(model, changed)

    return given.keep("model", before), pruned


def _torch_as_onnx(
    model: Any, inputs: Path, given: _Given
) -> tuple[Path, Callable[[Workdir], Any]]:
    content = torch_export.exported(model, given.arrays(inputs))

    def pruned(folder: Workdir) -> Any:
        return torch_export.with_weights_of(model, _copy_path(folder).read_bytes())

    return given.keep_file("model.onnx", content, content), pruned


def _run(
    folder: Workdir,
    values: Mapping[str, Any],
    given: _Given,
    in_memory: InMemory,
    lender: Workdir | None,
) -> None:
    # Weights from memory have no graph, and no file until the config is known to be good.
    no_head = {"model.head": ()} if values["model.path"] in given.contents else {}
    run = Run(folder, compress_config.resolve(folder, no_head | dict(values)), lender, in_memory)
    resuming.check(folder, run.config)
    new = {path: content for path, content in given.contents.items() if not path.exists()}
    for path, content in new.items():
        files.write_bytes(path, content)
    try:
        pipeline.run_stages(run, STAGES)
    except BaseException:
        was_refused = folder.saved_config() != run.config
        for path in new if was_refused else ():
            path.unlink()
        raise


def compress(
    model: Any,
    inputs: Any,
    workdir: str | Path,
    *,
    layers: Sequence[str] = (),
    overrides: Mapping[str, Any] | None = None,
    scope: str | None = None,
    head: Sequence[str] = (),
    metric: str | Callable[..., Any] | None = None,
    labels: Any = None,
    dense_from: str | Path | None = None,
) -> Compressed:
    """Prunes, quantises and exports a model, or one LSTM stack of it. The model is left as it is.

    Args:
      model: a file's path, a PyTorch module, a Flax parameter tree or an NNX module.
      inputs: a file's path, an array with a sample in each row, or a list of samples. For a model
        with several inputs, a dict of those by name, with its first input first.
      workdir: where the results go. Call again with the same one to resume.
      layers: the stack's names from first to last, where the model has several stacks.
      overrides: config fields by their dotted names, such as {"search.sparsity": 0.75}. With no
        sparsity, bits or tolerance, the loss is held to 0.05, or to 0.01 of `metric`.
      scope: "model" if the inputs are the whole model's, whose outputs are then judged, or "lstm"
        if they are the stack's. By default, "model" only for a PyTorch module with no `head`.
        "chip" is like "model", but compresses and builds all of the model that it can.
      head: the names of the Linear layers and activations after h.
      metric: your own measure of the outputs, or its place as "FILE.py:NAME".
      labels: one for each sample, for `metric`, in any form that `inputs` may have.
      dense_from: an earlier workdir of the same model and inputs, whose trials are reused.

    Returns:
      The pruned model, the bundle's folder and the results.

    Raises:
      BrdsError: for bad input, or if no design holds the tolerance. The workdir keeps the work.
    """
    folder = Workdir(workdir)
    given, is_torch = _Given(folder.path), modules.is_module(model)
    names = layers.split(",") if isinstance(layers, str) else list(layers)
    function = metric if callable(metric) else None
    if function:
        metric = f"{own_metric.IN_MEMORY}:{getattr(function, '__name__', 'metric')}"
    asked = {"model.scope": scope, "model.head": head, "model.metric": metric}
    values: dict[str, Any] = {name: value for name, value in asked.items() if value}
    values |= overrides or {}
    values.setdefault(
        "model.scope",
        "model" if modules.can_be_tapped(model) and not values.get("model.head") else "lstm",
    )
    scope, path = str(values["model.scope"]).lower(), model
    is_whole, pruned = scope != "lstm", cast(Callable[[Workdir], Any], _copy_path)
    samples = given.samples("inputs", inputs, None if is_whole else np.float32)
    if is_torch and scope == "chip":
        path, pruned = _torch_as_onnx(model, Path(samples), given)
    elif is_torch:
        path, pruned = _torch_in_a_file(model, given)
    elif not _is_path(model):
        if is_whole or values.get("model.head"):
            raise BrdsError("of a Flax model, brds runs only the LSTM; give no scope and no head")
        (path, pruned), names = _flax_in_a_file(model, names, given), []
    paths = {
        "model.path": path,
        "model.names": names,
        "data.path": samples,
        "data.labels": given.samples("labels", labels),
    }
    in_memory = InMemory(model if is_torch and is_whole else None, function)
    _run(folder, paths | values, given, in_memory, Workdir(dense_from) if dense_from else None)
    if isinstance(results := folder.results(), WholeModel):
        progress.note("\n".join(network.lines(results)))
    else:
        progress.note("\n".join(verdict.lines(folder.results_at(Trained), folder.path)))
    return Compressed(pruned(folder), folder.bundle, files.read_json(folder.results_file))
