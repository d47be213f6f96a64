"""Training through the fixed-point datapath.

The forward pass is the emulator itself. The backward pass is floating point's, run along the
emulator's words, so rounding and saturation pass gradients straight through.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from brds.hw import emulator
from brds.hw.arithmetic.datapath import Datapath
from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.design.building import Plan, build_layer, stored_weights
from brds.hw.emulator import steps as emulated
from brds.hw.emulator.decoding import decode_layer
from brds.nn import recurrence, stepping
from brds.nn.cells import PLAIN
from brds.nn.weights import GATES, LayerState, LayerWeights
from brds.support import progress
from brds.training.checkpoints import Checkpoints
from brds.training.loop import Trainer, linear_schedule
from brds.training.model import Model, Pruned
from brds.training.objectives import task_loss
from brds.training.step import RunLayer


def _forward(
    datapath: Datapath,
    plan: Plan,
    weights: LayerWeights,
    x: Array,
    state: LayerState,
    valid: Array,
) -> tuple[tuple[Array, LayerState], Any]:
    """Runs the paper's LSTM in the emulator. Returns its outputs, and the backward pass's tape."""
    frac = plan.frac
    x_words, layer = datapath.activations.to_words(x, frac.x), build_layer(datapath, plan, weights)
    seen, last = emulated.run_layer(
        datapath,
        decode_layer(datapath, layer, x.shape[1]),
        x_words,
        emulator.first_layer_state(datapath, layer, x.shape[1], state),
        valid,
        emulated.words("h", "h_before", "c_before", "tanh_c", *GATES),
    )

    h, h_before, c_before, tanh_c, *gates = emulated.batch_first(seen)

    def real_state(h: Array, c: Array) -> LayerState:
        return LayerState(to_floats(h, frac.h), to_floats(c, frac.c))

    def activation(words: Array, lowest: int) -> Array:
        # A table may overshoot a little, which would flip the sign of the derivative.
        return jnp.clip(to_floats(words, frac.gate), lowest, 1)

    tape = recurrence.Tape(
        real_state(h_before, c_before),
        tuple(activation(words, -(gate == "g")) for gate, words in zip(GATES, gates, strict=True)),
        activation(tanh_c, -1),
    )
    saved = stored_weights(datapath, plan, weights), to_floats(x_words, frac.x), valid, tape
    return (to_floats(h, frac.h), real_state(*last)), saved


def _guided(
    datapath: Datapath,
    plan: Plan,
    weights: LayerWeights,
    x: Array,
    state: LayerState,
    valid: Array,
) -> tuple[Array, LayerState]:
    """Runs any cell's float equations, with h and c set to the emulator's at every step."""
    frac, (floats, given, first) = plan.frac, jax.lax.stop_gradient((weights, x, state))
    layer = build_layer(datapath, plan, floats)
    seen, _ = emulated.run_layer(
        datapath,
        decode_layer(datapath, layer, x.shape[1]),
        datapath.activations.to_words(given, frac.x),
        emulator.first_layer_state(datapath, layer, x.shape[1], first),
        valid,
        emulated.words("h", "c"),
    )
    h, c = emulated.batch_first(seen)
    guide = LayerState(to_floats(h, frac.h), to_floats(c, frac.c))
    stored = jax.tree.map(
        lambda own, to: to + (own - jax.lax.stop_gradient(own)),
        weights,
        stored_weights(datapath, plan, floats),
    )
    signals, last = stepping.run(stored, jnp.where(valid[..., None], x, 0), state, valid, guide)
    return signals["h"], last


def straight_through(datapath: Datapath, plan: Plan) -> RunLayer:
    """Returns a differentiable `recurrence.run_layer` whose outputs are exactly the hardware's."""
    if plan.geometry.cell != PLAIN or plan.geometry.has_start:
        return functools.partial(_guided, datapath, plan)
    forward = functools.partial(_forward, datapath, plan)
    run_layer = jax.custom_vjp(lambda *arguments: forward(*arguments)[0])
    run_layer.defvjp(forward, recurrence.backward)
    return run_layer


def finetune(
    plain: Trainer,
    pruned: Pruned,
    datapath: Datapath,
    plans: tuple[Plan, ...],
    checkpoints: Checkpoints,
    steps: int,
    rate: float,
    offset: int,
    unvaried: bool,
) -> Model:
    """Returns the model after `steps` through the datapath, resuming from any checkpoint.

    The masks, scales, formats and tables are held fixed.
    """
    # Dropout scales up what it keeps, past the range that the formats were chosen for.
    objective = task_loss(plain.task, plain.settings.train, dropout=0.0)
    run_layers = [straight_through(datapath, plan) for plan in plans]
    trainer = Trainer(
        plain.task, plain.settings, plain.curves, objective=objective, run_layers=run_layers
    )
    if unvaried and plain.task.unvaried_batch:
        trainer.batches = plain.task.unvaried_batch
    bits = plans[0].least[0].weight_bits
    name = f"finetune_{bits}bit_{checkpoints.root.name[:6]}"  # A curve for each design.
    step = checkpoints.step(name)
    state = trainer.start(pruned) if step is None else trainer.load(checkpoints, name)
    schedule, left = linear_schedule(rate, steps), range(step or 0, steps)
    with progress.bar("Fine-tuning", left.stop, left.start) as bar:
        trained = trainer.train({name: state}, left, schedule, checkpoints, bar, offset=offset)
    return trained[name].model
