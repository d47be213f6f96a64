"""The compact copy of the user's ONNX model, which has the design's own narrow weights."""

from pathlib import Path

import jax
import numpy as np

from brds.hw.design.building import row_steps, stored_weights
from brds.nn.weights import Layers, matrices, with_matrices
from brds.results.hardware import CompactCopy
from brds.stages.hardware.design import Design
from brds.support import files, hosts, progress
from brds.support.errors import BrdsError
from brds.tasks.imitation import ImitationTask
from brds.training.model import Model


def _rounded_and_steps(design: Design, model: Model) -> tuple[Layers, Layers]:
    """Returns the layers with the weights that are stored, and with each one's step instead."""
    weights = design.ready.model.lstm if model is design.pruned.model else model.lstm
    rounded, steps = [], []
    for n, (plan, layer) in enumerate(zip(design.plans, jax.device_get(weights), strict=True)):
        if n in design.groundwork.task.biasless:  # The file has no place for rounding's correction.
            layer = layer._replace(bias=0 * layer.bias)
        rounded.append(jax.tree.map(np.float32, stored_weights(design.datapath, plan, layer)))
        each = [row_steps(plan, m) * np.ones_like(w) for m, w in enumerate(matrices(layer))]
        steps.append(with_matrices(layer, each))
    return tuple(rounded), tuple(steps)


def write(design: Design, model: Model, folder: Path) -> CompactCopy | None:
    """Writes and measures the copy, if the model is an ONNX file and the weights are narrow."""
    task, evaluator = design.groundwork.task, design.groundwork.evaluator
    if not (isinstance(task, ImitationTask) and task.copies.is_onnx and design.hw.is_exact):
        return None
    rounded, steps = _rounded_and_steps(design, model)
    try:
        content = task.copies.compact(model.outer, rounded, steps)
        error = task.copies.error_of(content)
    except BrdsError as reason:
        progress.note(f"There is no compact copy of the model: {reason}.")
        return None
    name = task.copies.compact_name
    hosts.by_leader(files.write_bytes)(folder / name, content)
    return CompactCopy(
        file=name,
        bytes=len(content),
        original_bytes=task.copies.original_bytes,
        error=evaluator.score(model._replace(lstm=rounded), "test") if error is None else error,
        in_onnxruntime=error is not None,
    )
