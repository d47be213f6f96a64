"""The `hw` section of the config: the widths, the size and the target of the accelerator."""

from dataclasses import dataclass, field, replace
from typing import Any

from brds.configs.parsing import COUNT, POSITIVE, WHOLE, option
from brds.support.errors import BrdsError

USUAL_ACTIVATION_BITS = 12
# With wider activations, the slopes of a coarser table are what sets a model ringing.
FINE_SEGMENTS = 128
WEIGHT_WIDTHS = "weight_bits", "weight_bits_x", "weight_bits_h"
OF_THE_EXACT_DATAPATH = *WEIGHT_WIDTHS, "activation_bits", "cell_bits", "addresses"
BOTH_DATAPATHS = (
    "--bits is the one width of the paper's datapath; give it alone, or give only --weight_bits, "
    "--activation_bits and --config.hw.cell_bits"
)


def _pin(what: str) -> tuple[int | None, ...]:
    return option((), f"Fraction bits of {what}: one for all layers, or one each.", "[-100, 100]")


@dataclass(frozen=True)
class Pins:
    x: int | None = option(None, "Fraction bits of the first layer's input.", "[-100, 100]")
    h: tuple[int | None, ...] = _pin("h, and so of the next layer's input")
    wx: tuple[int | None, ...] = _pin("W_x")
    wh: tuple[int | None, ...] = _pin("W_h")
    z: tuple[int | None, ...] = _pin("products, sums and biases")
    gate: tuple[int | None, ...] = _pin("activations and table coefficients")
    c: tuple[int | None, ...] = _pin("the cell state")


@dataclass(frozen=True)
class Hardware:
    datapath: str | None = option(
        None,
        "The arithmetic; unset, exact for a tolerance or any of its widths, or else the paper's.",
        choices=("paper", "exact"),
    )
    bits: int = option(16, "Width of every word of the paper's datapath.", "[4, 32]")
    weight_bits: int | None = option(
        None, "Width of a weight on the exact datapath; unset, 8.", "[2, 16]"
    )
    weight_bits_x: tuple[int, ...] = option((), "Each layer's own width for W_x.", "[2, 16]")
    weight_bits_h: tuple[int, ...] = option((), "The same for W_h, and any W_p.", "[2, 16]")
    activation_bits: int | None = option(
        None, "Width of x and h on the exact datapath; unset, 12.", "[4, 20]"
    )
    cell_bits: int | None = option(
        None,
        "Width of all else there; unset, 16, or 10 more than activations that have over 12.",
        "[8, 32]",
    )
    addresses: str | None = option(
        None,
        "How a pruned matrix's columns are stored there; unset, in the fewer bits.",
        choices=("gaps", "mask"),
    )
    rounding: str = option("floor", "How products lose bits.", choices=("floor", "nearest"))
    overflow: str = option("saturate", "What overflow does.", choices=("saturate", "wrap"))
    lanes_x: int | None = option(None, "R_x; unset, it follows from multipliers.", "[1, 1024]")
    lanes_h: int | None = option(None, "R_h; unset, it follows from multipliers.", "[1, 1024]")
    multipliers: int = option(84, "Most lanes of one engine, where they are unset.", "[2, 2048]")
    engines: int = option(4, "Q, the engines of each layer.", "[1, 4096]")
    segments: int = option(32, "Pieces of each activation table; a power of two.", "[2, 4096]")
    bias_correction: bool = option(True, "Let the biases take up the mean loss of rounding.")
    calibration_size: int = option(8192, "Time steps of training data that set formats.", COUNT)
    frac: Pins = field(default_factory=Pins)
    finetune_steps: int = option(0, "Steps of training through the datapath.", WHOLE)
    finetune_learning_rate: float | None = option(
        None,
        "Fine-tuning's first rate; unset, 1/2 of the plain recipe's, or 1/40 if exact.",
        POSITIVE,
    )
    widths: tuple[int, ...] = option((8, 10, 12, 16), "Other word widths to score.", "[4, 32]")
    weight_widths: tuple[int, ...] = option(
        (4, 8), "Other widths of weights to score, on the exact datapath.", "[2, 16]"
    )
    device: str = option("xcku9p", "The FPGA that the cost is held against.")
    dsps: int | None = option(None, "Your own DSP budget, in place of the device's.", WHOLE)
    brams: float | None = option(
        None, "Your own budget of block RAMs, of the device's size.", WHOLE
    )
    mhz: float = option(200.0, "The clock; naming an ECP5 as the device makes it 90.", POSITIVE)
    watts: float | None = option(None, "Power from your vendor's tools, for GOPS/W.", POSITIVE)
    luts: int | None = option(None, "Your own budget of LUTs.", WHOLE)
    steps_per_second: float | None = option(
        None, "Build the smallest design that does so many; it sets lanes and engines.", POSITIVE
    )
    like: str | None = option(None, "A bundle whose circuit this model must be able to load into.")
    any_gap: bool = option(False, "Size gaps and sums for any weights, to suit a retrained model.")
    name: str = option("brds", "What the names of the RTL's modules start with.")
    max_steps: int | None = option(
        None,
        "The longest sequence that a backward layer's buffers hold; unset, the data's.",
        "[8, 1048576]",
    )
    head: bool = option(
        False, "Build the Linear layers after h too, so that the outputs are the model's."
    )
    bits_rule: str = option(
        "at_most",
        "Whether a tolerance chooses the open widths, with at most hw.bits, or chooses none.",
        choices=("at_most", "exactly"),
    )

    def __post_init__(self) -> None:
        given = [name for name in OF_THE_EXACT_DATAPATH if getattr(self, name)]
        if self.datapath == "paper" and given:
            raise BrdsError(f"{given[0]} is for the exact datapath; leave out it or datapath=paper")
        if self.is_exact and self.bits != Hardware.bits:
            raise BrdsError(BOTH_DATAPATHS)
        if self.is_exact and self.exact_widths[0] > self.exact_widths[1]:
            raise BrdsError(
                f"the cell has {self.cell_bits} bits, fewer than the activations; give "
                f"--config.hw.cell_bits={self.exact_widths[0]} or more"
            )

    @property
    def is_exact(self) -> bool:
        """Whether the datapath is the exact one."""
        given = any(getattr(self, name) for name in OF_THE_EXACT_DATAPATH)
        return given or self.datapath == "exact"

    @property
    def exact_widths(self) -> tuple[int, int]:
        """The bits of the activations and of the cell, on the exact datapath."""
        narrow = self.activation_bits or USUAL_ACTIVATION_BITS
        return narrow, self.cell_bits or (16 if narrow <= USUAL_ACTIVATION_BITS else narrow + 10)

    def matrix_bits(self, layers: int) -> tuple[tuple[int, int], ...]:
        """Returns the widths of W_x's and of W_h's weights, for each layer."""
        usual = (self.weight_bits or 8 if self.is_exact else self.bits,) * layers
        x, h = self.weight_bits_x or usual, self.weight_bits_h or usual
        if not len(x) == len(h) == layers:
            raise BrdsError(
                f"config.hw.weight_bits_x and weight_bits_h need {layers} values, one for each "
                "layer and direction"
            )
        return tuple(zip(x, h, strict=True))

    @property
    def width(self) -> int:
        """The bits of the widest weight, which on the paper's datapath are those of every word."""
        layers = len(self.weight_bits_x or self.weight_bits_h) or 1
        return max(map(max, self.matrix_bits(layers)))

    def at_width(self, bits: int) -> "Hardware":
        """Returns a copy with another `width`, and so with no pins and no circuit to match."""
        if bits == self.width:
            return self
        widths: dict[str, Any] = {"weight_bits" if self.is_exact else "bits": bits}
        return replace(self, **widths, weight_bits_x=(), weight_bits_h=(), frac=Pins(), like=None)

    @property
    def other_widths(self) -> tuple[int, ...]:
        """The other values of `width` to score."""
        return self.weight_widths if self.is_exact else self.widths
