"""The presets. Each names only the fields in which it differs from the defaults."""

from collections.abc import Callable
from typing import Any

Preset = dict[str, Any]


def quickstart() -> Preset:
    """A character model of Python's own help text. Needs no download.

    `brds run --config=quickstart --workdir=runs/quickstart` takes under three minutes on two
    cores; docs/results.md has its scores.
    """
    return {
        "data": {"unit": "char"},
        "model": {"embedding_size": 64, "hidden_size": 192, "dropout": 0.05},
        "train": {"steps": 1500, "learning_rate": 0.008},
        "search": {
            "dense_control": True,
            "plain": {"steps": 300, "learning_rate": 0.006},
            # With so few classes, a distilled step costs no more than imitation, and does more.
            "recovery": {"steps": 720, "imitation": 0},
        },
    }


def _zaremba(size: int, model: Preset, train: Preset, search: Preset) -> Preset:
    """Zaremba et al. (2014), as TensorFlow's tutorial runs it."""
    recipe = {"batch_size": 20, "optimizer": "sgd", "learning_rate": 1.0, "schedule": "epoch"}
    return {
        "data": {"name": "ptb"},
        "model": {"embedding_size": size, "hidden_size": size, "layers": 2, **model},
        "train": {**recipe, "evaluations": train["epochs"], "checkpoint_seconds": 120, **train},
        "search": {"score_size": 16_384, **search},
    }


def ptb_small() -> Preset:
    """Penn Treebank words, 2 x 200 units.

    `brds run --config=ptb_small --workdir=runs/ptb_small` takes under an hour on two cores;
    docs/results.md has its scores.
    """
    train = {"epochs": 13, "unroll": 20, "decay": 0.5, "decay_after": 4}
    search = {"plain": {"steps": 1000}, "recovery": {"steps": 1150}}
    return _zaremba(200, {"init_scale": 0.1}, train, search)


def ptb_medium() -> Preset:
    """Penn Treebank words, 2 x 650 units. For an accelerator.

    `brds run --config=ptb_medium --workdir=runs/ptb_medium`; never run to its end by us.
    """
    train = {"epochs": 39, "unroll": 35, "decay": 0.8, "decay_after": 6}
    return _zaremba(650, {"init_scale": 0.05, "dropout": 0.5}, train, {"steps": 4000})


def ptb_large() -> Preset:
    """Penn Treebank words, 2 x 1,500 units, as in the paper. For an accelerator.

    `brds run --config=ptb_large --workdir=runs/ptb_large`; never run to its end by us.
    """
    train = {"epochs": 55, "unroll": 35, "decay": 1 / 1.15, "decay_after": 14, "clip": 10.0}
    return _zaremba(1500, {"init_scale": 0.04, "dropout": 0.65}, train, {"steps": 4000})


def imdb() -> Preset:
    """Sentiment of IMDB reviews, or of your own labelled CSV.

    `brds run --config=imdb --workdir=runs/imdb` takes under ten minutes on two cores;
    docs/results.md has its scores.
    """
    return {
        "task": "sentiment",
        "data": {"name": "imdb", "vocab_size": 20_000, "holdout": 0.1},
        "model": {"embedding_size": 64, "hidden_size": 128, "init_scale": 0.08, "forget_bias": 1.0},
        "train": {"epochs": 2, "learning_rate": 0.003, "clip": 1.0, "evaluations": 4},
        "search": {"steps": 160, "plain": {"learning_rate": 0.0003}},
        "hw": {"widths": (8, 12, 16)},
    }


def timit() -> Preset:
    """TIMIT phones, 153 inputs and 1,024 units, as in the paper. Needs your copy of TIMIT.

    `brds run --config=timit --config.data.path=DIR --workdir=runs/timit`; never run by us on the
    whole corpus.
    """
    return {
        "task": "speech",
        "data": {"name": "timit"},
        "model": {"hidden_size": 1024, "forget_bias": 1.0, "dropout": 0.2},
        "train": {"epochs": 25, "batch_size": 16, "learning_rate": 0.001, "clip": 1.0}
        | {"evaluations": 25, "checkpoint_seconds": 120},
    }


def timit_small() -> Preset:
    """A small phone recogniser for NLTK's TIMIT sample. Its figures are not TIMIT results.

    `brds run --config=timit_small --config.data.path=DIR --workdir=runs/timit_small`; see
    docs/results.md.
    """
    return {
        "task": "speech",
        "data": {"name": "timit", "holdout": 0.125},
        "model": {"hidden_size": 128, "forget_bias": 1.0, "dropout": 0.3},
        "train": {"steps": 600, "batch_size": 8, "learning_rate": 0.005, "clip": 1.0},
        "search": {"steps": 200, "plain": {"learning_rate": 0.003}},
    }


def series() -> Preset:
    """Forecasts or classifies a column of your own CSV of numbers.

    `brds run --config=series --config.data.path=FILE.csv --config.data.target=COLUMN
    --workdir=runs/series`; see docs/series.md.
    """
    return {
        "task": "series",
        "data": {"holdout": 0.15},
        "model": {"hidden_size": 64, "forget_bias": 1.0},
        # A short series is soon overfitted, so the best model is looked for often.
        "train": {"steps": 1200, "learning_rate": 0.005, "clip": 1.0, "evaluations": 30},
        "search": {"steps": 400, "dense_control": True},
        "hw": {"head": True, "widths": (8, 12, 16), "segments": 64, "rounding": "nearest"},
    }


def compress() -> Preset:
    """What brds compress starts from: your own LSTM, taught by its dense self.

    `brds compress MODEL INPUTS.npy --workdir=runs/mine`; see docs/compress.md.
    """
    return {
        "task": "imitation",
        "data": {"holdout": 0.1},
        "train": {"steps": 0, "batch_size": 16, "clip": 1.0},
        # Its task steps are imitation already.
        "search": {"steps": 400, "plain": {"learning_rate": 0.004}, "recovery": {"imitation": 0}},
        # On real models at 16 bits, 32 segments or truncation can each cost h over 1%.
        "hw": {"widths": (8, 12, 16), "segments": 64, "rounding": "nearest"},
    }


def compress_outputs() -> Preset:
    """What brds compress starts from with --scope=model or --head.

    `brds compress MODEL INPUTS.npy --scope=model --workdir=runs/mine` takes a few minutes on two
    cores; docs/results.md has its scores.
    """
    return compress() | {
        "train": {"steps": 0, "batch_size": 8, "unroll": 64, "clip": 1.0},
        "search": {
            "plain": {"learning_rate": 0.004},
            "recovery": {"imitation": 0, "weighting": 0.8},
        },
    }


PRESETS: dict[str, Callable[[], Preset]] = {
    preset.__name__: preset
    for preset in (
        quickstart,
        ptb_small,
        ptb_medium,
        ptb_large,
        imdb,
        timit,
        timit_small,
        series,
        compress,
        compress_outputs,
    )
}
