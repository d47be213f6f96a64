"""Imitating the user's own model on samples of its inputs."""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from brds.configs.data import Data
from brds.configs.schema import Model, Train
from brds.datasets.series import arrays
from brds.interop import heads
from brds.nn.head import FloatHead
from brds.nn.weights import Activity, Layers, State
from brds.results.verdict import Basis, Judgement
from brds.tasks.base import BaseTask
from brds.tasks.imitation import facts, held_out, judging, own_metric, sources
from brds.tasks.imitation.comparison import Comparison, Predictions
from brds.tasks.imitation.copying import Copies
from brds.tasks.imitation.readout import find_readout, h_error
from brds.tasks.imitation.sources import InMemory
from brds.tasks.imitation.stress import Stress
from brds.tasks.imitation.windows import Windows
from brds.tasks.protocol import Batch, Metric, Params

# Retraining takes about this many products, and between these many steps.
_PRODUCTS, _RETRAINING_STEPS = 1.4e11, (400, 2000)


class Goals(NamedTuple):
    """What the search and the hardware will ask of the task.

    Attributes:
      weighting: how far h's error is weighted by the outputs' sensitivity, from 0 to 1.
      has_tolerance: the model may be retrained several times, and must hold at other levels too.
      head_on_chip: the accelerator will run the layers after h too.
    """

    weighting: float
    has_tolerance: bool
    head_on_chip: bool


class ImitationTask(BaseTask):
    """The dense model is the teacher, and the metric is the error against its outputs."""

    def __init__(
        self,
        data: Data,
        model: Model,
        train: Train,
        seed: int,
        goals: Goals,
        in_memory: InMemory | None = None,
    ) -> None:
        self._goals, self._in_memory = goals, in_memory or InMemory()
        function = self._in_memory.metric
        if model.metric and not function:
            function = own_metric.load(model.metric)
        self._source = source = sources.read(model, data, self._in_memory.module)
        self._model_name = Path(str(model.path)).absolute().name
        self.pretrained: Layers = source.weights
        has_bias = (layer.has_bias for layer in source.layers for _ in layer.directions)
        self.biasless = [n for n, has in enumerate(has_bias) if not has]
        self.input_size = self.pretrained[0].w_x.shape[1]
        self.longest_sequence = max(map(len, source.clips.x))
        labels = (
            arrays.read_labels(Path(data.labels), source.samples_given) if data.labels else None
        )
        sources.require_enough_steps(source, data)

        self._readout = readout = find_readout(source, model, goals.head_on_chip, self._model_name)
        self.output_layer, self.reads_cell = readout.output_layer, readout.reads_cell
        self.dense_params, self.overfits = readout.params(), readout.gives_outputs
        name = "relative error of the outputs" if readout.gives_outputs else "relative error"
        self.metric = Metric(name, higher_is_better=False)

        self._splits = held_out.split_source(source, data, readout.stepwise)
        self._held_out = held_out.HeldOut(source.clips, self._splits, train.batch_size)
        self.copies = Copies(source, readout, model, self._splits.stretches["test"])
        self._plan_training(data, train, seed)
        self._comparison = Comparison(source, readout, self._held_out, labels, model.classifier)
        self.measure = None
        if function:
            name = str(model.metric).rpartition(":")[2]
            self.measure = own_metric.Measure(function, name, self._comparison.dense_cases("valid"))
        readout.prepare(self.train_batch(0))
        self.host_reads, self.decides_once = readout.host_reads, not readout.stepwise

        self._advice = (
            None if readout.gives_outputs else heads.advice(source.reading, source.layers)
        )
        also = [*self.dense_params.values(), *(labels or ())]
        self.facts = facts.gather(source, self._splits, self._model_name, data, also)
        facts.announce(self.facts, self._model_name, self._advice)

    def _plan_training(self, data: Data, train: Train, seed: int) -> None:
        """Sets up the training batches, and how many steps retraining takes by default."""
        readout, fitted = self._readout, self._splits.stretches["train"]
        self._windows = windows = Windows(
            self.pretrained,
            self._source.clips,
            fitted,
            train,
            seed,
            data.perturbation,
            to_the_end=not readout.stepwise,
            for_outputs=readout.gives_outputs,
            other_levels=self.stress.other_levels if self._goals.has_tolerance else (),
        )
        self.steps_per_epoch = windows.steps_per_epoch
        if windows.spread and data.perturbation is None:
            self.unvaried_batch = functools.partial(windows.batch, varied=False)
        if readout.gives_outputs:
            steps = round(_PRODUCTS / windows.products, -2)
            # Only varied inputs bear more steps, and a tolerance retrains several times.
            has_time = windows.is_cheap and readout.stepwise and not self._goals.has_tolerance
            self.retraining_steps = int(np.clip(steps, *_RETRAINING_STEPS)) * (1 + has_time)

    def host_weights(self, params: Params) -> Mapping[str, Any]:
        """Returns the float layers around the LSTM, for the bundle."""
        return self._readout.host_weights(params)

    def weights_around(self, params: Params) -> Mapping[str, Any]:
        """Returns the tensors of the user's file that are no part of the stack."""
        return self._source.reading.around([layer.name for layer in self._source.layers])

    def write_model(self, params: Params, layers: Layers, folder: Path) -> None:
        """Writes a copy of the user's model, in its own format, with the retrained weights."""
        self.copies.write(params, layers, folder / str(self.facts["copy"]))

    def init(self, key: PRNGKeyArray) -> Params:
        """Returns the head's original parameters, if there is a head."""
        return jax.tree.map(jnp.asarray, self.dense_params)

    def train_batch(self, step: int) -> Batch:
        """Returns a step's inputs, with the dense LSTM's activity as the targets."""
        return self._windows.batch(step)

    def settled_batch(self, step: int) -> Batch:
        """Returns long runs of inputs, since each window of `train_batch` starts from rest."""
        return self._windows.long_batch(step)

    def eval_batches(self, split: str) -> Iterator[Batch]:
        """Returns the batches of a held-out split."""
        return self._held_out.batches(split)

    def encode(self, params: Params, batch: Batch) -> Array:
        """Returns the recorded inputs of the LSTM."""
        return jnp.asarray(batch.inputs[0])

    def initial_state(self, batch: Batch) -> State | None:
        """Returns the state that the model gave each sequence, or None for the layers' own."""
        return batch.inputs[1]

    def read(self, activity: Activity) -> Activity:
        """Returns the whole activity, since a readout may use any layer's h or c."""
        return activity

    def loss(self, params: Params, h: Any, batch: Batch) -> Array:
        """Returns a mix of h's error and the outputs', which alone would overfit few inputs."""
        if not self._readout.gives_outputs:
            return h_error(h, batch)
        share = self._goals.weighting
        return (1 - share) * h_error(h, batch) + share * self._readout.error(params, h, batch)

    def predict(self, params: Params, h: Any, batch: Batch) -> Any:
        """Returns the readout's prediction."""
        return self._readout.predict(params, h, batch.inputs[0])

    def chip_head(self, params: Params) -> FloatHead | None:
        """Returns the readout as layers that the accelerator can run, or None."""
        return self._readout.head(params)

    @functools.cached_property
    def stress(self) -> Stress:
        """Runs of inputs beyond the samples, on which a design is checked."""
        return Stress(self._source, self._readout, self._splits.stretches["train"])

    @property
    def usual_level(self) -> float:
        """The RMS of the dense model's outputs on validation data; 1 if they are all zero."""
        return self._comparison.dense_level

    def score(self, predictions: Predictions) -> float:
        """Returns the relative error against the dense model's outputs."""
        return judging.relative_error(self._comparison.cases(predictions))

    def judge(self, predictions: Predictions) -> Judgement:
        """Returns all that the verdict says of one model."""
        cases, (decide, _) = self._comparison.cases(predictions), self._comparison.decisions
        doubt = judging.doubt_of(self._splits.sequences("test"), self._splits.tails)
        return judging.judge(cases, doubt, self._readout.stepwise, decide, self.measure)

    def basis(self) -> Basis:
        """Returns what the verdict rests on: which outputs are judged, and on how much data."""
        return Basis(
            judged=self._readout.name,
            sequences=self._splits.sequences("test"),
            steps=self._splits.steps("test"),
            stepwise=self._readout.stepwise,
            tails=self._splits.tails,
            certain_classifier=self._comparison.decisions[1],
            own_state=self._source.clips.starts is not None,
            in_memory=any(part is not None for part in self._in_memory),
            metric=self.measure.described if self.measure else None,
            advice=self._advice,
        )
