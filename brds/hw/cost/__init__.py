"""What a design takes of time and of an FPGA, by a model."""

from brds.hw.cost.estimates import (
    LayerShape,
    estimate,
    estimate_with_advice,
    fastest,
    with_parallelism,
)

__all__ = ["LayerShape", "estimate", "estimate_with_advice", "fastest", "with_parallelism"]
