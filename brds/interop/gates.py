"""Converts between a layer's weights and the matrices of frameworks, whose gate orders differ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.interop.found import FoundLayer
from brds.nn.cells import PLAIN, Cell
from brds.nn.weights import LayerWeights, Start, matrices

QUANTISED = "its weights are quantised, not floats; give the model from before it was quantised"
PLAIN_RNN = "it is a plain RNN, with no gates; only LSTMs and GRUs have hardware"


class Orders(NamedTuple):
    """A framework's orders of an LSTM's gates and of a GRU's."""

    lstm: str
    gru: str

    def of(self, cell: Cell) -> str:
        """Returns the order of this cell's gates, as one letter for each."""
        return self.lstm if cell.definition.has_c else self.gru


PYTORCH, KERAS, ONNX = Orders("ifgo", "run"), Orders("ifgo", "urn"), Orders("iofg", "urn")
OURS = Orders("figo", "urn")


class Stored(NamedTuple):
    """A layer's arrays in a framework's gate order. A format with one bias ignores the second."""

    w_x: np.ndarray
    w_h: np.ndarray
    bias: np.ndarray
    second_bias: np.ndarray


def reordered(rows: Any, source: str, target: str) -> np.ndarray:
    """Returns `rows` with its blocks moved from the gate order `source` to `target`."""
    blocks = dict(zip(source, np.split(np.asarray(rows), len(source)), strict=True))
    return np.concatenate([blocks[gate] for gate in target])


def stored(weights: LayerWeights, orders: Orders, second_bias: Any = None) -> Stored:
    """Returns a layer's weights as a framework stores them.

    Args:
      second_bias: the file's present bias of W_h. It is kept, and the first bias makes up the
        sum. Only the part that a GRU's reset gate scales is replaced, as that is not summed.
    """
    order, ours, rows = orders.of(weights.cell), weights.cell.definition.gates, len(weights.w_x)
    bias, scaled = np.split(np.array(weights.bias, np.float32), [rows])
    second = np.zeros(rows) if second_bias is None else second_bias
    second, added = reordered(np.array(second, np.float32), order, ours), rows - len(scaled)
    bias[:added] -= second[:added]
    second[added:] = scaled
    return Stored(*(reordered(part, ours, order) for part in (*weights[:2], bias, second)))


def _kind(w_x: np.ndarray, w_h: np.ndarray, w_p: np.ndarray | None, cell: Cell) -> str | None:
    """Returns the kind of cell that these shapes imply, or None if they fit none."""
    gates, left = divmod(len(w_h), w_h.shape[1] if w_p is None else w_p.shape[-1])
    if w_p is not None:
        fits = w_p.ndim == 2 and w_h.shape[1] == len(w_p) and gates == 4
        return "projected_lstm" if fits and not left and cell.definition.has_c else None
    if not cell.definition.has_c:
        return cell.kind if (gates, left) == (3, 0) else None
    return None if left else {3: "gru", 4: "lstm"}.get(gates)


def _fault(
    parts: Sequence[np.ndarray], biases: Sequence[np.ndarray], kind: str | None
) -> str | None:
    """Returns why these matrices and biases are not supported, or None if they are."""
    w_x, w_h, *w_p = parts
    if kind is None:
        return PLAIN_RNN if len(w_h) == w_h.shape[1] else "its shapes are not an LSTM's or a GRU's"
    if len(w_x) != len(w_h) or any(bias.shape != (len(w_h),) for bias in biases):
        return "its shapes do not agree with each other"
    if w_p and len(w_p[0]) > w_p[0].shape[1]:
        return "its projection is wider than its cell; only narrower ones have hardware"
    return QUANTISED if any("float" not in p.dtype.name for p in (*parts, *biases)) else None


@np.errstate(all="ignore")  # What overflows is then refused as Inf.
def examine(
    name: str,
    w_x: np.ndarray,
    w_h: np.ndarray,
    biases: Sequence[np.ndarray],
    orders: Orders,
    problem: str | None = None,
    cell: Cell = PLAIN,
    w_p: np.ndarray | None = None,
) -> FoundLayer:
    """Returns the layer that these arrays make, with a `problem` if it is not supported.

    The matrices have a row for each gate of each unit, in the framework's `orders`.

    Args:
      biases: none, one, or that of W_x and then that of W_h.
      cell: unless it is a GRU's, its kind is taken from the shapes.
    """
    parts = [w_x, w_h, *([] if w_p is None else [w_p])]
    if any(part.ndim != 2 or not part.size for part in parts):
        return FoundLayer(name, problem=problem or "its weights are not matrices (convolutional?)")
    found = FoundLayer(name, w_x.shape[1], parts[-1].shape[1], has_bias=bool(biases))
    kind = _kind(w_x, w_h, w_p, cell)
    if problem := problem or _fault(parts, biases, kind):
        return found._replace(problem=problem)
    cell = cell.but(
        kind=kind, has_reset_bias=cell.has_reset_bias and (kind != "gru" or len(biases) != 1)
    )
    zeros = [np.zeros(len(w_h))] * (2 - len(biases))
    w_x, w_h, first, second = (
        reordered(part.astype(np.float32), orders.of(cell), cell.definition.gates)
        for part in (w_x, w_h, *biases, *zeros)
    )
    added = len(first) - (w_h.shape[1] if kind == "gru" else 0)
    bias = np.concatenate([(first + second)[:added], first[added:], second[added:]])
    arrays: tuple[Any, Any, Any] = w_x, w_h, bias  # They stay NumPy's until a stage runs them.
    projection: Any = None if w_p is None else w_p.astype(np.float32)
    weights = LayerWeights(*arrays, cell, projection)
    if not all(np.isfinite(part).all() for part in (*matrices(weights), bias)):
        return found._replace(problem="its weights hold NaN or Inf")
    return found._replace(weights=weights)


def started(layer: FoundLayer, h: Any, c: Any) -> FoundLayer:
    """Returns a layer of one direction with `h` and `c` as its stored initial state."""
    if not (weights := layer.weights):
        return layer
    c = c if weights.cell.definition.has_c else h
    fits = (np.size(h), np.size(c)) == (weights.w_h.shape[1], layer.hidden_size)
    if not (fits and np.abs(np.r_[np.ravel(h), np.ravel(c)]).max() < np.finfo(np.float32).max):
        return layer._replace(weights=None, problem="its stored state has NaN or the wrong size")
    return layer._replace(weights=weights._replace(start=Start.of(h, c)))


def paired(forward: FoundLayer, backward: FoundLayer) -> FoundLayer:
    """Returns the bidirectional layer of these two directions, named after the first."""
    first, second = forward.weights, backward.weights
    if not (first and second):
        return forward._replace(weights=None, problem=forward.problem or backward.problem)
    alike = [(half.w_x.shape, half.w_h.shape, half.cell.kind) for half in (first, second)]
    if alike[0] != alike[1] or forward.has_bias != backward.has_bias:
        problem = "its two directions differ in size or kind; make them layers of their own"
        return forward._replace(weights=None, problem=problem)
    return forward._replace(
        weights=first._replace(cell=first.cell.half(False)),
        backward=second._replace(cell=second.cell.half(True)),
    )
