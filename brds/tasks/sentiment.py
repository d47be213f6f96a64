"""Classifying whole texts, from the mean of the LSTM's outputs."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from brds.configs.data import Data
from brds.configs.schema import Model, Train
from brds.datasets.text.labelled import read_labelled
from brds.nn.head import MEAN, FloatHead
from brds.tasks import layers
from brds.tasks.base import BaseTask, Logits
from brds.tasks.buckets import Buckets, Group
from brds.tasks.protocol import Batch, Metric, Params


def _mean_output(h: Array, batch: Batch) -> Array:
    return h.sum(0) / jnp.maximum(jnp.sum(batch.valid, 0), 1)[:, None]


class SentimentTask(BaseTask):
    """Gives each text one class, and is scored by accuracy."""

    metric = Metric("accuracy", higher_is_better=True)
    embedding, output_layer = layers.EMBEDDING, layers.OUTPUT

    def __init__(self, data: Data, model: Model, train: Train, seed: int) -> None:
        self._model = model
        self._data = texts = read_labelled(data)
        self._buckets = Buckets(texts.tokens, train.batch_size, seed)
        self.input_size = model.embedding_size
        self.steps_per_epoch = self._buckets.steps_per_epoch
        self.facts = texts.facts
        self.files = {"vocabulary.json": texts.vocabulary.tokens, "classes.json": texts.classes}

    def init(self, key: PRNGKeyArray) -> Params:
        """Returns a random embedding and output layer."""
        return layers.init_both(
            key, self._model, len(self._data.vocabulary), len(self._data.classes)
        )

    def _batch(self, split: str, group: Group) -> Batch:
        tokens, valid = group.pad(self._data.tokens[split])
        labels = self._data.labels[split][group.members]
        return Batch(tokens, np.pad(labels, (0, group.size - len(labels))), valid)

    def train_batch(self, step: int) -> Batch:
        """Returns a step's batch of texts of similar length."""
        return self._batch("train", self._buckets.for_step(step))

    def eval_batches(self, split: str) -> Iterator[Batch]:
        """Returns batches that hold each text of a split once."""
        return (self._batch(split, group) for group in self._buckets.all_of(split))

    def encode(self, params: Params, batch: Batch) -> Array:
        """Returns the tokens' embeddings."""
        return params[layers.EMBEDDING][batch.inputs]

    def loss(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns the cross-entropy, averaged over the batch."""
        losses = layers.cross_entropy(params, _mean_output(h, batch), batch.targets)
        return jnp.where(jnp.any(batch.valid, 0), losses, 0).mean()

    def predict(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns each text's logits."""
        return layers.logits(params, _mean_output(h, batch))

    def chip_head(self, params: Params) -> FloatHead:
        """Returns the output layer, applied to the mean of h."""
        return layers.output_head(params, MEAN)

    def logits(self, params: Params, h: Array, batch: Batch) -> Logits:
        """Returns each text's logits, with its weight in the loss."""
        return Logits(self.predict(params, h, batch), jnp.any(batch.valid, 0) / h.shape[1])

    def score(self, predictions: Iterable[tuple[Any, Batch]]) -> float:
        """Returns the accuracy, or NaN if any logit is not finite."""
        right = []
        for logits, batch in predictions:
            if not np.isfinite(logits).all():
                return float("nan")
            right.append((logits.argmax(1) == batch.targets)[np.any(batch.valid, 0)])
        return float(np.concatenate(right).mean())
