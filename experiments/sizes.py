"""How large each experiment is, and which data it reads."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from absl import flags

from brds.configs import parsing
from brds.launch import plan, running
from brds.support.errors import BrdsError

HEADLINE = 0.875  # The sparsity of the paper's hardware.


class Size(NamedTuple):
    tasks: dict[str, tuple[str, dict[str, Any]]]  # Each one's preset, and its overrides.
    sparsities: tuple[float, ...]
    seeds: tuple[int, ...]  # Those after the first repeat PTB at the headline sparsity.
    spar_x: dict[float, tuple[float, ...]]  # Fig. 4: each overall sparsity, and its unequal pairs.
    widths: tuple[int, ...]  # Beside the default of 16.
    segments: tuple[int, ...]  # Beside the default of 32.
    banks: int = 64  # Of a row, in the bank pattern.
    layer: tuple[int, int, int, int] = (153, 1024, 20, 64)  # Table 1's X, H, X_SP and H_SP.


_SPAR_X = {0.65: (0.4, 0.5, 0.6, 0.7, 0.8, 0.9), HEADLINE: (0.785, 0.815, 0.845, 0.905, 0.935)}
_AS_THE_PAPER = {"search.recipe": "plain"}  # So that refit retrains as magnitude does.
_TOY = {
    "model.embedding_size": 16,
    "model.hidden_size": 16,
    "train.steps": 40,
    "train.batch_size": 8,
    "train.learning_rate": 0.02,
    "train.evaluations": 1,
    "search.steps": 5,
    "search.round_steps": 2,
    "search.alpha": 0.5,
    "search.delta_x": 0.07,
    "search.candidates": 2,
    "search.calibration_size": 512,
    "search.dense_control": False,
    "hw.calibration_size": 256,
}
_SMALL_PTB = {
    "train.epochs": 5,
    "train.evaluations": 5,
    "search.steps": 400,
    "search.candidates": 5,
    # Fig. 5 then takes 13 rounds, and about as many steps as the sweep by magnitude.
    "search.delta_x": 0.04,
    "search.round_steps": 100,
}
SIZES = {
    "toy": Size(
        {
            "ptb": ("quickstart", _TOY | {"data.holdout": 0.01}),
            "timit": ("timit_small", _TOY),
            "imdb": ("imdb", _TOY),
        },
        sparsities=(HEADLINE,),
        seeds=(0,),
        spar_x={0.65: (0.5, 0.7, 0.8)},
        widths=(8,),
        segments=(4,),
        layer=(8, 16, 1, 2),
    ),
    "small": Size(
        {
            "ptb": ("ptb_small", _SMALL_PTB),
            "timit": ("timit_small", {"search.candidates": 5}),
            "imdb": ("imdb", {"search.candidates": 5}),
        },
        sparsities=(0.5, 0.75, HEADLINE, 0.9375),
        seeds=(0, 1, 2),
        spar_x=_SPAR_X,
        widths=(6, 8, 10, 12),
        segments=(2, 4, 8, 16),
        banks=8,  # About as wide as the paper's; narrower ones would handicap that baseline.
    ),
    "full": Size(
        {
            "ptb": ("ptb_large", {"search.round_steps": 1000}),
            "timit": ("timit", {}),
            "imdb": ("imdb", {}),
        },
        sparsities=tuple(sorted({n / 20 for n in range(1, 19)} | {HEADLINE, 0.9375})),
        seeds=(0, 1, 2),
        spar_x=_SPAR_X,
        widths=(6, 8, 10, 12),
        segments=(2, 4, 8, 16, 64),
    ),
}

_SIZE = flags.DEFINE_enum(
    "size", "small", list(SIZES), "toy takes minutes, small hours of a CPU; full is the paper's."
)
DATA = {
    "ptb": flags.DEFINE_string("ptb", None, "The folder of Penn Treebank; unset, it is fetched."),
    "timit": flags.DEFINE_string("timit", None, "The folder of TIMIT, or of NLTK's sample of it."),
    "imdb": flags.DEFINE_string("imdb", None, "IMDB's archive or folder; unset, it is fetched."),
}


def chosen() -> Size:
    return SIZES[_SIZE.value]


def _as_flags(fields: dict[str, Any]) -> plan.Point:
    return {name: "" if value == () else parsing.shown(value) for name, value in fields.items()}


def jobs(task: str, points: Sequence[dict[str, Any]]) -> list[plan.Job]:
    """All scripts lay out a root alike, so they share its dense models and equal points."""
    preset, overrides = chosen().tasks[task]
    fields = _as_flags(_AS_THE_PAPER | overrides)
    if path := DATA[task].value:
        fields["data.path"] = path
    elif task == "timit":
        raise BrdsError("TIMIT cannot be fetched; give --timit=DIR, or leave it out of --tasks")
    seeded = [_as_flags({"seed": chosen().seeds[0]} | point) for point in points]
    given = running.overrides()
    if fixed := [name for name in given if all(name in point for point in seeded)]:
        raise BrdsError(f"this script sets {fixed[0]}; change experiments/sizes.py, not --set")
    return plan.jobs_for(preset, fields | given, seeded, folder() / task, hardware=False)


def folder() -> Path:
    return running.root() / _SIZE.value
