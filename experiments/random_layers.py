"""Accelerators with random weights, for whatever does not depend on training."""

from collections.abc import Sequence
from pathlib import Path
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


def _planned(
    geometry: Any, arithmetic: Any, segments: int, frac_x: int, rng: np.random.Generator
) -> tuple[Any, Any]:
    """A plan with the formats that trained models tend to get, and its weights."""
    from brds.hw.arithmetic import activations
    from brds.hw.design import accelerator, memories
    from brds.nn.weights import LayerWeights

    rows, fine, coarse = 4 * geometry.hidden_size, arithmetic.bits - 2, arithmetic.bits - 5
    matrices: list[Any] = []
    columns = []
    for side in "xh":
        keep = geometry.keep(side)
        mask = rng.random((rows, geometry.width(side))).argsort(1) < keep
        matrices.append(np.where(mask, rng.normal(0, keep**-0.5, mask.shape), 0))
        columns.append(memories.stored_columns(mask))
    matrices.append(np.zeros(rows))
    shift = max(0, arithmetic.bits - segments.bit_length())
    tables = {
        name: activations.fit_table(
            arithmetic, function, rng.normal(size=999), segments, shift, coarse, fine
        )
        for name, function in geometry.cell.tables.items()
    }
    frac = accelerator.Formats(x=frac_x, h=fine, wx=fine, wh=fine, z=coarse, gate=fine, c=coarse)
    plan = accelerator.Plan(geometry, frac, tables, columns, np.zeros(rows))
    return plan, LayerWeights(*matrices)


def random_layer(
    shape: Shape,
    multipliers: int = 84,
    engines: int = 4,
    segments: int = 32,
    rounding: str = "floor",
    clamped: bool = False,
) -> tuple[Any, Any, Any, np.ndarray]:
    """A random 16-bit layer as an accelerator, as its plan and as floats, and input words.

    With `clamped` z has less range, so that no product can do without its clamp.
    """
    from brds.hw.arithmetic.fixed_point import Arithmetic
    from brds.hw.design import accelerator
    from brds.hw.design.geometry import Geometry, choose_lanes

    rng, arithmetic = np.random.default_rng(0), Arithmetic.of(16, rounding)
    lanes = choose_lanes(*shape[2:4], multipliers)
    geometry = Geometry(*shape[:4], *lanes, engines)
    plan, weights = _planned(geometry, arithmetic, segments, 12, rng)
    if clamped:
        plan = plan._replace(frac=plan.frac._replace(z=14))
    built = accelerator.build(arithmetic, (plan,), (weights,))
    x = built.to_words(rng.normal(0, 0.5, (shape.steps, shape.batch, shape.input_size)))
    return built, plan, weights, x


def save_random_stack(
    folder: Path,
    layers: Sequence[Sequence[Any]],
    *arithmetic: Any,
    segments: int = 32,
    seed: int = 0,
    any_gap: bool = False,
) -> Any:
    """Writes a bundle, and returns its accelerator.

    Args:
      layers: for each, X, H, X_SP, H_SP, R_x, R_h and Q.
      arithmetic: the bits, and then the rounding and the overflow if they are not the usual.
    """
    from brds.hw import bundle
    from brds.hw.arithmetic.fixed_point import Arithmetic
    from brds.hw.design import accelerator
    from brds.hw.design.geometry import Geometry

    rng, words, plans, weights = np.random.default_rng(seed), Arithmetic.of(*arithmetic), [], []
    for index, sizes in enumerate(layers):
        geometry, frac_x = Geometry(*sizes), words.bits - (2 if index else 4)
        plan, floats = _planned(geometry, words, segments, frac_x, rng)
        plans.append(plan._replace(least_gap_bits=geometry.widest_gap_bits) if any_gap else plan)
        weights.append(floats._replace(bias=rng.normal(0, 0.3, len(floats.bias))))
    built = accelerator.build(words, tuple(plans), tuple(weights))
    bundle.save(built, built.to_words(rng.normal(0, 0.5, (8, layers[0][0]))), folder)
    return built
