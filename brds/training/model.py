"""A task's layers with an LSTM between them, as one pytree."""

from typing import NamedTuple

import jax
from flax import nnx

from brds.configs.schema import Config
from brds.nn.lstm import LSTM
from brds.nn.weights import Layers, Masks, full_masks
from brds.tasks.base import BaseTask
from brds.tasks.protocol import Params


class Model(NamedTuple):
    outer: Params
    lstm: Layers


class Pruned(NamedTuple):
    model: Model
    masks: Masks


def init_model(task: BaseTask, config: Config) -> Model:
    outer_key, lstm_key = jax.random.split(jax.random.key(config.seed))
    if task.pretrained:
        return Model(task.init(outer_key), task.pretrained)
    lstm = LSTM(
        task.input_size,
        config.model.hidden_size,
        config.model.layers,
        init_scale=config.model.init_scale,
        forget_bias=config.model.forget_bias,
        cell=config.model.cell,
        bidirectional=config.model.bidirectional,
        projection=config.model.projection,
        rngs=nnx.Rngs(lstm_key),
    )
    return Model(task.init(outer_key), lstm.weights)


def outline(task: BaseTask, config: Config) -> Pruned:
    """The shapes of a model and its masks, at no cost."""

    def build() -> Pruned:
        model = init_model(task, config)
        return Pruned(model, full_masks(model.lstm))

    return jax.eval_shape(build)
