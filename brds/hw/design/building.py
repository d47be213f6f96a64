"""From float weights and calibration's plan to the contents of the memories."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int32

from brds.hw.arithmetic.activations import Table
from brds.hw.arithmetic.datapath import WEIGHT_FORMATS, Datapath
from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.design import memories
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.block import Side
from brds.hw.design.geometry import Geometry
from brds.hw.design.layer import Formats, Layer
from brds.nn.weights import Layers, LayerState, LayerWeights, matrices, with_matrices
from brds.support.xla import namespace


class Plan(NamedTuple):
    """All that calibration settles about a layer. With float weights it gives a `Layer`."""

    geometry: Geometry
    frac: Formats
    tables: dict[str, Table]
    columns: Sequence[Int32[np.ndarray, "rows keep"]]  # For each matrix.
    bias_offset: Float[np.ndarray, "sums"]  # A projection's follow the others.
    least: tuple[Side, Side]
    scales: Sequence[Int32[np.ndarray, "rows"]] = ()  # For each matrix, on the exact datapath.


def row_steps(plan: Plan, number: int) -> Float[np.ndarray, "rows 1"]:
    """Returns what one unit of each row's integers stands for, on the exact datapath."""
    frac = getattr(plan.frac, WEIGHT_FORMATS[number])
    return np.asarray(to_floats(plan.scales[number], frac), np.float32)[:, None]


def weight_words(datapath: Datapath, plan: Plan, number: int, matrix: Any) -> Any:
    """Quantises some columns of the matrix that has this place in `weights.matrices`."""
    if not datapath.is_exact:
        return datapath.cell.to_words(matrix, getattr(plan.frac, WEIGHT_FORMATS[number]))
    xp, half = namespace(matrix), 1 << (plan.least[number > 0].weight_bits - 1)
    steps = row_steps(plan, number)
    return xp.clip(xp.round(matrix.astype(np.float32) / steps), -half, half - 1).astype(np.int32)


def stored_weights(datapath: Datapath, plan: Plan, weights: LayerWeights) -> LayerWeights:
    """Returns a layer with the values that its stored weights stand for. It can be traced."""
    values = []
    for number, matrix in enumerate(matrices(weights)):
        words = weight_words(datapath, plan, number, matrix)
        words = words * plan.scales[number][:, None] if datapath.is_exact else words
        values.append(to_floats(words, getattr(plan.frac, WEIGHT_FORMATS[number])))
    return with_matrices(weights, values)


def build_layer(datapath: Datapath, plan: Plan, weights: LayerWeights) -> Layer:
    """Quantises a layer's weights by its plan, and packs them into the engines' memories.

    It can be traced, so fine-tuning calls it on every step.
    """
    geometry, frac, xp, cell = plan.geometry, plan.frac, namespace(weights.bias), datapath.cell
    stored = [
        weight_words(datapath, plan, n, namespace(matrix).take_along_axis(matrix, columns, 1))
        for n, (matrix, columns) in enumerate(zip(matrices(weights), plan.columns, strict=True))
    ]
    offset, of_projection = np.split(plan.bias_offset, [len(weights.bias)])
    biases = xp.concatenate(
        [
            cell.to_words(weights.bias + offset, frac.z),
            cell.to_words(of_projection, getattr(frac, geometry.graph.widened("h"))),
        ]
    )
    start = None
    if first := weights.start:
        start = LayerState(
            datapath.activations.to_words(first.h, frac.h), cell.to_words(first.c, frac.c)
        )
    return Layer(
        geometry,
        frac,
        wx=memories.pack(geometry, "x", stored),
        wh=memories.pack(geometry, "h", stored),
        adx=memories.pack_addresses(geometry, "x", plan.columns),
        adh=memories.pack_addresses(geometry, "h", plan.columns),
        b=memories.pack_biases_and_scales(geometry, biases, plan.scales)
        if datapath.is_exact
        else memories.pack_biases(geometry, biases),
        tables=plan.tables,
        least=plan.least,
        start=start,
    )


def build(datapath: Datapath, plans: tuple[Plan, ...], layers: Layers) -> Accelerator:
    """Returns the accelerator for float layers, given calibration's plan for each."""
    return Accelerator(
        datapath, tuple(build_layer(datapath, *pair) for pair in zip(plans, layers, strict=True))
    )
