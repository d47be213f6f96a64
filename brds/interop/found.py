"""The types that every reader returns, and the choice of one stack among a model's layers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.interop.chains import Chain, Weighted
from brds.nn.head import Linear
from brds.nn.weights import Layers, LayerWeights
from brds.support.errors import BrdsError, suggest

UNRECORDED = "the file does not record activations; sigmoid and tanh are assumed"
COMPUTED_STATE = "its initial state is computed by the model, as a decoder's is"
UNROUNDED = (
    "its quantisers round activations or states. brds keeps their ranges but not their steps, and "
    "measures every loss against that smoother model"
)
REQUANTISED = "its weights are quantised, so the copy is rounded to their type, and judged as such"
WARNINGS = (UNROUNDED,)  # The notes that the verdict repeats.
_SECOND_HALF = "\0backward"  # No file has it in a name.


class Unsupported(Exception):
    """A layer or a node has no hardware. The message says why, as a clause: its `problem`."""


class FoundLayer(NamedTuple):
    """One recurrent layer of a model.

    Attributes:
      name: what `--layers` calls it.
      hidden_size: the units of one direction.
      weights: of its first direction; None if it is not supported.
      problem: why it is not.
      below: the layer that the model shows to feed this one directly.
      has_bias: if not, its bias is held at 0, so that it can be written back.
      note: anything that had to be assumed.
      backward: the second direction of a bidirectional layer.
    """

    name: str
    input_size: int | None = None
    hidden_size: int | None = None
    weights: LayerWeights | None = None
    problem: str | None = None
    below: str | None = None
    has_bias: bool = True
    note: str | None = None
    backward: LayerWeights | None = None

    @property
    def directions(self) -> Layers:
        """The weights of each direction: one, two, or none if the layer is not supported."""
        return tuple(half for half in (self.weights, self.backward) if half)

    @property
    def output_size(self) -> int:
        """The width of its output, with both directions side by side."""
        return sum(half.w_h.shape[1] for half in self.directions) or self.hidden_size or 0

    @property
    def cell(self) -> str | None:
        """A description of its cell, for the user."""
        stored = " with a stored state" * any(half.start for half in self.directions)
        return self.weights.cell.label + stored if self.weights else None


def key_of(name: str, second_half: bool) -> str:
    """Returns the key in `Changes` of a layer's first direction, or of its second."""
    return name + _SECOND_HALF * second_half


def split_key(key: str) -> tuple[str, bool]:
    """Returns the layer's name in a key from `key_of`, and whether it is the second direction."""
    return key.removesuffix(_SECOND_HALF), key.endswith(_SECOND_HALF)


def entries(layers: Sequence[FoundLayer]) -> dict[str, LayerWeights]:
    """Returns the weights of each direction of each layer, by `key_of`."""
    return {
        key_of(layer.name, bool(n)): half
        for layer in layers
        for n, half in enumerate(layer.directions)
    }


class FoundLinear(NamedTuple):
    """A Linear layer, or a 1 x 1 convolution."""

    linear: Linear
    tied: bool = False  # Another tensor has the same values, so they must not change.


Changes = Mapping[str, LayerWeights | Linear]  # New weights, by `key_of` or a Linear layer's name.


class ImportedModel(NamedTuple):
    """A model's layers, and how to make a copy of it in which some have new weights.

    The copy of a file is its bytes, and that of a folder the bytes of each file by its path.

    Attributes:
      chains: given a stack's names, the ways on from it; None if the file has no graph.
      weighted: where it has none, the layers with weights that are not recurrent.
      order: the names of all layers with weights, where it lists them in the order that they run.
      activations: what a name in --head means in its framework; None if that is unclear.
      feeders: for a recurrent layer, the layer of another kind that it shows to come just before.
      around: given a stack's names, all the model's other tensors of weights, as they are stored.
    """

    layers: list[FoundLayer]
    rewrite: Callable[[Changes], Any]
    hint: str = ""  # Why there may be none.
    linears: Callable[[], dict[str, FoundLinear]] = dict
    runtime: str | None = None  # What can run the whole model, if there is more than weights.
    own_states: Mapping[str, str] = {}  # For layers that do not start from zero, why not.
    skips: int = 0  # The inputs that the file says are added to the outputs.
    chains: Callable[[Sequence[str]], list[Chain] | None] = lambda _: None
    weighted: Callable[[], dict[str, Weighted]] = dict
    order: Sequence[str] = ()
    activations: Mapping[str, str | None] = {}
    feeders: Mapping[str, str] = {}
    around: Callable[[Sequence[str]], dict[str, np.ndarray]] = lambda _: {}


def from_zero_state(imported: ImportedModel) -> ImportedModel:
    """Returns the model with each layer that needs its own initial state marked unsupported.

    Only running the whole model can supply that state.
    """

    def checked(layer: FoundLayer) -> FoundLayer:
        if layer.problem or layer.name not in imported.own_states:
            return layer
        problem = f"{imported.own_states[layer.name]}, which only --scope=model can use"
        return layer._replace(weights=None, backward=None, problem=problem)

    return imported._replace(layers=list(map(checked, imported.layers)))


def as_linear(weight: np.ndarray, bias: np.ndarray | None) -> Linear | None:
    """Returns a float32 Linear layer, or None if these arrays are not one.

    Args:
      weight: (outputs, inputs), with any further axes of size 1, as in a 1 x 1 convolution.
    """
    if weight.ndim < 2 or weight.size != np.prod(weight.shape[:2]) or not weight.size:
        return None
    if "float" not in weight.dtype.name or (bias is not None and bias.shape != weight.shape[:1]):
        return None
    matrix: Any = weight.reshape(weight.shape[:2]).astype(np.float32)
    offsets: Any = None if bias is None else bias.astype(np.float32)
    return Linear(matrix, offsets)


def floats(tensors: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Returns the tensors that hold floats."""
    return {k: v for k, v in tensors.items() if "float" in v.dtype.name}


def stacks(layers: Sequence[FoundLayer]) -> list[list[FoundLayer]]:
    """Returns the longest runs of layers that the model shows to feed each other.

    Layers whose shapes merely fit are not joined.
    """
    by_name, fed = {layer.name: layer for layer in layers}, {layer.below for layer in layers}
    chains = [[layer] for layer in layers if layer.name not in fed]
    for chain in chains:
        while chain[0].below in by_name and len(chain) < len(layers):
            chain.insert(0, by_name[str(chain[0].below)])
    return chains


def choose(imported: ImportedModel, names: Sequence[str], source: str) -> list[FoundLayer]:
    """Returns the named layers in order, or the model's only stack if no names are given.

    Raises:
      BrdsError: if the choice is unclear, a layer is not supported, or they are not a stack.
    """
    by_name, chosen = {layer.name: layer for layer in imported.layers}, []
    if not by_name:
        raise BrdsError(f"{source} holds no LSTM or GRU that brds can find; {imported.hint}")
    for name in names:
        # A PyTorch module's name stands for all its layers.
        whole = [layer for layer in imported.layers if layer.name.rpartition(".l")[0] == name]
        if name not in by_name and not whole:
            raise BrdsError(f"{source} has no layer {name!r}; {suggest(name, by_name)}")
        chosen += [by_name[name]] if name in by_name else whole
    if not names:
        chosen, *others = options = stacks(imported.layers)
        if others and any(layer.weights for layer in imported.layers):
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
        if number and layer.name in imported.feeders:
            raise BrdsError(
                f"{source} has {imported.feeders[layer.name]} before {layer.name}, so that is no "
                f"stack with {chosen[number - 1].name}; give --layers one of them in each run"
            )
        if number and layer.input_size != chosen[number - 1].output_size:
            raise BrdsError(
                f"{layer.name} takes {layer.input_size} inputs, but {chosen[number - 1].name} "
                f"gives {chosen[number - 1].output_size}; give --layers from first to last"
            )
    return chosen
