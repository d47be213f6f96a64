"""Accelerators with random weights, for whatever does not depend on training."""

from typing import Any, NamedTuple

import numpy as np


class Shape(NamedTuple):
    input_size: int
    hidden_size: int
    keep_x: int
    keep_h: int
    batch: int
    steps: int

    @property
    def products(self) -> int:
        return self.steps * self.batch * 4 * self.hidden_size * (self.keep_x + self.keep_h)


def random_layer(
    shape: Shape, multipliers: int = 84, engines: int = 4
) -> tuple[Any, Any, Any, np.ndarray]:
    """A random 16-bit layer as an accelerator, as its plan and as floats, and input words."""
    from brds.hw.arithmetic import activations
    from brds.hw.arithmetic.fixed_point import Arithmetic
    from brds.hw.design import accelerator, memories
    from brds.nn.weights import LayerWeights

    rng, arithmetic, rows = np.random.default_rng(0), Arithmetic.of(16), 4 * shape.hidden_size
    matrices: list[Any] = []
    columns = []
    for width, keep in zip(shape[:2], shape[2:4], strict=True):
        mask = rng.random((rows, width)).argsort(1) < keep
        matrices.append(np.where(mask, rng.normal(0, keep**-0.5, mask.shape), 0))
        columns.append(memories.stored_columns(mask))
    matrices.append(np.zeros(rows))
    weights = LayerWeights(*matrices)
    tables = {
        name: activations.fit_table(arithmetic, name, rng.normal(size=999), 32, 10, 11, 14)
        for name in activations.FUNCTIONS
    }
    geometry = memories.Geometry(
        *shape[:4], *memories.choose_lanes(*shape[2:4], multipliers), engines
    )
    frac = accelerator.Formats(x=12, h=14, wx=14, wh=14, z=11, gate=14, c=11)
    plan = accelerator.Plan(geometry, frac, tables, columns[0], columns[1], np.zeros(rows))
    built = accelerator.build(arithmetic, (plan,), (weights,))
    x = built.to_words(rng.normal(0, 0.5, (shape.steps, shape.batch, shape.input_size)))
    return built, plan, weights, x
