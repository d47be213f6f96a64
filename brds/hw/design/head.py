"""A head as data: the stages after h, their formats and their memories."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int32

from brds.hw.arithmetic.activations import Table
from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.memory import ceil_div
from brds.nn.head import EACH, LAST, MEAN, SKIP, FloatHead, Linear, folded
from brds.support.errors import BrdsError

FOLDER = "head"
LINEAR, RELU, TABLE = "linear", "relu", "table"
# The RTL and the C model number the members of each in this order.
STAGE_KINDS, GIVES = (LINEAR, RELU, TABLE, SKIP), (EACH, LAST, MEAN)
FOR_THE_HOST = "softmax", "log_softmax"
MOST_STAGES, MOST_WEIGHTS, MOST_MEAN_STEPS = 10, 2**22, 2**24 - 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StageShape:
    """The kind and the sizes of one stage of a head."""

    kind: str
    inputs: int
    outputs: int
    lanes: int = 1
    function: str | None = None  # These two are a table's.
    segments: int = 0

    @property
    def groups(self) -> int:
        """The number of turns in which its lanes compute all the outputs."""
        return ceil_div(self.outputs, self.lanes)

    @property
    def weights(self) -> int:
        """The number of its weights, which is 0 unless it is a Linear layer."""
        return self.inputs * self.outputs * (self.kind == LINEAR)

    @property
    def stored_words(self) -> int:
        """The words in its memory: a table's, or the weights and biases of all its lanes."""
        rows = self.groups * self.lanes * (self.kind == LINEAR)
        return rows * (self.inputs + 1) + 2 * self.segments


class HeadShape(NamedTuple):
    """The sizes of a head's stages, and which steps it gives outputs for."""

    stages: tuple[StageShape, ...]
    gives: str

    def with_segments(self, segments: int) -> "HeadShape":
        """Returns a copy whose tables have so many segments."""
        stages = (
            dataclasses.replace(s, segments=segments) if s.segments else s for s in self.stages
        )
        return self._replace(stages=tuple(stages))

    def fault(self, inputs: int, streams: bool) -> str | None:
        """Returns why the head cannot follow a stack with so many inputs, or None."""
        skips = [stage for stage in self.stages if stage.kind == SKIP]
        if not any(stage.weights for stage in self.stages):
            return "it has no Linear layer"
        if len(self.stages) > MOST_STAGES:
            return (
                f"it has {len(self.stages)} layers and activations, and the limit is {MOST_STAGES}"
            )
        if (weights := sum(stage.weights for stage in self.stages)) > MOST_WEIGHTS:
            return f"it is too large, with {weights:,} weights where the limit is {MOST_WEIGHTS:,}"
        if skips and not streams:
            return "a skip connection needs layers that run forwards"
        if skips and (skips[1:] or skips[0].inputs > inputs or self.gives == LAST):
            return "its skip connection does not suit it"
        return None


class Stage(NamedTuple):
    """One stage of a head, with its formats and its words."""

    shape: StageShape
    frac: int  # Of its results.
    frac_w: int | None = None
    rows: Int32[np.ndarray, "outputs inputs+1"] | None = None  # A row ends with its bias.
    table: Table | None = None

    def memory(self) -> Int32[np.ndarray, "depth lanes"] | None:
        """Returns the contents of its memory, or None if it has none."""
        if self.table:
            return self.table.words
        if self.rows is None:
            return None
        groups, lanes = self.shape.groups, self.shape.lanes
        padded = np.pad(self.rows, [(0, groups * lanes - len(self.rows)), (0, 0)])
        return padded.reshape(groups, lanes, -1).swapaxes(1, 2).reshape(-1, lanes)

    def shifts(self, frac_in: int, frac_x: int) -> tuple[int, int]:
        """Returns the bits that it drops from its products or values, and a second shift.

        The second is a table's log2 of a segment's width, or the bits that a skip drops from x.
        """
        if self.table:
            return frac_in, self.table.shift
        second = frac_x - self.frac if self.shape.kind == SKIP else 0
        return frac_in + (self.frac_w or 0) - self.frac, second


def rows_of(memory: Int32[np.ndarray, "depth lanes"], shape: StageShape) -> np.ndarray:
    """Returns a Linear layer's rows from its memory: the inverse of `Stage.memory`."""
    by_group = memory.reshape(shape.groups, shape.inputs + 1, shape.lanes)
    return by_group.swapaxes(1, 2).reshape(-1, shape.inputs + 1)[: shape.outputs]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Head:
    """The layers after h, in an accelerator's own arithmetic.

    Attributes:
      gives: "each" step's outputs, or for a sequence those of its "last" state or their "mean".
      left_to_host: the softmax that follows in the model, if one does.
    """

    stages: tuple[Stage, ...]
    gives: str = dataclasses.field(metadata={"static": True})
    left_to_host: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def shape(self) -> HeadShape:
        """The sizes of its stages."""
        return HeadShape(tuple(stage.shape for stage in self.stages), self.gives)

    def to_floats(self, y: Int32[Any, "..."]) -> Any:
        """Returns the numbers that its output words mean."""
        return to_floats(y, self.stages[-1].frac)

    def shifts(self, frac_h: int, frac_x: int) -> list[tuple[int, int]]:
        """Returns each stage's shifts, given the fraction bits of the layers' h and x."""
        given = (frac_h, *(stage.frac for stage in self.stages))
        return [stage.shifts(frac, frac_x) for stage, frac in zip(self.stages, given, strict=False)]

    def memories(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yields the number and the memory of each stage that has one."""
        contents = enumerate(stage.memory() for stage in self.stages)
        return ((number, words) for number, words in contents if words is not None)


def on_the_chip(head: FloatHead, width: int) -> tuple[FloatHead, tuple[str, ...]]:
    """Returns the part of a head that the chip runs, and any last softmax, for the host.

    Scalings are folded into Linear layers. `width` is that of h.
    """
    head = head._replace(steps=folded(head.steps, width))
    last = head.steps[-1] if head.steps else None
    if isinstance(last, str) and last in FOR_THE_HOST:
        return head._replace(steps=head.steps[:-1]), (last,)
    return head, ()


def unbuildable(cause: str) -> BrdsError:
    """Returns the error for a head that cannot go on the chip."""
    return BrdsError(
        f"the head cannot go on the chip: {cause}; leave out --config.hw.head to keep it off"
    )


def unsized_shape(head: FloatHead, width: int, segments: int) -> HeadShape:
    """Returns a float head's shape on the chip, with one lane in each stage.

    `width` is that of h. Only the shapes of the weights are read.
    """
    zeros: Any = [
        jax.tree.map(lambda part: np.zeros(part.shape, "f4"), s) if isinstance(s, Linear) else s
        for s in head.steps
    ]
    stages = []
    for step in on_the_chip(FloatHead(zeros), width)[0].steps:
        if isinstance(step, Linear):
            stages.append(StageShape(LINEAR, width, width := step.weight.shape[0]))
        elif step in FOR_THE_HOST:
            raise unbuildable(f"it has {step} before its end")
        elif step in (RELU, SKIP):
            stages.append(StageShape(str(step), width, width))
        elif isinstance(step, str):
            stages.append(StageShape(TABLE, width, width, function=step, segments=segments))
    return HeadShape(tuple(stages), head.gives)
