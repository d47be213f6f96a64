"""Imitating the user's own LSTM on samples of its inputs."""

import functools
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from brds.configs.schema import Config
from brds.datasets import doubts
from brds.datasets.arrays import read_float_sequences
from brds.datasets.splits import SPLITS, hold_out
from brds.interop import found, models
from brds.nn import recurrence
from brds.nn.weights import Layers, widths
from brds.support import files, progress
from brds.support.errors import BrdsError
from brds.tasks.base import BaseTask
from brds.tasks.buckets import Buckets, Group
from brds.tasks.protocol import Batch, Metric, Params

_MIN_STEPS = 100
_WINDOW = 1024  # The most steps that are run from one zero state.
_ENOUGH_SEQUENCES = 10


def _split(sequences: list[np.ndarray], share: float) -> dict[str, list[np.ndarray]]:
    """Whole sequences are held out where there are enough, and otherwise the end of each."""
    if len(sequences) >= _ENOUGH_SEQUENCES:
        splits = hold_out(sequences, SPLITS[1:], share)
    else:
        cuts = [
            np.split(s, len(s) - int(np.ceil(share * len(s))) * np.array([2, 1]))
            for s in sequences
            if len(s) > 4
        ]
        splits = dict(zip(SPLITS, map(list, zip(*cuts, strict=True)), strict=True))
    for split in SPLITS[1:]:
        splits[split] = [
            s[n : n + _WINDOW] for s in splits[split] for n in range(0, len(s), _WINDOW)
        ]
    return {
        split: [sequence for sequence in part if len(sequence)] for split, part in splits.items()
    }


@jax.jit
def _outputs(teacher: Layers, x: Array, valid: Array) -> Array:
    return recurrence.record_signals(teacher, x, valid)[-1].h


class ImitationTask(BaseTask):
    """The dense LSTM is the teacher, and the metric is the error against its outputs."""

    metric = Metric("relative error", higher_is_better=False)

    def __init__(self, config: Config) -> None:
        if config.model.path is None or config.data.path is None:
            raise BrdsError(
                "imitation needs a model and its inputs; use brds compress MODEL INPUTS"
            )
        self._path, inputs = Path(config.model.path), Path(config.data.path)
        self._reading = models.read(self._path, config.model.gates)
        self._layers = found.choose(self._reading, config.model.names, self._path.name)
        self.pretrained: Layers = tuple(layer.weights for layer in self._layers if layer.weights)
        self.biasless = [n for n, layer in enumerate(self._layers) if not layer.has_bias]
        self.input_size = widths(self.pretrained)[0][0]

        sequences = read_float_sequences(inputs, self.input_size)
        # Refit solves for a whole row, so it needs more steps than a row has weights.
        steps, least = sum(map(len, sequences)), max(_MIN_STEPS, *map(sum, widths(self.pretrained)))
        if steps < least:
            raise BrdsError(f"{inputs} has too little data: {steps} steps; give at least {least}")
        self._splits = splits = _split(sequences, config.data.holdout)
        self._train, self._seed = config.train, config.seed
        self._lengths = np.array(list(map(len, splits["train"])))
        self._pieces = -(-min(int(self._lengths.max()), _WINDOW) // config.train.unroll)
        window = self._pieces * config.train.unroll * config.train.batch_size
        self.steps_per_epoch = self._pieces * -(-int(self._lengths.sum()) // window)
        self._window = functools.lru_cache(maxsize=1)(self._draw_window)
        held = {"train": splits["valid"], "valid": splits["valid"], "test": splits["test"]}
        self._buckets = Buckets(held, min(config.train.batch_size, len(splits["valid"])), 0)

        digest = hashlib.sha256()
        for array in [*jax.tree.leaves(self.pretrained), *sequences]:
            digest.update(str(array.shape).encode() + array.tobytes())
        notes = sorted({layer.note for layer in self._layers if layer.note})
        warnings = [note for note in notes if note == found.EITHER_GATES]
        notes = [note for note in notes if note not in warnings]
        for note in notes:
            progress.note(f"{self._path.name}: {note}")
        warnings += doubts.doubts(sequences)
        for warning in warnings:
            progress.note(f"Warning: {warning}.")
        self.facts = {
            "source": f"{self._path.name} with {inputs.name}",
            "layers": [layer.name for layer in self._layers],
            "notes": notes,
            "read": doubts.described(sequences),
            "warnings": warnings,
            "splits": {split: sum(map(len, splits[split])) for split in SPLITS},
            "counting": "steps",
            "copy": f"pruned_{self._path.name}",
            "sha256": digest.hexdigest(),
        }

    def write_copy(self, layers: Layers, folder: Path) -> None:
        changed = dict(zip((layer.name for layer in self._layers), layers, strict=True))
        files.write_bytes(folder / str(self.facts["copy"]), self._reading.rewrite(changed))

    def init(self, key: PRNGKeyArray) -> Params:
        return {}

    def _draw_window(self, number: int) -> tuple[np.ndarray, ...]:
        """Long runs of input with the teacher's outputs, which training takes piece by piece."""
        rng, size = np.random.default_rng([self._seed, number]), self._train.batch_size
        length, runs = self._pieces * self._train.unroll, []
        for chosen in rng.choice(len(self._lengths), size, p=self._lengths / self._lengths.sum()):
            sequence = self._splits["train"][chosen]
            # With few sequences, random starts keep the rows of a batch from being all alike.
            shortest = length if len(self._lengths) >= size else min(length, len(sequence)) // 2
            start = rng.integers(max(0, len(sequence) - shortest) + 1)
            runs.append(sequence[start : start + length])
        x, valid = Group(np.arange(size), length, size).pad(runs)
        return x, np.asarray(_outputs(self.pretrained, x, valid)), valid

    def train_batch(self, step: int) -> Batch:
        number, piece = divmod(step, self._pieces)
        steps = slice(piece * self._train.unroll, (piece + 1) * self._train.unroll)
        x, h, valid = (part[steps] for part in self._window(number))
        return Batch(x, h, valid, continues=piece > 0)

    def eval_batches(self, split: str) -> Iterator[Batch]:
        for group in self._buckets.all_of(split):
            x, valid = group.pad(self._splits[split])
            yield Batch(x, np.asarray(_outputs(self.pretrained, x, valid)), valid)

    def encode(self, params: Params, batch: Batch) -> Array:
        return jnp.asarray(batch.inputs)

    def loss(self, params: Params, h: Array, batch: Batch) -> Array:
        return ((h - batch.targets) ** 2).sum(2).mean()

    def predict(self, params: Params, h: Array, batch: Batch) -> Array:
        return jnp.stack([((h - batch.targets) ** 2).sum(), (batch.targets**2).sum()])

    def score(self, predictions: Iterable[tuple[Any, Batch]]) -> float:
        error, size = np.array([sums for sums, _ in predictions], np.float64).sum(0)
        ratio = float(np.sqrt(error / max(size, 1e-30)))
        return 0.0 if ratio < 5e-6 else ratio  # The teacher differs from itself by float rounding.
