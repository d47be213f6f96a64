"""Moving values that are arrays of (positions, width, time, batch), whether floats or words."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from brds.nn.network.ops import NOTHING
from brds.support.xla import namespace

State = dict[str, Sequence[Any]]  # What each block that has a state carries, by its name.


def from_frames(x: Any) -> Any:
    """Returns frames of (time, batch, width) as one position."""
    return x.transpose(2, 0, 1)[None]


def to_frames(value: Any) -> Any:
    """Returns a value's positions side by side, as (time, batch, width)."""
    return value.reshape(-1, *value.shape[2:]).transpose(1, 2, 0)


def take(parts: Sequence[Any], numbers: np.ndarray) -> Any:
    """Does what `Ops.take` does."""
    xp, steps = namespace(*parts), np.broadcast_shapes(*(part.shape[2:] for part in parts))
    rows = [xp.broadcast_to(p, p.shape[:2] + steps).reshape(-1, *steps) for p in parts]
    rows += [xp.zeros((1, *steps), rows[0].dtype)] * (NOTHING in numbers)
    joined, first = xp.concatenate(rows) if rows[1:] else rows[0], numbers.flat[0]
    if first != NOTHING and (np.diff(numbers.ravel()) == 1).all():
        return joined[first : first + numbers.size].reshape(*numbers.shape, *steps)
    return joined[numbers]


def in_a_loop(step: Callable[[Any, Any], tuple[Any, Any]], carried: Any, xs: Any) -> Any:
    """Does in NumPy what `lax.scan` does."""
    outputs = []
    for x in xs:
        carried, output = step(carried, x)
        outputs.append(output)
    return carried, [np.stack(part) for part in zip(*outputs, strict=True)]


def scan(
    step: Callable[[Sequence[Any], Any], Sequence[Any]],
    start: Sequence[Any],
    x: Any,
    across_time: bool,
    loop: Callable[..., Any] = in_a_loop,
) -> tuple[Sequence[Any], Sequence[Any]]:
    """Steps through the positions of x, and through its time too if `across_time`.

    Returns:
      What is carried at the end, and after each position.
    """
    xp, (count, width, time, batch) = namespace(x), x.shape
    steps = x.transpose(2, 0, 1, 3).reshape(-1, 1, width, 1, batch) if across_time else x[:, None]
    first = [xp.broadcast_to(part, part.shape[:2] + steps.shape[3:]) for part in start]
    last, each = loop(lambda carried, one: (list(step(carried, one)),) * 2, first, steps)
    if across_time:
        return last, [part.reshape(time, count, -1, batch).transpose(1, 2, 0, 3) for part in each]
    return last, [part[:, 0] for part in each]
