"""What a design takes of time and of an FPGA, by a model."""

from brds.hw.cost.advice import estimate_with_advice, fastest, smallest
from brds.hw.cost.estimates import decision, estimate

__all__ = ["decision", "estimate", "estimate_with_advice", "fastest", "smallest"]
