"""Predicting the next character or word."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from brds.configs.data import Data
from brds.configs.schema import Model, Train
from brds.datasets.text.corpus import Corpus, read_corpus
from brds.nn.head import FloatHead
from brds.tasks import layers
from brds.tasks.base import BaseTask, Logits
from brds.tasks.protocol import Batch, Metric, Params

_EVAL_STREAMS = 32
_EVAL_UNROLL = 32
_MIN_EVAL_STREAM = 256  # Each stream starts from zero state, which short ones would feel.


class Streams:
    """A text as parallel runs of consecutive tokens, in which every token is a target once."""

    def __init__(self, tokens: np.ndarray, first: int, streams: int, unroll: int) -> None:
        self._tokens = np.concatenate([np.array([first], np.int32), tokens])
        self._edges = np.arange(streams + 1) * len(tokens) // streams
        self._unroll = unroll

    def __len__(self) -> int:
        return -(-int(np.diff(self._edges).max()) // self._unroll)

    def batch(self, index: int) -> Batch:
        """Returns the `index`th run of tokens of every stream, with the next tokens as targets."""
        places = self._edges[None, :-1] + index * self._unroll + np.arange(self._unroll)[:, None]
        valid = places < self._edges[None, 1:]
        places = np.where(valid, places, 0)
        return Batch(self._tokens[places], self._tokens[places + 1], valid, continues=index > 0)


def bigram_perplexity(corpus: Corpus, split: str) -> float:
    """Returns the perplexity of a bigram model with Witten-Bell smoothing, as a baseline."""
    size = len(corpus.vocabulary)
    train, held = (corpus.splits[name].astype(np.int64) for name in ("train", split))
    pairs, counts = np.unique(train[:-1] * size + train[1:], return_counts=True)
    unigram = (np.bincount(train, minlength=size) + 1) / (len(train) + size)
    followers = np.maximum(np.bincount(pairs // size, minlength=size), 1)
    before = np.concatenate([[corpus.line_end], held[:-1]])
    wanted = before * size + held
    found = np.minimum(np.searchsorted(pairs, wanted), len(pairs) - 1)
    seen = np.where(pairs[found] == wanted, counts[found], 0)
    total = np.bincount(train[:-1], minlength=size) + followers
    return float(np.exp(-np.log((seen + followers[before] * unigram[held]) / total[before]).mean()))


class LanguageTask(BaseTask):
    """Truncated back-propagation with carried state; perplexity over every token."""

    metric = Metric("perplexity", higher_is_better=False)
    embedding, output_layer = layers.EMBEDDING, layers.OUTPUT

    def __init__(self, data: Data, model: Model, train: Train) -> None:
        self._model = model
        self._corpus = corpus = read_corpus(data)
        self._train = Streams(
            corpus.splits["train"], corpus.line_end, train.batch_size, train.unroll
        )
        self.input_size = model.embedding_size
        self.steps_per_epoch = len(self._train)
        self.facts = {**corpus.facts, "bigram_valid": bigram_perplexity(corpus, "valid")}
        self.files = {"vocabulary.json": corpus.vocabulary.tokens}

    def init(self, key: PRNGKeyArray) -> Params:
        """Returns a random embedding and output layer."""
        size = len(self._corpus.vocabulary)
        return layers.init_both(key, self._model, size, size)

    def train_batch(self, step: int) -> Batch:
        """Returns the next tokens of each training stream, starting again after an epoch."""
        return self._train.batch(step % self.steps_per_epoch)

    def eval_batches(self, split: str) -> Iterator[Batch]:
        """Returns batches that cover a split once, as parallel streams."""
        shortest = min(len(self._corpus.splits[name]) for name in ("valid", "test"))
        count = min(_EVAL_STREAMS, max(1, shortest // _MIN_EVAL_STREAM))
        streams = Streams(self._corpus.splits[split], self._corpus.line_end, count, _EVAL_UNROLL)
        return map(streams.batch, range(len(streams)))

    def encode(self, params: Params, batch: Batch) -> Array:
        """Returns the tokens' embeddings."""
        return params[layers.EMBEDDING][batch.inputs]

    def predict(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns the negative log-likelihood of the batch's tokens."""
        return jnp.where(batch.valid, layers.cross_entropy(params, h, batch.targets), 0).sum()

    def chip_head(self, params: Params) -> FloatHead:
        """Returns the output layer, applied at every step."""
        return layers.output_head(params)

    def predict_from_head(self, outputs: Array, batch: Batch) -> Array:
        """Returns the negative log-likelihood of the batch's tokens, given their logits."""
        losses = optax.softmax_cross_entropy_with_integer_labels(outputs, batch.targets)
        return jnp.where(batch.valid, losses, 0).sum()

    def loss(self, params: Params, h: Array, batch: Batch) -> Array:
        """Returns the cross-entropy, summed over time and averaged over the batch, as Zaremba's."""
        return self.predict(params, h, batch) / h.shape[1]

    def logits(self, params: Params, h: Array, batch: Batch) -> Logits:
        """Returns the logits of the next token at each step."""
        return Logits(layers.logits(params, h), jnp.asarray(batch.valid) / h.shape[1])

    def score(self, predictions: Iterable[tuple[Any, Batch]]) -> float:
        """Returns the perplexity over all tokens."""
        totals = [(float(nats), int(np.sum(batch.valid))) for nats, batch in predictions]
        nats, tokens = np.sum(totals, axis=0)
        with np.errstate(over="ignore"):
            return float(np.exp(nats / tokens))
