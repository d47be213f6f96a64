"""What carries out a phase that imitates the dense model's h."""

import bisect
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.nn import recurrence
from brds.nn.weights import Layers, full_masks
from brds.pruning.budget import Pair
from brds.search import statistics
from brds.search.masks import keep_array
from brds.search.retrainers import Retrainer, with_own_loss
from brds.support import xla
from brds.tasks.protocol import Params
from brds.training import maps, objectives, parallel
from brds.training.loop import Trainer
from brds.training.model import Model, Pruned
from brds.training.step import TrainState
from brds.training.teacher import Teacher

# Imitation keeps another quarter of its steps past each of these. They were chosen on PTB, where
# refit leaves 0.03 at 50% sparsity, 0.11 at 75% and 0.21 at 87.5%.
_ERRORS = (0.08, 0.12, 0.16, 0.2)


def share_needed(error: float) -> float:
    """Returns the share of its steps that imitation keeps, given `Imitator.relative_error`.

    Imitation can only win back what pruning lost, while task steps also improve on the dense model.
    """
    return bisect.bisect(_ERRORS, error) / len(_ERRORS)


class Imitator(Retrainer):
    """Trains candidates to give the dense model's h.

    In a state's model, the linear `maps` take the place of the task's own layers.
    """

    @functools.cached_property
    def _statistics(self) -> statistics.Statistics:
        shared = self._shared
        imitates = bool(self.phase.share)
        return statistics.collect(shared.evaluator, shared.dense, shared.search, imitates)

    @functools.cached_property
    def trainer(self) -> Trainer:
        """The trainer of the weighted error against the dense h."""
        plain, dense = self._shared.plain, self._shared.dense
        outer, _ = jax.eval_shape(self._assess_one, self._statistics, dense.lstm)
        objective = objectives.imitation(self.phase.optimizer or objectives.BRISK_ADAM)
        return Trainer(
            plain.task,
            plain.settings,
            plain.curves,
            objective=with_own_loss(objective, self.phase),
            mask_rule=self._rule,
            teacher=Teacher(dense, self._statistics.sensitivity),
            like=Pruned(Model(outer, dense.lstm), jax.eval_shape(full_masks, dense.lstm)),
        )

    @functools.cached_property
    def _assess(self) -> Any:
        return jax.jit(parallel.over_candidates(self._assess_one, (None, 0)))

    def _assess_one(self, found: statistics.Statistics, layers: Layers) -> tuple[Params, Array]:
        """Returns the first maps for these layers, and the weighted error of h that they leave."""
        sensitivity, x, valid, start, wanted = found
        task, recovery, outer = self._shared.plain.task, self._shared.search.recovery, {}
        with xla.full_float32():
            h, _ = recurrence.run_stack(layers, x, start, valid)
            if task.output_layer and recovery.output_layer:
                outer = maps.solve_outputs(h, wanted, valid, task.output_layer[1] is not None)
            error = objectives.weighted_error(
                maps.map_outputs(outer, h), wanted, valid, sensitivity
            )
        if task.embedding and recovery.embedding:
            outer[maps.INPUT] = jnp.zeros((task.input_size, task.input_size))
        return outer, error

    def errors(self, counts: Sequence[np.ndarray], width: int) -> list[float]:
        """Returns the weighted error of h after pruning, for up to `width` sets of counts."""
        _, errors = self._assess(self._statistics, self._shared.pruner(counts, width)[0])
        return list(map(float, parallel.gather(errors, len(counts))))

    def relative_error(self, pair: Pair, width: int) -> float:
        """Returns the weighted, squared error of h after pruning, over that of a constant."""
        sensitivity, _, valid, _, h = self._statistics
        mean = np.broadcast_to(np.asarray(h)[np.asarray(valid)].mean(0), h.shape)
        whole = objectives.weighted_error(jnp.asarray(mean), h, valid, sensitivity)
        return self.errors([keep_array(pair)], width)[0] / max(float(whole), 1e-30)

    def begin(self, pairs: Mapping[str, Pair], width: int) -> Sequence[TrainState]:
        """Returns each candidate after pruning, with its output map solved."""
        layers, masks = self._shared.pruner(list(map(keep_array, pairs.values())), width)
        group = Pruned(Model(self._assess(self._statistics, layers)[0], layers), masks)
        return [self.trainer.start(pruned) for pruned in parallel.gather(group, len(pairs))]

    def result(self, state: TrainState) -> Pruned:
        """Returns the task's whole model, with the maps folded into its own layers."""
        model, masks = jax.device_get(state.pruned)
        outer = maps.fold(self._shared.plain.task, self._shared.dense.outer, model.outer)
        return Pruned(model._replace(outer=outer), masks)
