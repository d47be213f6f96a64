"""The emulator in the LSTM's place: floats become words, and the output words floats again."""

import jax
from jaxtyping import Array

from brds.hw import emulator
from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.design.accelerator import Accelerator
from brds.nn.weights import Activity, LayerState, State

_to_words = jax.jit(Accelerator.to_words)


@jax.jit
def _in_floats(accelerator: Accelerator, words: Activity) -> Activity:
    fracs = [layer.frac for layer in accelerator.layers]
    return Activity(
        tuple(to_floats(h, frac.h) for h, frac in zip(words.outputs, fracs, strict=True)),
        tuple(
            LayerState(to_floats(h, frac.h), to_floats(c, frac.c))
            for (h, c), frac in zip(words.state, fracs, strict=True)
        ),
    )


class EmulatedRunner:
    def __init__(self, accelerator: Accelerator) -> None:
        self._accelerator = jax.device_put(accelerator)

    def first_state(self, batch: int, start: State | None) -> State:
        arithmetic, layers = self._accelerator
        return tuple(
            emulator.first_layer_state(arithmetic, layer, batch, start[n] if start else None)
            for n, layer in enumerate(layers)
        )

    def __call__(self, x: Array, state: State, valid: Array) -> tuple[Activity, State]:
        arithmetic, layers = self._accelerator
        x, outputs, final = _to_words(self._accelerator, x), [], []
        for layer, before in zip(layers, state, strict=True):
            (x, _), after = emulator.run_layer(arithmetic, layer, x, before, valid)
            outputs.append(x)
            final.append(after)
        words = Activity(tuple(outputs), tuple(final))
        return _in_floats(self._accelerator, words), words.state
