"""Accelerators with random weights, for whatever does not depend on training.

brds is imported late, so that a benchmark's peers do not carry it.
"""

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


class Words(NamedTuple):
    """A datapath: the paper's, unless `narrow` has the bits of weights and of activations."""

    bits: int = 16
    rounding: str = "floor"
    overflow: str = "saturate"
    narrow: tuple[int, int] | None = None
    addresses: str | None = None

    def design(self, sizes: Sequence[Any], segments: int) -> Any:
        """A layer that holds any weights. `sizes` are X, H, X_SP, H_SP, R_x, R_h and Q."""
        from brds.hw.arithmetic.datapath import Datapath
        from brds.hw.design.block import BlockDesign
        from brds.hw.design.geometry import Geometry

        if self.narrow is None:
            return BlockDesign.worst_case(Datapath.paper(*self[:3]), Geometry(*sizes), segments)
        geometry = Geometry(*sizes, is_exact=True)  # type: ignore[misc]
        datapath = Datapath.exact(self.narrow[1], *self[:3])
        design = BlockDesign.worst_case(datapath, geometry, segments, (self.narrow[0],) * 2)
        return design.with_addresses(self.addresses)


def _planned(design: Any, frac_x: int, any_gap: bool, rng: np.random.Generator) -> tuple[Any, Any]:
    """A plan with the formats that trained models tend to get, and its weights."""
    from brds.hw.arithmetic import activations
    from brds.hw.design import block, building, memories
    from brds.hw.design.layer import Formats
    from brds.nn.weights import LayerMask, LayerWeights

    geometry, (weight_bits, narrow, bits) = design.geometry, design.widths
    rows, fine, coarse = 4 * geometry.hidden_size, bits - 2, bits - 5
    matrices: list[Any] = []
    masks: list[Any] = []
    for side in "xh":
        keep = geometry.keep(side)
        masks.append(rng.random((rows, geometry.width(side))).argsort(1) < keep)
        matrices.append(np.where(masks[-1], rng.normal(0, keep**-0.5, masks[-1].shape), 0))
    shift = max(0, bits - design.segments.bit_length())
    tables = {
        name: activations.fit_table(
            design.datapath.cell,
            function,
            rng.normal(size=999),
            design.segments,
            shift,
            coarse,
            fine,
        )
        for name, function in geometry.cell.tables.items()
    }
    frac, scales = Formats(x=frac_x, h=fine, wx=fine, wh=fine, z=coarse, gate=fine, c=coarse), []
    if geometry.is_exact:
        of_weights = weight_bits + 8  # Leaves a scale room for weights up to 4.
        frac = frac._replace(h=narrow - 2, wide_h=fine, wx=of_weights, wh=of_weights)
        scales = [np.ceil(np.abs(matrix).max(1) * 2**9).astype(np.int32) for matrix in matrices]
    sides = (design if any_gap else block.fitted_to(design, LayerMask(*masks))).sides
    columns = list(map(memories.stored_columns, masks))
    plan = building.Plan(geometry, frac, tables, columns, np.zeros(rows), sides, scales)
    bias: Any = np.zeros(rows)
    return plan, LayerWeights(matrices[0], matrices[1], bias)


def random_layer(
    shape: Shape,
    multipliers: int = 84,
    engines: int = 4,
    segments: int = 32,
    rounding: str = "floor",
    clamped: bool = False,
    narrow: tuple[int, int] | None = None,
    addresses: str | None = None,
) -> tuple[Any, Any, Any, np.ndarray]:
    """A random layer with a 16-bit cell as an accelerator, a plan and floats, and input words.

    With `clamped` z has less range, so that no product can do without its clamp.
    """
    from brds.hw.design.building import build
    from brds.hw.design.geometry import choose_lanes

    rng, sizes = np.random.default_rng(0), (*shape[:4], *choose_lanes(*shape[2:4], multipliers))
    design = Words(16, rounding, narrow=narrow, addresses=addresses).design(
        (*sizes, engines), segments
    )
    plan, weights = _planned(design, design.widths.activations - 4, False, rng)
    if clamped:
        plan = plan._replace(frac=plan.frac._replace(z=14))
    built = build(design.datapath, (plan,), (weights,))
    x = built.to_words(rng.normal(0, 0.5, (shape.steps, shape.batch, shape.input_size)))
    return built, plan, weights, x


def save_random_stack(
    folder: Path,
    layers: Sequence[Sequence[Any]],
    *words: Any,
    segments: int = 32,
    seed: int = 0,
    any_gap: bool = False,
) -> Any:
    """Writes a bundle, and returns its accelerator.

    Args:
      layers: for each, X, H, X_SP, H_SP, R_x, R_h and Q.
      words: the fields of `Words`.
    """
    from brds.hw import bundle
    from brds.hw.design.building import build

    rng, plans, weights = np.random.default_rng(seed), [], []
    for index, sizes in enumerate(layers):
        design = Words(*words).design(sizes, segments)
        plan, floats = _planned(
            design, design.widths.activations - (2 if index else 4), any_gap, rng
        )
        plans.append(plan)
        weights.append(floats._replace(bias=rng.normal(0, 0.3, len(floats.bias))))
    built = build(design.datapath, tuple(plans), tuple(weights))
    bundle.save(built, built.to_words(rng.normal(0, 0.5, (8, layers[0][0]))), folder)
    return built
