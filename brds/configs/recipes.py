"""Which recipe a search follows, and the settings that then hold."""

import dataclasses

from brds.configs import own_code
from brds.configs.hardware import Hardware
from brds.configs.schema import Plain, Recovery, Search, Train


def is_the_papers(search: Search) -> bool:
    """Returns whether this is one of the paper's methods, which do not take the full recipe."""
    return search.method == "sequential" or search.criterion == "magnitude"


def settled(search: Search) -> Search:
    """Returns `search` with its recipe named, and that recipe's defaults filled in.

    Two searches that are equal once settled give equal results.
    """
    is_own = own_code.is_own(search.recipe)
    plain = search.recipe == "plain" or (is_the_papers(search) and not is_own)
    if own_code.n_of_m(search.pattern):  # It has only the one pair.
        one_pair = dataclasses.replace(search.recovery, per_layer=None)
        search = dataclasses.replace(search, candidates=1, recovery=one_pair)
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
        recipe=search.recipe if is_own else "full",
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
