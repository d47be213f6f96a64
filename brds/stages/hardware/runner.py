"""The emulator in the LSTM's place: floats become words, and the output words floats again."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from brds.hw import emulator
from brds.hw.arithmetic.fixed_point import to_floats
from brds.hw.design.accelerator import Accelerator
from brds.hw.emulator import head
from brds.nn import wiring
from brds.nn.head import apply
from brds.nn.weights import Activity, LayerState, State

_to_words = jax.jit(Accelerator.to_words)


@jax.jit
def _in_floats(accelerator: Accelerator, words: Activity) -> Activity:
    fracs = [layer.frac for layer in accelerator.layers]
    tops = [fracs[level[0]] for level in wiring.levels(wiring.cells_of(accelerator.layers))]
    return Activity(
        tuple(to_floats(h, frac.h) for h, frac in zip(words.outputs, tops, strict=True)),
        tuple(
            LayerState(to_floats(h, frac.h), to_floats(c, frac.c))
            for (h, c), frac in zip(words.state, fracs, strict=True)
        ),
    )


class EmulatedRunner:
    def __init__(self, accelerator: Accelerator) -> None:
        self._whole, self._on_host = accelerator, accelerator.with_head(None)
        self._accelerator = jax.device_put(self._on_host)
        self.runs_head = accelerator.head is not None

    def first_state(self, batch: int, start: State | None) -> State:
        """Returns the words of each layer's state before a sequence."""
        return emulator.first_state(self._accelerator, batch, start)

    def __call__(self, x: Array, state: State, valid: Array) -> tuple[Activity, State]:
        x = _to_words(self._accelerator, x)
        outputs, courses = emulator.run_entries(self._on_host, x, state, valid)
        words = Activity(outputs, tuple(course.last for course in courses))
        floats = _in_floats(self._accelerator, words)
        if built := self._whole.head:
            y = built.to_floats(jnp.asarray(head.run(self._whole, x, outputs[-1], valid)))
            floats = floats._replace(outputs=(*floats.outputs[:-1], apply(built.left_to_host, y)))
        return floats, words.state
