"""Making blocks from operations on arrays of places."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brds.interop import gates
from brds.interop.found import Unsupported
from brds.interop.whole.constants import Constants
from brds.interop.whole.windows import Windows
from brds.nn.cells import FORWARD, Cell
from brds.nn.network import blocks, places
from brds.nn.network.blocks.base import MOST_OUTPUTS, Block
from brds.nn.network.blocks.pointwise import ADD, MAXIMUM, MULTIPLY, RELU, SUBTRACT
from brds.nn.network.graph import Matrix
from brds.nn.network.places import Places

# The sources of what a model is handed back at each call: recurrent states, and any others.
CARRIED, CACHED = places.INPUT + 1, places.INPUT + 2
_MOST_COLUMNS = 2**15


class Home(NamedTuple):
    """Where values are stored in the user's file. Each is its factor times what is there."""

    places: Places
    factors: Any = 1.0


class Traced(NamedTuple):
    """A matrix, with the places of its weights and any of its bias."""

    matrix: Matrix
    mask: np.ndarray
    weight_home: Home
    bias_home: Home | None
    shift: Any = 0.0  # The file's layer is given this much more in each column, before any scale.


class Tracer:
    """Its methods take the places of tensors, and return those of the results.

    Attributes:
      name: of the node that is being traced, which its blocks take.
      offset_homes: those of the scalings' offsets, by their sources.
      inputs: how many numbers a step of the network takes.
      masks: the inputs that say which steps are within a length, by the tensor that holds it.

    Args:
      over_time: the inputs are one frame of a sequence, which recurrences and windows go on from.
    """

    def __init__(self, over_time: bool) -> None:
        self._over_time, self.name, self.constants = over_time, "", Constants()
        self.blocks, self.matrices = list[Block](), dict[str, Traced]()
        self.offset_homes, self.inputs, self.masks = dict[int, Home](), 0, dict[str, Places]()

    def input(self, *shape: int) -> Places:
        """Returns the places of the network's next input."""
        made = places.of(places.INPUT, *shape) + self.inputs
        self.inputs += made.size
        return made

    def within(self, length: str, steps: int) -> Places:
        """Returns a mask of so many steps, which the host makes from the tensor `length`."""
        if length not in self.masks:
            self.masks[length] = self.input(steps)
        if len(self.masks[length]) != steps:
            raise Unsupported("its lengths are also those of a sequence with other steps")
        return self.masks[length]

    def _signals(self, x: Places) -> Places:
        """Returns places that a block can read, with a block for any constants among them."""
        if (places.sources(x) == CARRIED).any():
            raise Unsupported("it reads a state that is not a recurrent layer's own")
        x = x.copy()
        if (x < 0).any():
            x[x < 0] = np.where(self.constants.values(x[x < 0]) == 0, places.ZERO, x[x < 0])
        if not (x < 0).any():
            return x
        distinct, numbers = np.unique(x[x < 0], return_inverse=True)
        values = self.constants.values(distinct)[::-1]
        zeros = np.zeros((1, len(values)), np.int64)
        x[x < 0] = self._add(blocks.Constant, zeros, [len(values)], values=values)[::-1][numbers]
        return x

    def _add(
        self, kind: type[Block], reads: Places, shape: Sequence[int], /, **fields: Any
    ) -> Places:
        reads, taken = self._signals(np.array(reads)), {block.name for block in self.blocks}
        wanted = "".join(filter(str.isprintable, self.name)).replace(".", "/") or "block"
        name = next(
            n for n in (wanted, *(f"{wanted} {n + 2}" for n in range(len(taken)))) if n not in taken
        )
        source = MOST_OUTPUTS * (len(self.blocks) + 2)
        self.blocks.append(kind(name=name, source=source, reads=reads, **fields))
        return places.of(source, *shape)

    def outputs(self, tensors: Sequence[Places]) -> Places:
        """Returns the places of tensors, end to end."""
        joined = self._signals(np.concatenate(tensors, None))
        read = joined, *(block.read_places() for block in self.blocks)
        if any(CACHED in places.sources(own) for own in read):
            raise Unsupported("it gives or starts from a state that no recurrent layer has")
        return joined

    def _matrix(
        self, name: str, weight: Places, biases: Sequence[Places], mask: Any = True
    ) -> None:
        """Records a matrix whose bias is the sum of `biases`."""
        if weight.shape[1] > _MOST_COLUMNS:
            raise Unsupported(f"its rows have over {_MOST_COLUMNS:,} weights")
        weights, *parts = map(self.constants.values, (weight, *biases))
        matrix = Matrix(np.float32(weights), np.float32(sum(parts)) if parts else None)
        mask = np.broadcast_to(mask, weight.shape)
        self.matrices[name] = Traced(matrix, mask, Home(weight), Home(biases[0]) if parts else None)

    def dense(
        self, x: Places, weight: Places, bias: Places | None, kind: str = "dense", mask: Any = True
    ) -> Places:
        """Returns W x + bias along the last axis. W is (rows, columns), and 0 outside `mask`."""
        if weight.ndim != 2 or weight.shape[1] != x.shape[-1]:
            raise Unsupported("its weights are not a matrix for its inputs")
        reads = self._signals(x).reshape(-1, x.shape[-1])
        # Columns in the order of their places are the quickest to gather.
        order = np.argsort(reads[np.count_nonzero(reads, 1).argmax()], stable=True)
        made = self._add(blocks.Linear, reads[:, order], (*x.shape[:-1], len(weight)), kind=kind)
        biases = [] if bias is None else [np.broadcast_to(bias.ravel(), len(weight))]
        mask = np.broadcast_to(mask, weight.shape)[:, order]
        self._matrix(self.blocks[-1].name, weight[:, order], biases, mask)
        return made

    def history(self, x: Places, frames: int) -> Places:
        """Returns a vector as it was in each of the last `frames` steps, from the oldest."""
        return self._add(blocks.History, x[None], (frames, len(x)), frames=int(frames))

    def _with_history(self, padded: Places) -> Places:
        """Puts a stream's earlier frames in the place of the zeros before its one frame."""
        if not (self._over_time and padded.ndim == 3 and padded.shape[1] > 1):
            return padded
        if len(padded) > 1 or padded[0, :-1].any():
            return padded
        return self.history(padded[0, -1], padded.shape[1])[None]

    def convolve(self, x: Places, kernel: Places, bias: Places | None, windows: Windows) -> Places:
        """Returns a convolution by a kernel of (rows, *taps, a group's channels)."""
        earlier = windows.spans[0] - 1
        if self._over_time and earlier and list(windows.pads) == [(earlier, earlier)]:
            # It is causal if the model cuts off what the padding at the end adds.
            causal = self.convolve(x, kernel, bias, windows._replace(pads=[(earlier, 0)]))
            return np.pad(causal, [(0, 0), (0, earlier), (0, 0)])
        padded = self._with_history(self._signals(windows.padded(x)))
        reads, rows = windows.of(padded), len(kernel)
        groups, each = x.shape[-1] // kernel.shape[-1], kernel.shape[-1]
        kind = f"{'grouped ' * (groups > 1)}conv{x.ndim - 2}d"
        # A grouped kernel is a matrix that keeps equally many weights in each row.
        mask = np.arange(rows)[:, None] * groups // rows == np.arange(x.shape[-1]) // each
        mask = np.tile(mask, reads.shape[-2])
        weight = np.zeros(mask.shape, np.int64)
        weight[mask] = kernel.ravel()
        return self.dense(reads.reshape(*reads.shape[:-2], -1), weight, bias, kind, mask)

    def reduce(self, x: Places, axes: Sequence[int], factor: float | None) -> Places:
        """Returns the sum times `factor`, or with none the maximum, over axes that are kept."""
        axes = [axis % x.ndim for axis in axes]
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
        reads = np.moveaxis(x, axes, range(len(axes)))
        if reads.size == np.prod(shape) and factor in (None, 1):
            return x
        width = reads.shape[-1] if len(axes) < x.ndim else 1
        reads = reads.reshape(-1, np.prod(shape) // width, width)
        return self._add(blocks.Pooling, reads, shape, factor=factor)

    def pool(
        self, x: Places, windows: Windows, is_max: bool, counts_padding: bool = False
    ) -> Places:
        """Returns each window's maximum, or its mean."""
        reads, is_real = (windows.of(windows.padded(part)) for part in (x, np.ones(x.shape, bool)))
        if is_max:  # A value of the window stands in for its padding.
            real_one = np.take_along_axis(reads, is_real.argmax(-2, keepdims=True), -2)
            return self.reduce(np.where(is_real, reads, real_one), [-2], None)[..., 0, :]
        taps = reads.shape[-2]
        means = self.reduce(reads, [-2], 1 / taps)[..., 0, :]
        return means if counts_padding else self.scale(means, taps / is_real[..., :1].sum(-2), 0)

    def _in_order(self, *tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the distinct tuples of their values in order, and each element's number there."""
        together = np.stack(np.broadcast_arrays(*tensors))
        distinct, numbers = np.unique(
            together.reshape(len(tensors), -1), axis=1, return_inverse=True
        )
        return distinct[:, None], numbers.reshape(together.shape[1:])

    def activate(self, x: Places, function: str) -> Places:
        """Returns an activation that `nn.head` names. A softmax is along the last axis."""
        if function in ("softmax", "log_softmax"):
            reads = x.reshape(-1, x.shape[-1])
            return self._add(blocks.Softmax, reads, x.shape, gives_logs=function != "softmax")
        (reads,), numbers = self._in_order(x)
        return self._add(blocks.Activate, reads, [reads.size], function=function)[numbers]

    def scale(self, x: Places, scale: Any, offset: Any, home: Home | None = None) -> Places:
        """Returns x * scale + offset. `home` is the offset's."""
        scale, offset = np.broadcast_arrays(np.float64(scale), np.float64(offset))
        if (scale == 1).all() and not (offset.any() or home):
            return np.broadcast_arrays(x, scale)[0]
        (reads, channels), numbers = self._in_order(x, np.arange(scale.size).reshape(scale.shape))
        fields = {"channels": channels, "scale": scale.ravel(), "offset": offset.ravel()}
        made = self._add(blocks.Scaling, reads, [reads.size], **fields)
        if home:
            own = np.broadcast_to(home.places, scale.shape).ravel()
            self.offset_homes[self.blocks[-1].source] = home._replace(places=own)
        return made[numbers]

    def clip(self, x: Places, low: float, high: float) -> Places:
        """Returns x within bounds, which may be infinite."""
        if low == -np.inf:
            return (
                x
                if high == np.inf
                else self.scale(self.clip(self.scale(x, -1, 0), -high, np.inf), -1, 0)
            )
        function = RELU if high == np.inf else f"{RELU}:{high - low:.9g}"
        return self.scale(self.activate(self.scale(x, 1, -low), function), 1, low)

    def leaky(self, x: Places, slopes: np.ndarray) -> Places:
        """Returns x where it is positive, and elsewhere x times its slope."""
        rest = self.scale(self.activate(x, RELU), 1 - slopes, 0)
        return self.combine(ADD, self.scale(x, slopes, 0), rest)

    def combine(self, operation: str, a: Places, b: Places) -> Places:
        """Returns the sum, difference, product or maximum of two tensors."""
        is_turned = (a < 0).all()
        x, constant = (b, a) if is_turned else (a, b)
        if not (constant < 0).all() or operation == MAXIMUM:
            reads, numbers = self._in_order(a, b)
            return self._add(blocks.Combine, reads, [reads[0].size], operation=operation)[numbers]
        values = self.constants.values(constant)
        if operation == MULTIPLY:
            return self.scale(x, values, 0)
        signs = (1, 1) if operation != SUBTRACT else (-1, 1) if is_turned else (1, -1)
        return self.scale(x, signs[0], signs[1] * values, Home(constant, signs[1]))

    def recur(
        self,
        x: Places,
        cell: Cell,
        arrays: Sequence[Places],
        orders: gates.Orders,
        start: Sequence[Places | None],
        mask: Places | None = None,
    ) -> Places:
        """Returns h and any c as (parts, steps, units), in the order in which they are made.

        Args:
          x: as (steps, inputs), from the first to the last.
          arrays: W_x, W_h and any of their biases, with a row for each gate of each unit.
          start: the first h and c, where they are not zero.
          mask: for each step of x, 1 if it is taken, and 0 if it is skipped.
        """
        kind, way = cell.definition, 1 if cell.direction == FORWARD else -1
        w_x, w_h, *biases = (gates.reordered(part, orders.of(cell), kind.gates) for part in arrays)
        units, given = w_h.shape[1], [*start, None, None][: 1 + kind.has_c]
        first = np.array(
            [np.zeros(units, np.int64) if one is None else one.ravel() for one in given]
        )
        is_carried = places.sources(first) == CARRIED
        fields: dict[str, Any] = {"stored": np.zeros(first.shape), "start": None}
        if is_carried.all() or (first <= 0).all():
            fields["stored"] = self.constants.values(np.where(is_carried, 0, first))
        elif self._over_time:
            raise Unsupported("its first state is computed")
        else:
            fields["start"] = self._signals(first)
        if mask is not None:
            fields["mask"] = self._signals(mask.reshape(-1, 1)[::way])
        carries_on = self._over_time or bool(is_carried.all())
        made = self._add(
            blocks.Recurrent, x[::way], (len(x), units), cell=cell, carries_on=carries_on, **fields
        )
        of_x, *of_sweeps = self.blocks[-1].matrices
        apart = cell.kind == "gru"  # Its reset gate scales the second bias, so they are not summed.
        self._matrix(of_x, w_x, biases[:1] if apart else biases)
        for name, rows in zip(
            of_sweeps, np.split(w_h, [2 * units] * (len(of_sweeps) - 1)), strict=True
        ):
            self._matrix(name, rows, biases[1:] if apart else [])
        return np.stack([made + places.of(part, 1) for part in range(len(first))])
