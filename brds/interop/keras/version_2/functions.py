"""The functions of TensorFlow and of Keras 2's backend that brds knows, with their arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops


def _constant(value: Any) -> Any:
    return np.float32(value) if isinstance(value, list) else value


def _of_two(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, y: function(_constant(x), _constant(y))


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """With no axis, TensorFlow's would mix a batch's samples. Here each is a batch of its own."""

    def reduce(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
        if axis is None:
            return function(x, tuple(range(1, len(x.shape))), keepdims=True)
        return function(x, axis, keepdims=keepdims)

    return reduce


def _spectrum(
    x: Any,
    frame_length: int,
    frame_step: int,
    fft_length: int | None = None,
    window_fn: str | None = "hann_window",
    pad_end: bool = False,
) -> Any:
    """Returns the magnitudes of `tf.signal.stft`, whose window is periodic if it is even."""
    windows: dict[Any, Any] = {"hann_window": np.hanning, "hamming_window": np.hamming}
    window = windows[window_fn](frame_length | 1)[:frame_length] if window_fn else 1
    if pad_end:
        x = ops.pad(x, [(0, 0)] * (len(x.shape) - 1) + [(0, frame_length - 1)])
    frames = ops.multiply(ops.extract_sequences(x, frame_length, frame_step), np.float32(window))
    real, imaginary = ops.rfft(frames, fft_length or 1 << (frame_length - 1).bit_length())
    return ops.sqrt(ops.add(ops.square(real), ops.square(imaginary)))


SPECTRUM = "spectrum"
_PLAIN = "abs", "exp", "log", "negative", "relu", "sigmoid", "softplus", "sqrt", "square", "tanh"
_REDUCING = "max", "mean", "min", "std", "sum"

# By the last part of their names.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ops, name) for name in _PLAIN},
    **{name: _of_two(getattr(ops, name)) for name in ("add", "subtract", "multiply")},
    **{name: _of_two(getattr(ops, name)) for name in ("maximum", "minimum")},
    **{name: _reduction(getattr(ops, name)) for name in _REDUCING},
    **{f"reduce_{name}": _reduction(getattr(ops, name)) for name in _REDUCING},
    **dict.fromkeys(("truediv", "divide"), _of_two(ops.true_divide)),
    "pow": _of_two(ops.power),
    "identity": lambda x: x,
    "softmax": lambda x, axis=None: ops.softmax(x, -1 if axis is None else axis),
    "clip": ops.clip,
    "clip_by_value": lambda x, clip_value_min, clip_value_max: ops.clip(
        x, clip_value_min, clip_value_max
    ),
    "expand_dims": lambda x, axis=-1: ops.expand_dims(x, axis),
    "squeeze": lambda x, axis: ops.squeeze(x, axis),
    "reshape": lambda x, shape: ops.reshape(x, tuple(shape)),
    "transpose": lambda x, perm: ops.transpose(x, perm),
    "permute_dimensions": lambda x, pattern: ops.transpose(x, pattern),
    "pad": lambda x, paddings, mode="constant", constant_values=0: ops.pad(
        x, paddings, mode.lower(), constant_values or None
    ),
    "concat": lambda values, axis: ops.concatenate(values, axis),
    "concatenate": lambda tensors, axis=-1: ops.concatenate(tensors, axis),
    "stack": lambda values, axis=0: ops.stack(values, axis),
    "tensordot": lambda a, b, axes: ops.tensordot(a, _constant(b), axes),
    SPECTRUM: _spectrum,
}
