"""The config and its sections. Past the command line, code sees these and no ConfigDict."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from brds.configs.data import Data
from brds.configs.hardware import Hardware
from brds.configs.parsing import (
    COUNT,
    FRACTION,
    OWN,
    POSITIVE,
    SHARE,
    WHOLE,
    build,
    flatten,
    option,
)


@dataclass(frozen=True)
class Model:
    path: str | None = option(None, "The model that brds compress starts from.")
    names: tuple[str, ...] = option((), "Its layers to compress, from first to last.")
    embedding_size: int = option(200, "X of the first layer, where it reads tokens.", "[1, 8192]")
    hidden_size: int = option(200, "H of every layer.", "[1, 8192]")
    layers: int = option(1, "How many LSTM layers are stacked.", "[1, 16]")
    init_scale: float | None = option(
        None, "Parameters start uniform within plus or minus this; unset, it suits each.", POSITIVE
    )
    forget_bias: float = option(0.0, "Added to the forget gate's initial bias.")
    dropout: float = option(0.0, "Dropout before, between and after the layers.", FRACTION)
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
    steps: int | None = option(None, "Steps of dense training; overrides epochs.", WHOLE)
    epochs: float = option(10.0, "Passes over the training data.", POSITIVE)
    batch_size: int = option(32, "Sequences in a training batch.", "[1, 65536]")
    unroll: int = option(32, "Steps of truncated back-propagation on text.", "[1, 65536]")
    optimizer: str = option(
        "adam", "Also used for the task steps of retraining.", choices=("adam", "sgd")
    )
    learning_rate: float = option(0.002, "The first learning rate.", POSITIVE)
    schedule: str = option(
        "linear",
        "linear falls to 0; epoch multiplies by decay each epoch after decay_after.",
        choices=("linear", "epoch"),
    )
    decay: float = option(0.5, "Factor of the epoch schedule.", "(0, 1]")
    decay_after: int = option(4, "Epochs at the first rate in the epoch schedule.", WHOLE)
    clip: float = option(5.0, "Largest global norm of the kept gradients.", POSITIVE)
    weight_decay: float = option(0.0, "Decoupled weight decay.", WHOLE)
    evaluations: int = option(5, "Validations in dense training; the best model is kept.", COUNT)
    checkpoint_seconds: float = option(20.0, "Time between checkpoints.", WHOLE)


@dataclass(frozen=True)
class Plain:
    steps: int | None = option(None, "The plain recipe's steps, if search.steps is unset.", WHOLE)
    learning_rate: float | None = option(
        None,
        "Its rate, and the full recipe's first trial; unset, 0.4 of train.learning_rate.",
        POSITIVE,
    )


@dataclass(frozen=True)
class Recovery:
    steps: int | None = option(None, "The full recipe's steps, if search.steps is unset.", WHOLE)
    imitation: float | None = option(
        None, "Share of the steps that imitate the dense h; unset, up to half, as needed.", SHARE
    )
    imitation_rate: float | None = option(
        None, "Adam's rate in those; unset, it is found.", POSITIVE
    )
    weighting: float = option(
        0.5, "How far h's error is weighted by the loss's sensitivity.", SHARE
    )
    distillation: float | None = option(
        None, "The dense model's share of the targets; unset, 0.7 for up to 1,000 classes.", SHARE
    )
    mask_learning: float = option(0.6, "Share of each kind of step in which masks change.", SHARE)
    per_layer: bool | None = option(
        None, "Also find counts for each layer; unset, yes unless the pairs are given."
    )
    output_layer: bool = option(True, "Re-solve a linear output layer for the new h.")
    embedding: bool = option(True, "Let imitation mix the columns of an embedding.")


@dataclass(frozen=True)
class Search:
    sparsity: float = option(0.875, "Overall sparsity, which sets the weight budget.", FRACTION)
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
        choices=("row", "unstructured", "block", "bank", "N:M", OWN),
    )
    block_size: int = option(4, "Side of a block in the block pattern.", "[1, 1024]")
    banks: int = option(64, "Most banks of a row in the bank pattern.", COUNT)
    criterion: str = option(
        "refit", "How the sweep chooses weights.", choices=("refit", "magnitude", OWN)
    )
    candidates: int = option(7, "Pairs in the sweep, the uniform one included.", "[1, 1024]")
    spar_x: tuple[float, ...] = option((), "Spar_x values to sweep instead.", FRACTION)
    keep_x: tuple[int, ...] = option((), "Each layer's W_x weights a row, for no sweep.", COUNT)
    keep_h: tuple[int, ...] = option((), "The same for W_h; give both or neither.", COUNT)
    halving: bool = option(True, "Drop the worse pairs early; off, all are retrained to the end.")
    steps: int | None = option(
        None,
        "Retraining steps of the winner; unset, the recipe's, or a quarter of dense training.",
        WHOLE,
    )
    learning_rate: float | None = option(
        None, "The task steps' rate; unset, the full recipe finds one.", POSITIVE
    )
    ramp: float = option(0.4, "Share of the steps over which magnitude prunes.", SHARE)
    alpha: float = option(0.125, "Fig. 5: both ratios rise by this each round.", "[0.001, 1)")
    delta_x: float = option(0.03, "Fig. 5: the step of Spar_x.", "[0.001, 1)")
    delta_h: float | None = option(
        None, "Fig. 5: the step of Spar_h; unset, whatever keeps the budget.", "(0, 1)"
    )
    round_steps: int = option(200, "Fig. 5: retraining steps in each round.", WHOLE)
    calibration_size: int = option(32_768, "Time steps of training data that refit sees.", COUNT)
    score_size: int | None = option(
        None, "Time steps of validation data that rank the pairs early on; unset, all.", COUNT
    )
    dense_control: bool = option(False, "Also give the dense model the winner's retraining.")
    chunk: int | None = option(
        None, "Candidates a device trains at once; unset, what its memory holds.", COUNT
    )
    uniform_baseline: bool = option(True, "Retrain the uniform pair as long as the winner.")
    recipe: str | None = option(
        None,
        "How a sweep by refit retrains; unset, as its workdir began, or else full.",
        choices=("full", "plain", OWN),
    )
    code_hash: str | None = option(None, "Set by brds: a hash of your own methods' files.")
    surface: tuple[float, ...] = option(
        (), "Also retrain every pair of these ratios, for a heat map.", FRACTION
    )
    smaller_dense: bool = option(
        False, "Also train a narrower dense model with as many weights as are kept."
    )
    plain: Plain = field(default_factory=Plain)
    recovery: Recovery = field(default_factory=Recovery)


@dataclass(frozen=True)
class Config:
    task: str = option(
        "language", "language, sentiment, speech, series, imitation, or your own as FILE.py:NAME."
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
