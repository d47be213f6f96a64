"""Every config field. Past the command line, code sees these dataclasses and no ConfigDict."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from brds.configs.parsing import build, flatten, option
from brds.support.errors import BrdsError

_COUNT = "[1, 1e9]"
_WHOLE = "[0, 1e9]"
_POSITIVE = "(0, inf)"
_FRACTION = "[0, 1)"
_SHARE = "[0, 1]"
USUAL_ACTIVATION_BITS = 12
# With wider activations, the slopes of a coarser table are what sets a model ringing.
FINE_SEGMENTS = 128
WEIGHT_WIDTHS = "weight_bits", "weight_bits_x", "weight_bits_h"
OF_THE_EXACT_DATAPATH = *WEIGHT_WIDTHS, "activation_bits", "cell_bits", "addresses"
BOTH_DATAPATHS = (
    "--bits is the one width of the paper's datapath; give it alone, or give only --weight_bits, "
    "--activation_bits and --config.hw.cell_bits"
)
_OPPOSITES = (
    ("header", "no_header"),
    ("decimal_point", "decimal_comma"),
    ("batch_first", "time_first"),
)
_ASSUMPTIONS = (
    *(word for pair in _OPPOSITES for word in pair),
    *("spacing", "constant", "any_rate", "text", "rare_words", "usual_label"),
)


@dataclass(frozen=True)
class Data:
    name: str | None = option(None, "ptb, imdb, timit, or any prepared TFDS data set.")
    path: str | None = option(None, "A local file, folder or archive to read.")
    unit: str = option("word", "What a token of text is.", choices=("char", "word"))
    vocab_size: int = option(10_000, "Most tokens to know; rarer ones become <unk>.", "[3, inf)")
    encoding: str | None = option(None, "Encoding of text files; detected when unset.")
    text_column: str | None = option(
        None, "The column, by name or from 1, or TFDS feature of the text."
    )
    label_column: str | None = option(None, "The same for the label.")
    max_length: int = option(512, "A labelled text keeps its last this many tokens.", "[1, 65536]")
    holdout: float = option(0.05, "Share of training data cut for each missing split.", "(0, 0.4]")
    labels: str | None = option(
        None, "A .npy or .npz with a label for each sample, for the metric."
    )
    padding: str | None = option(
        None,
        "What compress does with steps that look like padding; unset, it asks.",
        choices=("skip", "keep"),
    )
    columns: tuple[str, ...] = option(
        (), "The inputs among a CSV's columns or a WAV's channels: names, or numbers from 1."
    )
    assume: tuple[str, ...] = option(
        (), "What is true of data that was refused as ambiguous.", choices=_ASSUMPTIONS
    )
    run_up: int | None = option(
        None, "Most steps that compress runs before held-out ones; unset, 16,384.", _WHOLE
    )
    perturbation: float | None = option(
        None,
        "How far compress varies its inputs; unset, up to 0.3 for outputs at each step.",
        _SHARE,
    )

    def __post_init__(self) -> None:
        for one, other in _OPPOSITES:
            if one in self.assume and other in self.assume:
                raise BrdsError(f"{one} and {other} cannot both be true; --assume only one")


@dataclass(frozen=True)
class Model:
    path: str | None = option(None, "The model that brds compress starts from.")
    names: tuple[str, ...] = option((), "Its layers to compress, from first to last.")
    embedding_size: int = option(200, "X of the first layer, where it reads tokens.", "[1, 8192]")
    hidden_size: int = option(200, "H of every layer.", "[1, 8192]")
    layers: int = option(1, "How many LSTM layers are stacked.", "[1, 16]")
    init_scale: float | None = option(
        None, "Parameters start uniform within plus or minus this; unset, it suits each.", _POSITIVE
    )
    forget_bias: float = option(0.0, "Added to the forget gate's initial bias.")
    dropout: float = option(0.0, "Dropout before, between and after the layers.", _FRACTION)
    gates: str | None = option(
        None,
        "The gates' activation in bare weights of an old Keras.",
        choices=("sigmoid", "hard_sigmoid"),
    )
    unrounded: bool = option(False, "Accept a QKeras model without its rounding of activations.")
    scope: str = option(
        "lstm",
        "Whose inputs are given, and whose outputs judged; chip compresses all the model.",
        choices=("lstm", "model", "chip"),
    )
    head: tuple[str, ...] = option((), "The Linear layers and activations after h, in order.")
    metric: str | None = option(None, "Your own measure of the outputs, as FILE.py:NAME.")
    classifier: bool | None = option(
        None, "Whether the outputs are decisions to count; unset, their values tell."
    )
    cell: str = option(
        "lstm", "The cell of a new model.", choices=("lstm", "gru", "gru_reset_before")
    )
    bidirectional: bool = option(False, "Each layer also reads its sequences from their ends.")
    projection: int | None = option(
        None, "The width that an LSTM's h is projected to.", "[1, 8192]"
    )

    @property
    def output_size(self) -> int:
        """The width of the h that a new model gives its task."""
        return (self.projection or self.hidden_size) * (1 + self.bidirectional)


@dataclass(frozen=True)
class Train:
    steps: int | None = option(None, "Steps of dense training; overrides epochs.", _WHOLE)
    epochs: float = option(10.0, "Passes over the training data.", _POSITIVE)
    batch_size: int = option(32, "Sequences in a training batch.", "[1, 65536]")
    unroll: int = option(32, "Steps of truncated back-propagation on text.", "[1, 65536]")
    optimizer: str = option(
        "adam", "Also used for the task steps of retraining.", choices=("adam", "sgd")
    )
    learning_rate: float = option(0.002, "The first learning rate.", _POSITIVE)
    schedule: str = option(
        "linear",
        "linear falls to 0; epoch multiplies by decay each epoch after decay_after.",
        choices=("linear", "epoch"),
    )
    decay: float = option(0.5, "Factor of the epoch schedule.", "(0, 1]")
    decay_after: int = option(4, "Epochs at the first rate in the epoch schedule.", _WHOLE)
    clip: float = option(5.0, "Largest global norm of the kept gradients.", _POSITIVE)
    weight_decay: float = option(0.0, "Decoupled weight decay.", _WHOLE)
    evaluations: int = option(5, "Validations in dense training; the best model is kept.", _COUNT)
    checkpoint_seconds: float = option(20.0, "Time between checkpoints.", _WHOLE)


@dataclass(frozen=True)
class Plain:
    steps: int | None = option(None, "The plain recipe's steps, if search.steps is unset.", _WHOLE)
    learning_rate: float | None = option(
        None,
        "Its rate, and the full recipe's first trial; unset, 0.4 of train.learning_rate.",
        _POSITIVE,
    )


@dataclass(frozen=True)
class Recovery:
    steps: int | None = option(None, "The full recipe's steps, if search.steps is unset.", _WHOLE)
    imitation: float = option(0.5, "Share of the steps that imitate the dense h.", _SHARE)
    imitation_rate: float | None = option(
        None, "Adam's rate in those; unset, it is found.", _POSITIVE
    )
    weighting: float = option(
        0.5, "How far h's error is weighted by the loss's sensitivity.", _SHARE
    )
    distillation: float | None = option(
        None, "The dense model's share of the targets; unset, 0.7 for up to 1,000 classes.", _SHARE
    )
    mask_learning: float = option(0.6, "Share of each kind of step in which masks change.", _SHARE)
    per_layer: bool | None = option(
        None, "Also find counts for each layer; unset, yes unless the pairs are given."
    )
    output_layer: bool = option(True, "Re-solve a linear output layer for the new h.")
    embedding: bool = option(True, "Let imitation mix the columns of an embedding.")


@dataclass(frozen=True)
class Search:
    sparsity: float = option(0.875, "Overall sparsity, which sets the weight budget.", _FRACTION)
    tolerance: float | None = option(
        None, "A tolerated loss, for which the smallest design is found.", "(0, 1)"
    )
    minimise: str = option(
        "bytes", "What is smallest in the design for a tolerance.", choices=("bytes", "cycles")
    )
    keeps_sparsity: bool = option(False, "A tolerance leaves search.sparsity as it is.")
    method: str = option(
        "sweep", "How pairs of ratios are explored.", choices=("sweep", "sequential")
    )
    pattern: str = option(
        "row",
        "Which weights may be kept together.",
        choices=("row", "unstructured", "block", "bank"),
    )
    block_size: int = option(4, "Side of a block in the block pattern.", "[1, 1024]")
    banks: int = option(64, "Most banks of a row in the bank pattern.", _COUNT)
    criterion: str = option(
        "refit", "How the sweep chooses weights.", choices=("refit", "magnitude")
    )
    candidates: int = option(7, "Pairs in the sweep, the uniform one included.", "[1, 1024]")
    spar_x: tuple[float, ...] = option((), "Spar_x values to sweep instead.", _FRACTION)
    keep_x: tuple[int, ...] = option((), "Each layer's W_x weights a row, for no sweep.", _COUNT)
    keep_h: tuple[int, ...] = option((), "The same for W_h; give both or neither.", _COUNT)
    halving: bool = option(True, "Drop the worse pairs early; off, all are retrained to the end.")
    steps: int | None = option(
        None,
        "Retraining steps of the winner; unset, the recipe's, or a quarter of dense training.",
        _WHOLE,
    )
    learning_rate: float | None = option(
        None, "The task steps' rate; unset, the full recipe finds one.", _POSITIVE
    )
    ramp: float = option(0.4, "Share of the steps over which magnitude prunes.", _SHARE)
    alpha: float = option(0.125, "Fig. 5: both ratios rise by this each round.", "[0.001, 1)")
    delta_x: float = option(0.03, "Fig. 5: the step of Spar_x.", "[0.001, 1)")
    delta_h: float | None = option(
        None, "Fig. 5: the step of Spar_h; unset, whatever keeps the budget.", "(0, 1)"
    )
    round_steps: int = option(200, "Fig. 5: retraining steps in each round.", _WHOLE)
    calibration_size: int = option(32_768, "Time steps of training data that refit sees.", _COUNT)
    score_size: int | None = option(
        None, "Time steps of validation data that rank the early rungs; unset, all.", _COUNT
    )
    dense_control: bool = option(False, "Also give the dense model the winner's retraining.")
    chunk: int | None = option(
        None, "Candidates a device trains at once; unset, what its memory holds.", _COUNT
    )
    uniform_baseline: bool = option(True, "Retrain the uniform pair as long as the winner.")
    recipe: str | None = option(
        None,
        "How a sweep by refit retrains; unset, as its workdir began, or else full.",
        choices=("full", "plain"),
    )
    plain: Plain = field(default_factory=Plain)
    recovery: Recovery = field(default_factory=Recovery)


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
    calibration_size: int = option(8192, "Time steps of training data that set formats.", _COUNT)
    frac: Pins = field(default_factory=Pins)
    finetune_steps: int = option(0, "Steps of training through the datapath.", _WHOLE)
    finetune_learning_rate: float | None = option(
        None,
        "Fine-tuning's first rate; unset, 1/2 of the plain recipe's, or 1/40 if exact.",
        _POSITIVE,
    )
    widths: tuple[int, ...] = option((8, 10, 12, 16), "Other word widths to score.", "[4, 32]")
    weight_widths: tuple[int, ...] = option(
        (4, 8), "Other widths of weights to score, on the exact datapath.", "[2, 16]"
    )
    device: str = option("xcku9p", "The FPGA that the cost is held against.")
    dsps: int | None = option(None, "Your own DSP budget, in place of the device's.", _WHOLE)
    brams: float | None = option(
        None, "Your own budget of block RAMs, of the device's size.", _WHOLE
    )
    mhz: float = option(200.0, "The clock; naming an ECP5 as the device makes it 90.", _POSITIVE)
    watts: float | None = option(None, "Power from your vendor's tools, for GOPS/W.", _POSITIVE)
    luts: int | None = option(None, "Your own budget of LUTs.", _WHOLE)
    steps_per_second: float | None = option(
        None, "Build the smallest design that does so many; it sets lanes and engines.", _POSITIVE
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


@dataclass(frozen=True)
class Config:
    task: str = option(
        "language", "language, sentiment, speech, imitation, or your own as FILE.py:NAME."
    )
    seed: int = option(0, "Seeds the weights, the data order and dropout.", "[0, 2147483647]")
    precision: str = option(
        "float32",
        "Operands of the products in training; all else is float32.",
        choices=("float32", "bfloat16"),
    )
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    train: Train = field(default_factory=Train)
    search: Search = field(default_factory=Search)
    hw: Hardware = field(default_factory=Hardware)


def hardware_of(settings: Mapping[str, Any]) -> Hardware:
    """Returns the `hw` section for the settings that results.json records."""
    return build(Config, flatten({"hw": settings})).hw
