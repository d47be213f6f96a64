"""What the studies of the paper share: their three sizes, and their models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from brds import BrdsError
from brds.launch import Study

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


def size_of(name: str) -> Size:
    """Returns the size of this name."""
    if name not in SIZES:
        raise BrdsError(f"there is no size {name!r}; choose from {', '.join(SIZES)}")
    return SIZES[name]


def patterns(size: str, sparsity: float, seed: int = 0) -> list[dict[str, Any]]:
    """Returns Fig. 9's ways to prune. The first is BRDS, whose uniform pair is the row pattern."""
    sweep = {"seed": seed, "search.criterion": "magnitude", "search.sparsity": sparsity}
    one_pair = sweep | {"search.candidates": 1}
    control = {"search.dense_control": True} if sparsity == HEADLINE else {}  # One serves all.
    return [
        sweep,
        one_pair | {"search.pattern": "unstructured"} | control,
        one_pair | {"search.pattern": "block"},
        one_pair | {"search.pattern": "bank", "search.banks": size_of(size).banks},
    ]


def study(size: str, task: str, data: str, points: Sequence[dict[str, Any]]) -> Study:
    """Returns a study in the folder SIZE/TASK, where all share their dense models and equal points.

    Args:
      data: the path of the data set, or "" to fetch it.
    """
    if task not in (tasks := size_of(size).tasks):
        raise BrdsError(f"there is no task {task!r}; choose from {', '.join(tasks)}")
    if task == "timit" and not data:
        raise BrdsError("TIMIT cannot be fetched; give --arg=data=DIR")
    preset, fields = tasks[task]
    fields = _AS_THE_PAPER | fields | ({"data.path": data} if data else {})
    seeded = [{"seed": 0} | point for point in points]
    return Study(preset, seeded, fields, hardware=False, folder=f"{size}/{task}")
