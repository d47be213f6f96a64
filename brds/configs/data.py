"""The `data` section of the config: where the data is, and how to read it."""

from dataclasses import dataclass

from brds.configs.parsing import SHARE, WHOLE, option
from brds.support.errors import BrdsError

_OPPOSITES = (
    ("header", "no_header"),
    ("decimal_point", "decimal_comma"),
    ("batch_first", "time_first"),
    ("day_first", "month_first"),
)
_ASSUMPTIONS = (
    *(word for pair in _OPPOSITES for word in pair),
    *("spacing", "constant", "any_rate", "text", "rare_words", "usual_label", "in_order"),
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
        None, "Most steps that compress runs before held-out ones; unset, 16,384.", WHOLE
    )
    perturbation: float | None = option(
        None,
        "How far compress varies its inputs; unset, up to 0.3 for outputs at each step.",
        SHARE,
    )

    target: str | None = option(None, "The column of a series to predict, by name or from 1.")
    predict: str | None = option(
        None,
        "Whether to forecast the target or to classify each step; unset, its values tell.",
        choices=("forecast", "classify"),
    )
    horizon: int = option(1, "How many steps ahead a forecast looks.", "[1, 65536]")
    time: tuple[str, ...] = option((), "The columns of a series' times; unset, they are found.")
    gaps: str | None = option(
        None,
        "What becomes of a series' missing steps and values; unset, they are refused.",
        choices=("fill", "close"),
    )

    def __post_init__(self) -> None:
        for one, other in _OPPOSITES:
            if one in self.assume and other in self.assume:
                raise BrdsError(f"{one} and {other} cannot both be true; --assume only one")
