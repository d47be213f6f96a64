"""A whole Keras model, run by Keras 3."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from brds.interop.keras import cells, files, loading
from brds.interop.keras.running import all_layers, packed
from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import Arrays, Choose, Sample, cannot_run_whole, missing_input
from brds.interop.runtimes.tapped import Call, Tap, TappedRuntime
from brds.nn.weights import LayerState
from brds.support.errors import BrdsError

# In Keras 2 these hand their masks on to the next layer, which some releases of Keras 3 do not.
_KEEPING_MASKS = "LSTM", "GRU", "SimpleRNN", "RNN", "Bidirectional", "TimeDistributed"


def load_as_trained(content: bytes) -> Any:
    """Returns a file's model. One that Keras 2 saved gets that version's hard_sigmoid and masks."""
    model, keras, old = loading.load(content), loading.import_keras(), cells.KERAS_2_HARD_SIGMOID
    if not cells.is_keras_2(files.version_of(content)):
        return model

    def hard_sigmoid(z: Any) -> Any:
        return keras.ops.clip(old.alpha * z + old.beta, 0, 1)

    for layer in all_layers(model):
        layer.supports_masking |= type(layer).__name__ in _KEEPING_MASKS
        holder = getattr(layer, "cell", layer)
        for name in ("activation", "recurrent_activation"):
            if getattr(holder, name, None) is keras.activations.hard_sigmoid:
                setattr(holder, name, hard_sigmoid)
    return model


class KerasRuntime(TappedRuntime):
    """Loads a model, and replaces the `call` of each chosen layer by a tap."""

    @jax.numpy_rank_promotion("allow")
    def __init__(self, content: bytes, arrays: Arrays, choose: Choose) -> None:
        self.layers = choose(None)
        self._model, self._keras = load_as_trained(content), loading.import_keras()
        for layer in all_layers(self._model):
            # On a GPU, cuDNN would run both halves of a Bidirectional at once, past the taps.
            if hasattr(layer, "use_cudnn"):
                layer.use_cudnn = False
        named = ((one.name, half) for one in self.layers for half in self._directions(one.name))
        self._taps = [
            self._tap(half, Tap(name, range(n, n + 1))) for n, (name, half) in enumerate(named)
        ]
        first, *others = self._model.inputs
        self._dealt = sampling.deal(arrays, [other.name for other in others], first.shape[1:])
        self.samples = self._dealt.samples
        for other in others:
            if other.name not in arrays and not self._is_a_state(other):
                raise missing_input(other.name)
        self._output_axes = self._find_output_axes()

    def _is_a_state(self, given: Any) -> bool:
        """Returns whether an input of the model is a layer's initial state, which may be zero."""
        return given.shape[1:] in [(layer.hidden_size,) for layer in self.layers] and any(
            given is source
            for layer in all_layers(self._model)
            if isinstance(layer, (self._keras.layers.RNN, self._keras.layers.Bidirectional))
            # A layer that only its wrapper calls has no input.
            for source in self._keras.tree.flatten(getattr(layer, "input", None))[1:]
        )

    def _directions(self, name: str) -> list[Any]:
        matches = [layer for layer in all_layers(self._model) if layer.name == name]
        if len(matches) == 1 and isinstance(matches[0], self._keras.layers.Bidirectional):
            return [matches[0].forward_layer, matches[0].backward_layer]
        if len(matches) != 1 or not isinstance(matches[0], self._keras.layers.RNN):
            raise cannot_run_whole(
                f"{name} is inside a wrapper, or is not the only layer of its name"
            )
        return matches

    def _tap(self, layer: Any, tap: Tap) -> Tap:
        ops, flatten, own = self._keras.ops, self._keras.tree.flatten, layer.call
        has_c = self.stack[tap.layers[0]].cell.definition.has_c
        if layer.stateful:
            raise BrdsError(f"{tap.name} is stateful; save the model with stateful=False")

        def call(sequences: Any, initial_state: Any = None, mask: Any = None, **more: Any) -> Any:
            x, given = self._array(sequences), flatten(mask)[0]
            real = np.ones(x.shape[:2], bool) if given is None else self._array(given) > 0
            if tap.script:
                real = real[:, ::-1] if layer.go_backwards else real
                h, (last,) = tap.next_outputs(real)
                h = h * real[..., None] if layer.zero_output_for_mask else h
                parts = [h if layer.return_sequences else h[:, -1], *last[: 1 + has_c]]
                output, *states = (ops.convert_to_tensor(p, layer.compute_dtype) for p in parts)
                result = (output, *states) if layer.return_state else output
            else:
                first = [self._array(part) for part in flatten(initial_state) if part is not None]
                start = (LayerState(first[0], first[-1]),) if first else None
                tap.calls.append(Call(x, real, start))
                result = own(sequences, initial_state=initial_state, mask=mask, **more)
            self._states += result[1:] if layer.return_state else []
            return result

        layer.call = call
        return tap

    def _array(self, tensor: Any) -> Any:
        return np.asarray(self._keras.ops.convert_to_numpy(tensor), np.float32)

    @jax.numpy_rank_promotion("allow")
    def _forward(self, samples: Sequence[Sample]) -> list[np.ndarray]:
        main, *varied = map(np.stack, zip(*samples, strict=True))
        given = dict(zip(self._dealt.names, varied, strict=True)) | self._dealt.constants
        inputs = [main.astype(self._model.inputs[0].dtype)]
        for other in self._model.inputs[1:]:
            value = given.get(other.name, 0)
            if other.name not in self._dealt.names:  # One value serves every sample.
                value = np.zeros((len(main), *other.shape[1:])) + value
            inputs.append(np.asarray(value).astype(other.dtype))
        result = self._model(packed(self._model, inputs), training=False)
        outputs = [part for part in self._keras.tree.flatten(result) if "float" in str(part.dtype)]
        return list(map(self._array, self._without_states(outputs)))
