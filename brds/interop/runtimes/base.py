"""What every framework's runtime offers."""

import abc
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.interop.found import FoundLayer, entries
from brds.nn.weights import Activity, Layers, LayerState, LayerWeights, State, units_of
from brds.support.errors import BrdsError

Arrays = Mapping[str, np.ndarray]  # The user's inputs, under their names in a .npz.
Sample = tuple[np.ndarray, ...]  # One value for each input that varies; the main one first.
Feed = dict[str, np.ndarray]  # One call's tensors, by their names.
Calls = Callable[[Sequence[Feed]], list[Feed]]  # From the inputs of some calls to their outputs.
# The stack to compress, given the names of the layers that run if only some do.
Choose = Callable[[Collection[str] | None], list[FoundLayer]]


class Recording(NamedTuple):
    """One sample's pass through the model. Nothing here has a batch axis."""

    x: np.ndarray  # What reached the LSTM, at its real steps.
    real: np.ndarray  # For each step that it was given, whether that was not masked.
    start: State
    outputs: np.ndarray


class Runtime(abc.ABC):
    """A model in its own framework, made from the model, the user's `Arrays` and a `Choose`."""

    layers: list[FoundLayer]
    samples: Sequence[Sample]
    streams = False  # Whether a sample is a run of frames, each of which is one call.

    @property
    def stack(self) -> Layers:
        """The weights of the chosen layers, with an entry for each direction."""
        return tuple(entries(self.layers).values())

    def entries_of(self, layers: range) -> range:
        """Returns the places in `stack` of all directions of these layers."""
        counts = [len(layer.directions) for layer in self.layers]
        return range(sum(counts[: layers.start]), sum(counts[: layers.stop]))

    @abc.abstractmethod
    def record(self, samples: Sequence[Sample]) -> list[Recording]:
        """Runs the model unchanged, and returns each sample's LSTM inputs and model outputs."""

    @abc.abstractmethod
    def play(self, samples: Sequence[Sample], activities: Sequence[Activity]) -> list[np.ndarray]:
        """Returns the model's outputs, had its LSTM given `activities` at the real steps.

        Here an activity has an output for each entry of the stack, in its own order of steps.
        """


def zero_state(entry: LayerWeights) -> LayerState:
    """Returns zeros for the h and c of one direction, with no batch axis."""
    parts: list[Any] = [np.zeros(n, np.float32) for n in (entry.w_h.shape[1], units_of(entry))]
    return LayerState(*parts)


def float_noise(outputs: np.ndarray) -> float:
    """Returns the norm of the error that float32 rounding alone may leave in these outputs."""
    return float(np.finfo(np.float32).eps * np.sqrt(outputs.size))


def cannot_run_whole(cause: str) -> BrdsError:
    """Returns the error for a model that brds cannot run whole, for this cause."""
    return BrdsError(f"{cause}; give the LSTM's own inputs, with --scope=lstm")


def several_sequences(count: int) -> BrdsError:
    """Returns the error for a model whose LSTM runs on `count` sequences for each sample."""
    return cannot_run_whole(f"the model runs its LSTM on {count} sequences for each sample")


def missing_input(name: str) -> BrdsError:
    """Returns the error for an input of the model that the user's arrays lack."""
    return BrdsError(f"the model also takes {name}; add it under that name with numpy.savez")


def joined(outputs: Sequence[np.ndarray]) -> np.ndarray:
    """Returns a sample's outputs as one float32 array, keeping a first axis that all share."""
    if not outputs:
        raise BrdsError("the model gives no floating-point output; give one that does")
    outputs = [np.atleast_1d(np.asarray(part, np.float32)) for part in outputs]
    if len(outputs) == 1:
        return outputs[0]
    if all(part.ndim > 1 and len(part) == len(outputs[0]) for part in outputs):
        return np.concatenate([part.reshape(len(part), -1) for part in outputs], 1)
    return np.concatenate([part.ravel() for part in outputs])
