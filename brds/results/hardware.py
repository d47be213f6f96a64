"""What a pruned model does in fixed point."""

from typing import Any

from brds.results.cost import AdvisedCost
from brds.results.records import Score, record


def widths_in_words(least: int, most: int, activations: int | None) -> str:
    """Returns the widths of a design's weights, and of its activations if they have their own."""
    if activations is None:
        return f"{most} bits"
    return (
        f"{least}- to " * (least < most) + f"{most}-bit weights with {activations}-bit activations"
    )


@record
class Finetuned:
    steps: int
    before: Score
    after: Score
    kept: bool


@record
class FixedPoint:
    bits: int  # Of every word, or on the exact datapath of the widest weights.
    valid: Score
    test: Score
    loss: Score
    finetuned: Finetuned | None
    missed: str | None = None  # Why this design does not hold the tolerance.
    rejected_on_test: int = 0  # Smaller designs that held it on all but the test data.
    activation_bits: int | None = None  # These two are the exact datapath's.
    cell_bits: int | None = None
    least_bits: int | None = None  # Of the narrowest weights, where the matrices differ.

    @property
    def widths(self) -> str:
        """Its widths, in words."""
        return widths_in_words(self.least_bits or self.bits, self.bits, self.activation_bits)


@record
class StoredSize:
    """The bytes of a model's parameters."""

    bytes: int  # All that the chip stores: weights, addresses, scales, biases and tables.
    address_bytes: int  # Among those.
    float_bytes: int  # The same layers, dense in float32.
    host_bytes: int | None  # The weights that stay on the host, or None if they are not known.


@record
class CompactCopy:
    """An ONNX model that stores the design's weights as narrow integers."""

    file: str  # In the workdir.
    bytes: int
    original_bytes: int
    error: Score  # Relative, of whatever is judged, on test data.
    in_onnxruntime: bool  # Otherwise brds ran its weights, since the inputs are only the LSTM's.


@record
class WidthScore:
    bits: int
    valid: Score


@record
class Signal:
    """The last four are set where floating point has the same signal."""

    name: str
    format: str
    min: float
    max: float
    overflows: int
    words: int
    float_min: float | None = None
    float_max: float | None = None
    rms_error: float | None = None
    max_error: float | None = None


@record
class TableError:
    name: str
    segments: int
    reach: float
    max_error: float
    at: float
    function: str | None = None


@record
class Diagnosis:
    signals: tuple[Signal, ...]
    activations: tuple[TableError, ...]


@record
class LayerDesign:
    """As in the bundle's manifest."""

    name: str
    input_size: int
    hidden_size: int
    keep_x: int
    keep_h: int
    lanes_x: int
    lanes_h: int
    engines: int
    passes: int
    gap_bits_x: int  # 0 where a side has no gaps.
    gap_bits_h: int
    frac: dict[str, int]
    tables: dict[str, dict[str, int]]
    cycles_per_step: int
    cell: dict[str, Any] | None = None
    projection_size: int | None = None
    max_steps: int | None = None
    has_start: bool = False
    weight_bits_x: int | None = None  # These are the exact datapath's.
    weight_bits_h: int | None = None
    addresses_x: str | None = None
    addresses_h: str | None = None
    sum_bits_x: int | None = None
    sum_bits_h: int | None = None


@record
class LayerReport(Diagnosis, LayerDesign):
    """A layer's design, and how it did."""


@record
class HardwareFacts:
    settings: dict[str, Any]  # config.hw.
    design: str
    widths: tuple[WidthScore, ...]
    layers: tuple[LayerReport, ...]
    cost: AdvisedCost


@record
class HardwareResults:
    fixed_point: FixedPoint
    size: StoredSize
    hardware: HardwareFacts
    compact: CompactCopy | None = None
