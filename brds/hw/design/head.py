"""The layers after h as a network of blocks, which a programmed engine runs behind the stack."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int32

from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.network.building import Design
from brds.hw.network.engine import Engine
from brds.nn.head import EACH, LAST, MEAN, SKIP
from brds.nn.network import blocks, places
from brds.nn.network.blocks.base import MOST_OUTPUTS
from brds.nn.network.blocks.pointwise import ADD, RELU
from brds.nn.network.graph import Graph
from brds.support.errors import BrdsError

FOLDER = "head"
GIVES = EACH, LAST, MEAN  # The RTL and the C model number them in this order.
FOR_THE_HOST = "softmax", "log_softmax"
MEAN_COUNT_BITS = 24

# The number of a Linear layer's outputs, the name of an activation, or `SKIP`.
Step = int | str


class HeadShape(NamedTuple):
    """All of a head that its cycles and its resources follow from."""

    engine: Engine
    gives: str
    skipped: int  # The words of x that follow h into the engine, for a skip connection.

    @property
    def weights(self) -> int:
        """The number of weights in its Linear layers."""
        return sum(own.rows * own.keep for own in self.engine.layouts.values())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Head:
    """The layers after h, in words.

    Attributes:
      gives: "each" step's outputs, or for a sequence those of its "last" state or their "mean".
      skipped: the words of x that follow h into the network, for a skip connection.
      left_to_host: the softmax that follows in the model, if one does.
    """

    design: Design
    gives: str
    skipped: int
    left_to_host: tuple[str, ...] = ()

    @property
    def shape(self) -> HeadShape:
        """Its engine, without the contents of the memories."""
        return HeadShape(self.design.chain.engines[0], self.gives, self.skipped)

    def to_floats(self, y: Int32[Any, "..."]) -> Any:
        """Returns the numbers that its output words mean."""
        return to_floats(y, self.design.output_frac)


def signal_of(number: int) -> str:
    """Returns the name of the block, the signal and any matrix that a head's step becomes."""
    return f"step{number}"


def skipped_words(steps: Sequence[Step], width: int) -> int:
    """Returns how many words of x a head adds to its values. `width` is that of h."""
    before = steps[: steps.index(SKIP)] if SKIP in steps else [0]
    return [width, *(step for step in before if isinstance(step, int))][-1]


def graph_of(steps: Sequence[Step], width: int, x_scale: float) -> Graph:
    """Returns a head's blocks. Their inputs are `width` values of h, and then any of x.

    Args:
      x_scale: what those of x must be multiplied by, since they are read in the format of h.
    """
    inputs = places.of(places.INPUT, 1, width + skipped_words(steps, width))
    made, values = list[blocks.Block](), inputs[:, :width]

    def add(block: Any, name: str, reads: np.ndarray, outputs: int, **fields: Any) -> np.ndarray:
        source = places.INPUT + 1 + MOST_OUTPUTS * len(made)
        made.append(block(name=name, source=source, reads=reads, **fields))
        return places.of(source, 1, outputs)

    for number, step in enumerate(steps):
        name, size = signal_of(number), values.size
        if isinstance(step, int):
            rectified = list(steps[number + 1 : number + 2]) == [RELU]
            values = add(blocks.Linear, name, values, step, kind="dense", rectified=rectified)
        elif step == SKIP:
            scaling = {"scale": np.array([x_scale]), "offset": np.zeros(1)}
            channels = np.zeros(values.shape, int)
            x = add(
                blocks.Scaling, f"{name}.x", inputs[:, width:], size, channels=channels, **scaling
            )
            values = add(blocks.Combine, name, np.stack([x, values]), size, operation=ADD)
        elif not (step == RELU and number and isinstance(steps[number - 1], int)):
            values = add(blocks.Activate, name, values, size, function=step)
    return Graph(inputs.size, tuple(made), values[0])


def unbuildable(cause: str) -> BrdsError:
    """Returns the error for a head that cannot go on the chip."""
    return BrdsError(
        f"the head cannot go on the chip: {cause}; leave out --config.hw.head to keep it off"
    )
