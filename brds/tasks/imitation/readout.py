"""The readout: what turns the LSTM's h into the outputs that are judged.

It is the identity, a head of layers that brds runs, or the rest of the model in its own runtime.
"""

import copy
import threading
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.configs.schema import Model
from brds.interop import heads
from brds.interop.found import UNROUNDED, Changes
from brds.interop.heads import Head
from brds.interop.runtimes.base import Runtime
from brds.nn import head, wiring
from brds.nn.head import SKIP, FloatHead, Linear, Scaling
from brds.nn.weights import Activity
from brds.support import progress
from brds.support.errors import BrdsError
from brds.tasks.imitation import graph_head, sensitivity
from brds.tasks.imitation.held_out import Stretch
from brds.tasks.imitation.sources import Clips, Source
from brds.tasks.protocol import Batch, Params


def h_error(activity: Activity, batch: Batch) -> Array:
    """Returns the squared error of the last layer's h, averaged over steps and sequences."""
    return ((activity.outputs[-1] - batch.targets.outputs[-1]) ** 2).sum(2).mean()


class Readout:
    """The identity: the last layer's h is the output."""

    name = "h"
    gives_outputs = False  # It gives the model's own outputs, and not only h.
    stepwise = True  # Each step has its output, which later steps do not change.
    output_layer: tuple[str, str | None] | None = None
    reads_cell = False
    host_reads: Collection[tuple[int, str]] = ()  # As in `BaseTask`, once `prepare` has run.

    def params(self) -> Params:
        """Returns the parameters that are retrained with the LSTM."""
        return {}

    def changes(self, params: Params) -> Changes:
        """Returns the retrained layers by name, to be written into the model's copy."""
        return {}

    def prepare(self, batch: Batch) -> None:
        """Measures what `error` needs, given a training batch."""

    def error(self, params: Params, activity: Activity, batch: Batch) -> Array:
        """Returns the outputs' squared error, scaled to equal `h_error` for noise in h. Traced."""
        return h_error(activity, batch)

    def predict(self, params: Params, activity: Activity, x: Array) -> Any:
        """Returns as much of the outputs as JAX can trace; `outputs` finishes the job."""
        return activity.outputs[-1]

    def head(self, params: Params) -> FloatHead | None:
        """Returns the readout as layers that the accelerator can run, or None."""
        return None

    def for_clips(self, clips: Clips) -> "Readout":
        """Returns the same readout, whose `outputs` are for stretches of other clips."""
        return self

    def host_weights(self, params: Params) -> Mapping[str, Any]:
        """Returns the float layers around the stack, for the bundle."""
        return params

    def outputs(self, predicted: Any, stretches: Sequence[Stretch]) -> list[np.ndarray]:
        """Returns the scored outputs of each stretch of a batch, from what `predict` gave."""
        if not self.stepwise:
            return list(predicted[: len(stretches)])
        return [
            predicted[scored - first : stop - first, place].copy()
            for place, (_, first, scored, stop) in enumerate(stretches)
        ]


class HeadReadout(Readout):
    """The layers that `--head` names, which are retrained with the LSTM."""

    name, gives_outputs = "head", True

    def __init__(self, chosen: Head, halves: int) -> None:
        self._halves = halves
        self._head, self.stepwise, self._scale = chosen, not chosen.last_only, 1.0
        first = chosen.steps[0] if chosen.steps and isinstance(chosen.steps[0], str) else ""
        if f"{first}.weight" in (params := self.params()) and chosen.steps.count(first) == 1:
            self.output_layer = (
                f"{first}.weight",
                f"{first}.bias" if f"{first}.bias" in params else None,
            )

    def params(self) -> Params:
        """Returns the weights and biases of the linear layers, except those that are tied."""
        return {
            f"{name}.{part}": value
            for name, found in self._head.layers.items()
            for part, value in found.linear._asdict().items()
            if value is not None and not found.tied
        }

    def changes(self, params: Params) -> dict[str, Linear]:
        """Returns the linear layers that `params` holds, by name."""
        return {
            name: Linear(params[f"{name}.weight"], params.get(f"{name}.bias"))
            for name in self._head.layers
            if f"{name}.weight" in params
        }

    def head(self, params: Params) -> FloatHead:
        """Returns the head, with `params` in place of the original weights where given."""
        dense = {name: found.linear for name, found in self._head.layers.items()}
        linears = dense | self.changes(params)
        steps = tuple(linears.get(s, s) if isinstance(s, str) else s for s in self._head.steps)
        return FloatHead(steps, head.EACH if self.stepwise else head.LAST)

    def host_weights(self, params: Params) -> Mapping[str, Any]:
        """Returns all the head's arrays, retrained or fixed, for the bundle."""
        layers = {name: found.linear for name, found in self._head.layers.items()}
        scalings = {step.name: step for step in self._head.steps if isinstance(step, Scaling)}
        fixed = {
            f"{name}.{part}": value
            for name, layer in (layers | scalings).items()
            for part, value in layer._asdict().items()
            if isinstance(value, np.ndarray)
        }
        return {**fixed, **params}

    def _read(self, activity: Activity) -> Array:
        if self.stepwise:
            return activity.outputs[-1]
        return jnp.concatenate([last.h for last in activity.state[-self._halves :]], -1)

    def _mean(self, squares: Array, batch: Batch) -> Array:
        real = batch.valid if self.stepwise else jnp.any(batch.valid, 0)
        return jnp.where(real, squares.sum(-1), 0).mean()

    def prepare(self, batch: Batch) -> None:
        """Measures how much the head amplifies noise in h, which `error` divides out."""
        h = self._read(batch.targets)
        noise = np.random.default_rng(0).normal(size=h.shape).astype(np.float32)

        @jax.jit
        def sizes(h: Array, noise: Array, x: Array) -> tuple[Array, Array]:
            _, moved = jax.jvp(lambda h: head.apply(self.head({}).steps, h, x), (h,), (noise,))
            return self._mean(noise**2, batch), self._mean(moved**2, batch)

        given, moved = map(float, sizes(h, noise, batch.inputs[0]))
        self._scale = given / moved if moved > 0 else 1.0

    def predict(self, params: Params, activity: Activity, x: Array) -> Array:
        """Returns the head's outputs."""
        return head.apply(self.head(params).steps, self._read(activity), x)

    def error(self, params: Params, activity: Activity, batch: Batch) -> Array:
        """Returns the scaled squared error against the dense head's outputs on the dense h."""
        x = batch.inputs[0]
        gap = self.predict(params, activity, x) - self.predict({}, batch.targets, x)
        return self._scale * self._mean(gap**2, batch)


class ModelReadout(Readout):
    """The rest of the model, run by its own framework.

    It cannot be differentiated, so h's error is weighted by the outputs' measured sensitivity.
    """

    name, gives_outputs = "model", True

    def __init__(self, source: Source, runtime: Runtime, on_chip: bool, label: str) -> None:
        self._runtime, self._clips, self._reading = runtime, source.clips, source.reading
        self._names = [layer.name for layer in source.layers]
        chains = graph_head.candidates(source.reading, self._names, label) if on_chip else []
        self._probe = probe = sensitivity.Probe(runtime, source.weights, source.clips.given)
        self._lock = threading.Lock()  # Several devices may score at once.
        self.stepwise = probe.is_stepwise()
        self.reads_cell = not self.stepwise and probe.reads_cell()
        self._chip: graph_head.Checked | None = None
        if on_chip:
            self._chip = graph_head.checked(chains, source, probe.passes(), self.stepwise, label)

    def head(self, params: Params) -> FloatHead | None:
        """Returns the layers that were read from the model's graph, if the chip is to run them."""
        return self._chip.head if self._chip else None

    def host_weights(self, params: Params) -> Mapping[str, Any]:
        """Returns the model's weights outside the stack, for the bundle."""
        around = self._reading.around(self._names)
        return {name: tensor.astype(np.float32) for name, tensor in around.items()}

    def prepare(self, batch: Batch) -> None:
        """Measures the outputs' sensitivity, and so which layers' h and c they read."""
        self._weights = self._probe.measure(self.stepwise)
        self.host_reads = sensitivity.host_reads(self._weights, self._runtime.stack)

    def error(self, params: Params, activity: Activity, batch: Batch) -> Array:
        """Returns the error of the LSTM's activity, weighted by the outputs' sensitivity."""
        return sensitivity.weighted_error(self._weights, activity, batch)

    def predict(self, params: Params, activity: Activity, x: Array) -> Activity:
        """Returns the activity itself, since the runtime cannot be traced."""
        return activity

    def for_clips(self, clips: Clips) -> Readout:
        """Returns a copy that runs the model on other clips."""
        other = copy.copy(self)
        other._clips = clips
        return other

    def _whole(self, predicted: Activity, place: int, stretch: Stretch) -> Activity:
        """Returns one stretch's activity padded to its clip's length, which changes no output."""
        missing = [(0, len(self._clips.x[stretch.clip]) - stretch.stop), (0, 0)]
        own = [h[: stretch.stop, place, None] for h in predicted.outputs]
        apart = wiring.apart(self._runtime.stack, own, np.ones((stretch.stop, 1), bool))
        outputs: Any = tuple(np.pad(h[:, 0], missing) for h in apart)
        return Activity(outputs, jax.tree.map(lambda part: part[place], predicted.state))

    def outputs(self, predicted: Any, stretches: Sequence[Stretch]) -> list[np.ndarray]:
        """Returns each stretch's scored outputs, by running the model with this activity."""
        if self._chip and not isinstance(predicted, Activity):  # The chip has run the readout.
            return [one.reshape(self._chip.shape) for one in super().outputs(predicted, stretches)]
        activities = [self._whole(predicted, *pair) for pair in enumerate(stretches)]
        with self._lock:
            played = self._runtime.play([self._clips.given[s.clip] for s in stretches], activities)
        if not self.stepwise:
            return played
        return [
            output[self._clips.real[clip]][scored:stop]
            for output, (clip, _, scored, stop) in zip(played, stretches, strict=True)
        ]


def find_readout(source: Source, model: Model, head_on_chip: bool, label: str) -> Readout:
    """Returns what turns the stack's h into the outputs that are judged."""
    if not model.unrounded and any(layer.note == UNROUNDED for layer in source.layers):
        raise BrdsError(f"{label}: {UNROUNDED}; give --config.model.unrounded if that will do")
    if source.runtime:
        return ModelReadout(source, source.runtime, head_on_chip, label)
    if model.head:
        chosen = heads.choose(source.reading, model.head, source.layers, label)
        if SKIP in chosen.steps and SKIP not in model.head:
            progress.note(f"{label} adds its input to its output, so the head ends with {SKIP}.")
        return HeadReadout(chosen, len(source.layers[-1].directions))
    return Readout()
