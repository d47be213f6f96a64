"""Which recipe a search follows, and the settings that then hold."""

import dataclasses

from brds.configs.hardware import Hardware
from brds.configs.schema import Plain, Recovery, Search, Train


def is_the_papers(search: Search) -> bool:
    """Returns whether this is one of the paper's methods, which always retrain plainly."""
    return search.method == "sequential" or search.criterion == "magnitude"


def settled(search: Search) -> Search:
    """Returns `search` with its recipe named, and that recipe's defaults filled in.

    Two searches that are equal once settled give equal results.
    """
    plain = search.recipe == "plain" or is_the_papers(search)
    steps = search.steps
    if steps is None:
        steps = search.plain.steps if plain else search.recovery.steps
    if plain:
        rate = search.learning_rate or search.plain.learning_rate
        return dataclasses.replace(
            search,
            recipe="plain",
            steps=steps,
            learning_rate=rate,
            plain=Plain(),
            recovery=Recovery(),
        )
    return dataclasses.replace(
        search,
        recipe="full",
        steps=steps,
        plain=dataclasses.replace(search.plain, steps=None),
        recovery=dataclasses.replace(search.recovery, steps=None),
    )


def finetuning_rate(search: Search, train: Train, hw: Hardware) -> float:
    """Returns fine-tuning's first rate. A high one would undo the rounding of narrow weights."""
    return hw.finetune_learning_rate or retraining_rate(search, train) / (40 if hw.is_exact else 2)


def retraining_rate(search: Search, train: Train) -> float:
    """Returns the plain recipe's learning rate."""
    return search.learning_rate or search.plain.learning_rate or 0.4 * train.learning_rate
