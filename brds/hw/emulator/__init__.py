"""What the hardware computes, bit for bit."""

from brds.hw.emulator.stack import (
    Result,
    as_words,
    first_layer_state,
    run,
    run_layer,
    run_words,
    zero_layer_state,
    zero_state,
)

__all__ = [
    "Result",
    "as_words",
    "first_layer_state",
    "run",
    "run_layer",
    "run_words",
    "zero_layer_state",
    "zero_state",
]
