"""What a reader finds in a model, and the choice of one stack among it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.nn.head import Linear
from brds.nn.weights import GATES, LayerWeights
from brds.support.errors import BrdsError, suggest

UNRECORDED = "the file does not record activations; sigmoid and tanh are assumed"
COMPUTED_STATE = "its initial state is computed by the model, as a decoder's is"
EITHER_GATES = (
    "its gates are taken for sigmoid, as under TensorFlow 2. Under TensorFlow 1 they were "
    "hard_sigmoid, and every result here would be wrong; say which as --config.model.gates"
)
_OTHER_CELLS = {1: "a plain RNN, not an LSTM", 3: "a GRU, not an LSTM"}


class FoundLayer(NamedTuple):
    """One recurrent layer of a model.

    Attributes:
      name: what `--layers` calls it.
      weights: None if it is not supported.
      problem: why it is not.
      below: the layer that the model shows to feed this one directly.
      has_bias: if not, its bias is held at 0, so that it can be written back.
      note: anything that had to be assumed.
    """

    name: str
    input_size: int | None = None
    hidden_size: int | None = None
    weights: LayerWeights | None = None
    problem: str | None = None
    below: str | None = None
    has_bias: bool = True
    note: str | None = None


class FoundLinear(NamedTuple):
    """A Linear layer, or a 1 x 1 convolution."""

    linear: Linear
    activation: str | None = None  # The one that the file says is part of the layer.
    tied: bool = False  # Another tensor has the same values, so they must not change.


Changes = Mapping[str, LayerWeights | Linear]  # New weights, by the layer's name.


class Reading(NamedTuple):
    """A model's layers, and how to make a copy of it in which some have new weights."""

    layers: list[FoundLayer]
    rewrite: Callable[[Changes], Any]
    hint: str = ""  # Why there may be none.
    linears: Callable[[], dict[str, FoundLinear]] = dict
    runtime: str | None = None  # What can run the whole model, if there is more than weights.
    own_states: Mapping[str, str] = {}  # For layers that do not start from zero, why not.


def from_zero_state(reading: Reading) -> Reading:
    """Only the whole model can give a layer its own initial state."""

    def checked(layer: FoundLayer) -> FoundLayer:
        if layer.problem or layer.name not in reading.own_states:
            return layer
        problem = f"{reading.own_states[layer.name]}, which only --scope=model can use"
        return layer._replace(weights=None, problem=problem)

    return reading._replace(layers=list(map(checked, reading.layers)))


def as_linear(weight: np.ndarray, bias: np.ndarray | None) -> Linear | None:
    """`weight` is (outputs, inputs), with any further axes of size 1."""
    if weight.ndim < 2 or weight.size != np.prod(weight.shape[:2]) or not weight.size:
        return None
    if "float" not in weight.dtype.name or (bias is not None and bias.shape != weight.shape[:1]):
        return None
    matrix: Any = weight.reshape(weight.shape[:2]).astype(np.float32)
    offsets: Any = None if bias is None else bias.astype(np.float32)
    return Linear(matrix, offsets)


def reorder_gates(rows: Any, source: str, target: str) -> np.ndarray:
    blocks = dict(zip(source, np.split(np.asarray(rows), 4), strict=True))
    return np.concatenate([blocks[gate] for gate in target])


def in_order(weights: LayerWeights, order: str) -> tuple[np.ndarray, ...]:
    return tuple(reorder_gates(part, GATES, order) for part in weights)


def examine(
    name: str,
    w_x: np.ndarray,
    w_h: np.ndarray,
    biases: Sequence[np.ndarray],
    order: str,
    problem: str | None = None,
) -> FoundLayer:
    """Checks what all formats share. The matrices have a row for each gate of each unit."""
    if w_x.ndim != 2 or w_h.ndim != 2 or not (w_x.size and w_h.size):
        return FoundLayer(name, problem=problem or "its weights are not matrices (convolutional?)")
    (rows, hidden), parts = w_h.shape, [w_x, w_h, *biases]
    found = FoundLayer(name, w_x.shape[1], hidden, has_bias=bool(biases))
    if not problem and rows != 4 * hidden:
        problem = _OTHER_CELLS.get(rows // hidden, "its shapes are not an LSTM's")
    if not problem and (len(w_x) != rows or any(bias.shape != (rows,) for bias in biases)):
        problem = "its shapes do not agree with each other"
    if not problem and any("float" not in part.dtype.name for part in parts):
        problem = "its weights are quantised, not floats"
    if problem:
        return found._replace(problem=problem)
    w_x, w_h, *added = (part.astype(np.float32) for part in parts)
    ordered: list[Any] = [
        reorder_gates(part, order, GATES) for part in (w_x, w_h, sum(added, np.zeros(rows, "f4")))
    ]
    if not all(np.isfinite(part).all() for part in ordered):
        return found._replace(problem="its weights hold NaN or Inf")
    return found._replace(weights=LayerWeights(*ordered))


def stacks(layers: Sequence[FoundLayer]) -> list[list[FoundLayer]]:
    """The longest chains of layers that feed each other. Shapes that merely fit prove nothing."""
    by_name, fed = {layer.name: layer for layer in layers}, {layer.below for layer in layers}
    chains = [[layer] for layer in layers if layer.name not in fed]
    for chain in chains:
        while chain[0].below in by_name and len(chain) < len(layers):
            chain.insert(0, by_name[str(chain[0].below)])
    return chains


def choose(reading: Reading, names: Sequence[str], source: str) -> list[FoundLayer]:
    """The layers named, in order; or, with no names, the model's only stack."""
    by_name, chosen = {layer.name: layer for layer in reading.layers}, []
    if not by_name:
        raise BrdsError(f"{source} holds no LSTM that brds can find; {reading.hint}")
    for name in names:
        # A PyTorch module's name stands for all its layers.
        whole = [layer for layer in reading.layers if layer.name.rpartition(".l")[0] == name]
        if name not in by_name and not whole:
            raise BrdsError(f"{source} has no layer {name!r}; {suggest(name, by_name)}")
        chosen += [by_name[name]] if name in by_name else whole
    if not names:
        chosen, *others = options = stacks(reading.layers)
        if others and any(layer.weights for layer in reading.layers):
            flags = " or ".join(",".join(layer.name for layer in chain) for chain in options)
            raise BrdsError(
                f"{source} has several recurrent layers and does not show them to be one stack; "
                f"name one, or several from first to last, with --layers: {flags}"
            )
    for number, layer in enumerate(chosen):
        if layer.problem:
            raise BrdsError(f"{layer.name} in {source} is not supported: {layer.problem}")
        if layer.name in [earlier.name for earlier in chosen[:number]]:
            raise BrdsError(f"--layers names {layer.name} twice; give each once")
        if number and layer.input_size != chosen[number - 1].hidden_size:
            raise BrdsError(
                f"{layer.name} takes {layer.input_size} inputs, but {chosen[number - 1].name} "
                f"gives {chosen[number - 1].hidden_size}; give --layers from first to last"
            )
    return chosen
