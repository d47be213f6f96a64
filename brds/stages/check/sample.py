"""A small language model on random tokens, for trying devices without any data."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from brds.configs import schema
from brds.nn.weights import LayerMask, apply_masks
from brds.tasks import layers
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Batch, Metric, Params
from brds.training.loop import Settings, Trainer
from brds.training.model import Pruned, init_model

TOKENS, STEPS, BATCH = 256, 20, 20
_KEPT = 8  # One weight in this many.


class RandomText(BaseTask):
    """Its prediction is the LSTM's h, so that scoring can be compared value by value."""

    metric = Metric("mean h", higher_is_better=False)
    steps_per_epoch = 4

    def __init__(self, units: int, depth: int) -> None:
        self.shape = schema.Model(embedding_size=units, hidden_size=units, layers=depth)
        self.input_size = units

    def init(self, key: PRNGKeyArray) -> Params:
        """Returns a random embedding and output layer."""
        return layers.init_both(key, self.shape, TOKENS, TOKENS)

    def train_batch(self, step: int) -> Batch:
        """Returns random tokens, with the next ones as targets."""
        tokens = np.random.default_rng(step).integers(TOKENS, size=(STEPS + 1, BATCH), dtype="i4")
        return Batch(tokens[:-1], tokens[1:], np.ones((STEPS, BATCH), bool))

    def eval_batches(self, split: str) -> list[Batch]:
        """Returns the first training batch."""
        return [self.train_batch(0)]

    def encode(self, params: Params, batch: Batch) -> Array:
        """Returns the tokens' embeddings."""
        return params[layers.EMBEDDING][batch.inputs]

    def loss(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns the mean cross-entropy."""
        return layers.cross_entropy(params, h, batch.targets).mean()

    def predict(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns h."""
        return h

    def score(self, predictions: Iterable[tuple[Any, Batch]]) -> float:
        """Returns the mean of h."""
        return float(np.mean([h for h, _ in predictions]))

    def pruned(self, seed: int = 0) -> Pruned:
        """Returns a random model in NumPy's arrays, with random masks that have equal rows."""
        model, rng = jax.device_get(init_model(self, self.shape, 0)), np.random.default_rng(seed)

        def mask(matrix: Any) -> Any:
            return rng.random(matrix.shape).argsort(1) < -(-matrix.shape[1] // _KEPT)

        masks = tuple(LayerMask(mask(layer.w_x), mask(layer.w_h)) for layer in model.lstm)
        return Pruned(model._replace(lstm=jax.device_get(apply_masks(model.lstm, masks))), masks)

    def trainer(self, train: schema.Train) -> Trainer:
        """Returns a trainer in float32."""
        return Trainer(self, Settings(self.shape, train, 0, "float32"))
