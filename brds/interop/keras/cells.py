"""One Keras recurrent layer: the cell that its config describes, and the layout of its weights."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.interop import gates
from brds.interop.found import UNRECORDED, UNROUNDED, FoundLayer, Unsupported
from brds.interop.keras import qkeras
from brds.nn import activations
from brds.nn.activations import Activation
from brds.nn.cells import FORWARD, PLAIN, REVERSED, Cell
from brds.nn.weights import LayerWeights

_CLASSES = re.compile(r"(Q|CuDNN)?(LSTM|GRU)(?:Cell)?")
_KERAS_3 = Activation("hard_sigmoid", 1 / 6, 0.5)
KERAS_2_HARD_SIGMOID = Activation("hard_sigmoid", 0.2, 0.5)
LEAKY_RELU = Activation("leaky_relu", 0.2)

Quantiser = Callable[[np.ndarray], np.ndarray]


class Half(NamedTuple):
    """What the config, or the shapes alone, tell of one direction of a layer."""

    cell: Cell = PLAIN
    is_cudnn: bool = False
    quantisers: Sequence[Quantiser | None] = ()  # Of the kernel, the recurrent one and the bias.
    problem: str | None = None
    note: str | None = None


def is_keras_2(version: str) -> bool:
    """Returns whether this version of Keras is older than 3."""
    return version.startswith(("1.", "2."))


def hard_sigmoid_of(version: str) -> Activation:
    """Returns the hard_sigmoid of this version of Keras."""
    return KERAS_2_HARD_SIGMOID if is_keras_2(version) else _KERAS_3


def function_name(given: Any) -> Any:
    """Returns the name of an activation that is serialised as a function, and others as given."""
    if not (isinstance(given, dict) and given.get("class_name") == "function"):
        return given
    return given["config"] if given.get("module") == "keras.activations" else "a custom function"


def _activation(given: Any, hard_sigmoid: Activation) -> Activation:
    given = function_name(given)
    name = str(given["class_name"] if isinstance(given, dict) else given or "linear")
    if name.startswith("quantized_"):
        return qkeras.activation(given)
    special = {"hard_sigmoid": hard_sigmoid, "swish": Activation("silu"), "leaky_relu": LEAKY_RELU}
    if isinstance(given, dict) or name not in (*special, *activations.NAMES):
        raise Unsupported(f"its activation {name[:40]} has no table; use tanh, relu or the like")
    return special.get(name) or Activation(name)


def _half(layer: dict[str, Any], version: str) -> Half:
    kind, config = str(layer["class_name"]), layer["config"]
    direction = REVERSED if config.get("go_backwards") else FORWARD
    if kind == "RNN":
        kind, config = str(config["cell"]["class_name"]), config["cell"]["config"]
    if kind.startswith("SimpleRNN"):
        raise Unsupported(gates.PLAIN_RNN)
    if not (match := _CLASSES.fullmatch(kind.removeprefix("QKeras>"))):
        raise Unsupported(f"it is a {kind[:40]}; use LSTM or GRU layers")
    family, is_lstm = match[1], match[2] == "LSTM"
    hard_sigmoid = qkeras.HARD_SIGMOID if family == "Q" else hard_sigmoid_of(version)
    functions = config.get("recurrent_activation", "sigmoid"), config.get("activation", "tanh")
    gate, candidate = (_activation(given, hard_sigmoid) for given in functions)
    resets_after = family == "CuDNN" or config.get("reset_after")
    kind = "lstm" if is_lstm else "gru" if resets_after else "gru_reset_before"
    cell = Cell(kind, gate, candidate, direction=direction)
    cell = cell.but(output=candidate) if is_lstm else cell
    if state := config.get("state_quantizer"):
        if not cell.is_bounded:
            raise Unsupported("its state quantiser would cut h short; use tanh as its activation")
        limit = qkeras.state_limit(state)
        cell = cell.but(cell_clip=limit if is_lstm else None)
    given = [config.get(f"{part}_quantizer") for part in ("kernel", "recurrent", "bias")]
    quantisers = [one and qkeras.of_weights(one, n < 2) for n, one in enumerate(given)]
    rounds = state or "quantized_" in str(functions)
    return Half(cell, family == "CuDNN", quantisers, note=UNROUNDED if rounds else None)


def described(layer: dict[str, Any], version: str, count: int) -> list[Half]:
    """Returns each of a layer's `count` directions, as its entry in the config describes them."""
    try:
        if not str(layer["class_name"]).endswith("Bidirectional"):
            return [_half(layer, version)] * count
        inner = layer["config"]["layer"]
        backward = layer["config"].get("backward_layer") or inner
        halves = [_half(inner, version), _half(backward, version)]
        if halves[0].cell.direction != FORWARD or count != 2:
            raise Unsupported("it is a Bidirectional of a go_backwards layer; wrap a forward one")
        return halves
    except Unsupported as error:
        return [Half(problem=str(error))] * count


def assumed(arrays: Sequence[np.ndarray], version: str, gate: str | None) -> Half:
    """Returns the direction that bare weights imply. `gate` is the user's choice of activation."""
    _, recurrent, *others = arrays
    is_gru = recurrent.size == 3 * len(recurrent) ** 2
    if others and others[0].shape == (2 * recurrent.shape[-1],):
        return Half(is_cudnn=True)
    if is_gru and not others:
        return Half(
            problem="a GRU's bare weights with no bias do not show reset_after; save it whole"
        )
    cell = Cell("gru_reset_before") if is_gru and others[0].ndim == 1 else PLAIN
    if gate:
        cell = cell.but(gate=_activation(gate, hard_sigmoid_of(version)))
        return Half(cell, note=UNRECORDED.replace("sigmoid", gate))
    if match := re.fullmatch(r"(?:1\.\d+|2\.[012])\.\d+(-tf)?", version):
        usual = "under TensorFlow 1, and sigmoid under 2" if match[1] else "by default"
        return Half(
            problem=f"bare weights of Keras {version} have hard_sigmoid gates {usual}; say "
            "which these have, as --config.model.gates=hard_sigmoid or sigmoid"
        )
    return Half(cell, note=UNRECORDED)


def _cudnn_rows(kernel: np.ndarray, units: int) -> np.ndarray:
    """Returns a cuDNN kernel's rows. Each block has a kernel's shape but its transpose's order."""
    blocks = np.split(kernel, kernel.shape[1] // units, 1)
    return np.concatenate([block.reshape(units, -1) for block in blocks])


def examine(name: str, half: Half, arrays: Sequence[np.ndarray]) -> FoundLayer:
    """Returns the layer that one direction's arrays make, after any QKeras quantisers."""
    kernel, recurrent, *others = (
        quantiser(array.astype(np.float32)) if quantiser else array
        for array, quantiser in zip(arrays, [*half.quantisers, *[None] * len(arrays)], strict=False)
    )
    problem = half.problem or ("it has peepholes or other extra weights" if others[1:] else None)
    biases = []
    if others:
        biases = list(others[0].reshape(2, -1) if half.is_cudnn else np.atleast_2d(others[0]))
    units = len(recurrent)
    w_x, w_h = (_cudnn_rows(k, units) if half.is_cudnn else k.T for k in (kernel, recurrent))
    found = gates.examine(name, w_x, w_h, biases[:2], gates.KERAS, problem, half.cell)
    return found._replace(note=half.note)


def arrays_of(weights: LayerWeights, half: Half, old: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Returns the kernel, recurrent kernel and bias of `weights`, in the layout of `old`."""
    w_x, w_h, *biases = gates.stored(weights, gates.KERAS)
    count = len(weights.cell.definition.gates)
    kernels = [
        np.hstack([block.reshape(rows.shape[1], -1) for block in np.split(rows, count)])
        if half.is_cudnn
        else rows.T
        for rows in (w_x, w_h)
    ]
    return kernels + [np.concatenate(biases)[: bias.size].reshape(bias.shape) for bias in old[2:]]
