"""The criterion and the pattern that a search's settings name."""

import functools

import numpy as np

from brds.configs import own_code
from brds.configs.schema import Search
from brds.pruning import criteria, patterns
from brds.pruning.budget import Pair
from brds.support import plugins


def pattern_of(search: Search) -> patterns.Pattern:
    """Returns the mask function that `search.pattern` names."""
    if sizes := own_code.n_of_m(search.pattern):
        return functools.partial(patterns.n_of_m_mask, m=sizes[1])
    if own_code.is_own(search.pattern):
        return patterns.own_pattern(plugins.load_named(search.pattern))
    return patterns.find_pattern(search.pattern, search.block_size, search.banks)


def criterion_of(search: Search) -> criteria.Criterion:
    """Returns the criterion that `search.criterion` names."""
    if own_code.is_own(search.criterion):
        return criteria.Criterion.of(plugins.load_named(search.criterion))
    return {"refit": criteria.REFIT, "magnitude": criteria.MAGNITUDE}[search.criterion]


def keep_array(pair: Pair) -> np.ndarray:
    """Returns a pair's counts as an array of shape (layers, 2), for W_x and W_h."""
    return np.array([pair.keep_x, pair.keep_h], np.int32).T
