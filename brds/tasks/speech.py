"""Recognising phones: a class for each frame, then Viterbi decoding with a phone bigram."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from brds.configs.data import Data
from brds.configs.schema import Model, Train
from brds.datasets.speech import features, timit
from brds.nn.head import FloatHead
from brds.support.errors import require
from brds.tasks import layers
from brds.tasks.base import BaseTask, Logits
from brds.tasks.buckets import Buckets, Group
from brds.tasks.protocol import Batch, Metric, Params

_PHONES = len(timit.PHONES)


def transition_scores(utterances: list[timit.Utterance]) -> Float[np.ndarray, "from to"]:
    """Returns the log probability of a frame's class given the last, with add-one smoothing."""
    counts = np.ones((_PHONES, _PHONES))
    for utterance in utterances:
        labels = utterance.labels[utterance.labels != timit.DROPPED]
        np.add.at(counts, (labels[:-1], labels[1:]), 1)
    return np.log(counts / counts.sum(1, keepdims=True))


def viterbi(scores: Float[np.ndarray, "time class"], transitions: np.ndarray) -> np.ndarray:
    """Returns the class of each frame on the path with the highest total score."""
    best, came_from = scores[0], []
    for frame in scores[1:]:
        options = best[:, None] + transitions
        came_from.append(options.argmax(0))
        best = options.max(0) + frame
    path = [best.argmax()]
    for choices in reversed(came_from):
        path.append(choices[path[-1]])
    return np.array(path[::-1])


def _counted(batch: Batch) -> Array:
    return jnp.asarray(batch.valid & (batch.targets[0] != timit.DROPPED))


class SpeechTask(BaseTask):
    """Gives each frame of normalised features a phone, and is scored after decoding."""

    metric = Metric("phone error rate", higher_is_better=False)
    input_size = features.FEATURES
    output_layer = layers.OUTPUT

    def __init__(self, data: Data, model: Model, train: Train, seed: int) -> None:
        self._distance = require("rapidfuzz.distance", "speech").Levenshtein.distance
        self._model = model
        self._splits, self.facts = timit.read(data)
        self._frames = {
            split: [features.with_differences(u.frames) for u in utterances]
            for split, utterances in self._splits.items()
        }
        fitted = self._frames["train"]
        count = sum(map(len, fitted))
        mean = sum(frames.sum(0, np.float64) for frames in fitted) / count
        deviation = np.sqrt(sum(((frames - mean) ** 2).sum(0) for frames in fitted) / count + 1e-8)
        for part in self._frames.values():
            for frames in part:
                frames[:] = (frames - mean) / deviation
        self._labels = {split: [u.labels for u in part] for split, part in self._splits.items()}
        self._transitions = transition_scores(self._splits["train"])
        self._buckets = Buckets(self._frames, train.batch_size, seed)
        self.steps_per_epoch = self._buckets.steps_per_epoch
        self.files = {
            "classes.json": timit.PHONES,
            "decoder.json": {"log_transitions": self._transitions.tolist()},
            "normalisation.json": {
                "mean": np.asarray(mean).tolist(),
                "deviation": deviation.tolist(),
            },
        }

    def init(self, key: PRNGKeyArray) -> Params:
        """Returns a random output layer."""
        return layers.init_output(key, self._model, _PHONES)

    def _batch(self, split: str, group: Group) -> Batch:
        frames, valid = group.pad(self._frames[split])
        # A phone can be shorter than a frame, so the references cannot be read off the labels.
        phones = np.full((group.size, group.length), timit.DROPPED, np.int32)
        for place, member in enumerate(group.members):
            reference = self._splits[split][member].phones[: group.length]
            phones[place, : len(reference)] = reference
        return Batch(frames, (group.pad(self._labels[split])[0], phones), valid)

    def train_batch(self, step: int) -> Batch:
        """Returns a step's batch of utterances of similar length."""
        return self._batch("train", self._buckets.for_step(step))

    def eval_batches(self, split: str) -> Iterator[Batch]:
        """Returns batches that hold each utterance of a split once."""
        return (self._batch(split, group) for group in self._buckets.all_of(split))

    def encode(self, params: Params, batch: Batch) -> Array:
        """Returns the frames' features, which the LSTM reads as they are."""
        return jnp.asarray(batch.inputs)

    def loss(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns the mean cross-entropy of the labelled frames."""
        labels, counted = batch.targets[0], _counted(batch)
        losses = layers.cross_entropy(params, h, jnp.maximum(labels, 0))
        return jnp.where(counted, losses, 0).sum() / jnp.maximum(counted.sum(), 1)

    def logits(self, params: Params, h: Array, batch: Batch) -> Logits:
        """Returns each frame's logits, with its weight in the loss."""
        counted = _counted(batch)
        return Logits(layers.logits(params, h), counted / jnp.maximum(counted.sum(), 1))

    def predict(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns each frame's log probabilities of the phones."""
        return jax.nn.log_softmax(layers.logits(params, h))

    def chip_head(self, params: Params) -> FloatHead:
        """Returns the output layer, applied at every frame."""
        return layers.output_head(params)

    def predict_from_head(self, outputs: Array, batch: Batch) -> Array:
        """Returns each frame's log probabilities, given its logits."""
        return jax.nn.log_softmax(outputs)

    def score(self, predictions: Iterable[tuple[Any, Batch]]) -> float:
        """Returns the phone error rate after Viterbi decoding, or NaN if a score is not finite."""
        errors = phones = 0
        for scores, batch in predictions:
            if not np.isfinite(scores).all():
                return float("nan")
            for place, length in enumerate(np.asarray(batch.valid).sum(0)):
                if length:
                    heard = timit.merge_repeats(viterbi(scores[:length, place], self._transitions))
                    reference = timit.merge_repeats(batch.targets[1][place])
                    errors += self._distance(heard, reference)
                    phones += len(reference)
        return errors / max(phones, 1)
