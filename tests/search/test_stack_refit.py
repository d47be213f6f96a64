import jax
import numpy as np
from flax import nnx

import brds
from brds.pruning import refit
from brds.pruning.criteria import REFIT, Measured
from brds.search.stack_refit import StackRefit
from brds.training import parallel


def test_a_group_gets_what_each_layer_of_each_candidate_gets_alone():
    dense, rng = brds.LSTM(6, 6, num_layers=2, rngs=nnx.Rngs(0)).weights, np.random.default_rng(0)
    inputs = rng.normal(size=(2, 12, 12)) @ rng.normal(size=(2, 12, 200))
    problems = [[refit.prepare(u.mean(1).astype("f4"), np.cov(u).astype("f4"))] for u in inputs]
    stack = StackRefit(dense, problems, brds.row_mask)
    # The second group shares its first layer's counts, which are remembered.
    for counts in ([[(2, 3), (4, 1)], [(1, 1), (2, 3)]], [[(2, 3), (2, 3)], [(1, 1), (5, 5)]]):
        group = parallel.gather(stack(list(map(np.array, counts)), 3)[0], 2)
        for layers, keep in zip(group, counts, strict=True):
            for n, layer in enumerate(layers):
                alone, _ = jax.jit(REFIT.prune, static_argnums=4)(
                    dense[n], Measured(problems[n]), keep[n], 1, brds.row_mask
                )
                np.testing.assert_allclose(np.hstack(layer[:2]), np.hstack(alone[:2]), atol=1e-4)
