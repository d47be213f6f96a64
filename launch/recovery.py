"""What does each piece of the full recipe add?

Grid: one search at 87.5%, with nothing left out, with each of seven pieces left out, and under the
    plain recipe.
Command: brds launch launch/recovery.py --root=runs/recovery --jobs=2 --set=search.steps=650
    For PTB, give --arg=config=ptb_small. Only there does it imitate, or have two layers.
Cost: 1 dense model and 9 searches, each of only its winner.
Result: the quickstart's validation perplexity is 3.793 with every piece, 3.931 without
    distillation, 3.827 without the mask's learning and 4.074 under the plain recipe. See
    docs/results.md.
"""

from typing import Any

from brds import BrdsError
from brds.launch import Study

CHANGES: dict[str, dict[str, Any]] = {
    "none": {},
    "no_imitation": {"search.recovery.imitation": 0},
    "no_weighting": {"search.recovery.weighting": 0},
    "no_embedding": {"search.recovery.embedding": False},
    "no_output_layer": {"search.recovery.output_layer": False},
    "no_mask_learning": {"search.recovery.mask_learning": 0},
    "no_per_layer": {"search.recovery.per_layer": False},
    "no_distillation": {"search.recovery.distillation": 0},
    "plain": {"search.recipe": "plain"},
}


def get_study(config: str = "quickstart", changes: str = "") -> Study:
    """Returns a search for each of `changes`, which are separated by commas; by default, all."""
    names = changes.split(",") if changes else list(CHANGES)
    if unknown := set(names) - set(CHANGES):
        raise BrdsError(f"there is no change {min(unknown)!r}; choose from {', '.join(CHANGES)}")
    winner_only = {"search.uniform_baseline": False, "search.dense_control": False}
    return Study(config, {name: CHANGES[name] for name in names}, winner_only, hardware=False)
