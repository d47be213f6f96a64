"""Opens the runtime that suits a model, and checks that brds can stand in for its LSTM."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np

from brds.interop import found
from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import Arrays, Choose, Recording, Runtime, float_noise
from brds.nn import recurrence, wiring
from brds.nn.weights import Activity, Layers
from brds.support.errors import BrdsError, require
from brds.support.xla import full_float32

_SHRINK = 0.7  # What the check multiplies the weights by.
_SHARE_OF_EFFECT, _ROUNDING = 0.05, 1e-4


def _runtime(kind: str, model: Any, arrays: Arrays, choose: Choose) -> Runtime:
    if kind == "torch":
        from brds.interop.torch.runtime import TorchRuntime

        return TorchRuntime(model, arrays, choose)
    if kind == "keras":
        from brds.interop.keras.runtime import KerasRuntime

        return KerasRuntime(model, arrays, choose)
    require("onnx", "onnx")
    from brds.interop.onnx.runtime import OnnxRuntime

    return OnnxRuntime(model, arrays, choose)


def activity_of(layers: Layers, recording: Recording) -> Activity:
    """Runs these layers on one sample's recorded inputs, and returns outputs and last state.

    The sample is padded to a power of two, so that few lengths are compiled.
    """
    steps = len(recording.x)
    length = 1 << max(steps - 1, 1).bit_length()
    x = np.pad(recording.x, [(0, length - steps), (0, 0)])[:, None]
    start = jax.tree.map(lambda part: part[None], recording.start)
    valid = np.arange(length)[:, None] < steps
    with full_float32():
        outputs, state = jax.device_get(recurrence.run_compiled(layers, x, start, valid))
    outputs = wiring.apart(layers, outputs, valid)
    return Activity(tuple(h[:steps, 0] for h in outputs), jax.tree.map(lambda part: part[0], state))


def _check(runtime: Runtime, twin: Runtime, changed: Layers) -> None:
    """Refuses a model unless standing in for its LSTM gives what `twin` gives.

    The twin is the model with the `changed` weights written in. The two agree only if the layers
    are one stack, as we read them, whose inputs do not depend on its outputs.
    """
    samples = sampling.to_check(runtime.samples, runtime.streams)
    pairs = [pair for pair in zip(samples, runtime.record(samples), strict=True) if len(pair[1].x)]
    if not pairs:
        raise BrdsError("the model masks every step of these inputs; give real ones")
    samples, recordings = map(list, zip(*pairs, strict=True))
    played = runtime.play(samples, [activity_of(changed, one) for one in recordings])
    before = np.concatenate([one.outputs for one in recordings], axis=None)
    after = np.concatenate([one.outputs for one in twin.record(samples)], axis=None)
    ours = np.concatenate(played, axis=None)
    names = ",".join(layer.name for layer in runtime.layers)
    if not np.isfinite(before).all():
        raise BrdsError("the model gives NaN or Inf on these inputs; check that they are its own")
    allowed = _SHARE_OF_EFFECT * np.linalg.norm(after - before) + _ROUNDING * np.linalg.norm(after)
    allowed += float_noise(after)
    if ours.shape != after.shape or not np.linalg.norm(ours - after) <= allowed:
        is_stack = len(runtime.layers) > 1
        fix = "compress one layer at a time" if is_stack else "give the LSTM's own inputs instead"
        raise BrdsError(
            f"the model does not run {names} as one plain pass over each sample (does it feed "
            f"outputs back, or restart the state?), so --scope=model cannot judge it; {fix}"
        )


def open_runtime(
    imported: found.ImportedModel, names: Sequence[str], arrays: Arrays, source: str
) -> Runtime:
    """Returns a checked runtime of the whole model, for the stack `names` and these inputs."""
    if imported.runtime is None:
        raise BrdsError(
            f"brds reads only weights from {source}, so --scope=model has no model to run; name "
            "the layers after h with --head, or give ONNX, Keras or a PyTorch module"
        )

    def choose(running: Collection[str] | None) -> list[found.FoundLayer]:
        layers = [layer for layer in imported.layers if running is None or layer.name in running]
        named = (layer.name for layer in imported.layers if layer.name in names)
        if idle := [name for name in named if name not in (running or names)]:
            raise BrdsError(f"{idle[0]} does not run on these inputs; leave out --layers")
        return found.choose(imported._replace(layers=layers), names, source)

    if not imported.layers:
        choose(None)
    runtime = _runtime(imported.runtime, imported.rewrite({}), arrays, choose)
    changed = jax.tree.map(lambda part: _SHRINK * part, found.entries(runtime.layers))
    twin = _runtime(imported.runtime, imported.rewrite(changed), arrays, choose)
    _check(runtime, twin, tuple(changed[key] for key in found.entries(runtime.layers)))
    return runtime
