"""QKeras's quantisers, as it applies them at inference."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from brds.interop.found import Unsupported
from brds.nn.activations import SIGMOID, TANH, Activation

HARD_SIGMOID = Activation("hard_sigmoid", 0.5, 0.5)  # QKeras has its own.
_EPSILON = np.float32(1e-7)
_SCALE_ROUNDS = 5
_POSITIONAL = {
    "quantized_bits": ("bits", "integer", "symmetric", "keep_negative", "alpha"),
    "quantized_tanh": ("bits", "use_stochastic_rounding", "symmetric", "use_real_tanh"),
    "quantized_sigmoid": ("bits", "symmetric", "use_real_sigmoid"),
    "quantized_relu": ("bits", "integer", "use_sigmoid", "negative_slope"),
}


def parse(given: Any) -> tuple[str, dict[str, Any]]:
    """Returns a quantiser's name and settings, from a config or text like quantized_bits(8,0)."""
    if isinstance(given, dict):
        return str(given["class_name"]), given.get("config") or {}
    call = ast.parse(str(given)[:200], mode="eval").body
    if not isinstance(call, ast.Call):
        return str(given), {}
    name = ast.unparse(call.func)
    places = zip(_POSITIONAL.get(name, ()), call.args, strict=False)
    named = [*places, *((str(keyword.arg), keyword.value) for keyword in call.keywords)]
    return name, {key: ast.literal_eval(value) for key, value in named}


def activation(given: Any) -> Activation:
    """Returns the smooth function that a quantised activation rounds."""
    name, settings = parse(given)
    if name == "quantized_tanh":
        return TANH if settings.get("use_real_tanh") else Activation("hard_tanh")
    if name == "quantized_sigmoid":
        return SIGMOID if settings.get("use_real_sigmoid") else HARD_SIGMOID
    is_plain = not (settings.get("use_sigmoid") or settings.get("negative_slope"))
    if name == "quantized_relu" and is_plain:
        top = 2.0 ** settings.get("integer", 0) * (1 - 2.0 ** -settings.get("bits", 8))
        return Activation("relu", clip=top)
    raise Unsupported(
        f"its activation {name[:40]} has no table; use quantized_tanh, _sigmoid or _relu"
    )


def _bits_settings(given: Any) -> dict[str, Any]:
    name, settings = parse(given)
    usual = {"bits": 8, "integer": 0, "symmetric": 0, "keep_negative": True, "alpha": None}
    settings = usual | settings
    is_plain = settings.get("qnoise_factor", 1) == 1 and settings.get("scale_axis") is None
    if name != "quantized_bits" or not is_plain or not 1 < settings["bits"] <= 32:
        raise Unsupported(
            f"its quantiser {name[:40]} is not a plain quantized_bits of 2 bits or more"
        )
    return settings


def state_limit(given: Any) -> float:
    """Returns the largest value of a state quantiser, at which the cell state is clipped."""
    settings = _bits_settings(given)
    is_scaled = settings["alpha"] not in (None, 1)
    if is_scaled or not settings["keep_negative"] or settings["integer"] < 0:
        raise Unsupported(
            "its state quantiser is scaled, unsigned or cuts h short; use a plain one"
        )
    return 2.0 ** settings["integer"] * (1 - 2.0 ** (1 - settings["bits"]))


def _by_column(values: np.ndarray, top: int, powers_of_two: bool) -> np.ndarray:
    """Quantises each column with its own step, refined by least squares if a power of two."""

    def power(step: np.ndarray) -> np.ndarray:
        return 2 ** np.round(np.log2(step + _EPSILON))

    def levels(step: np.ndarray) -> np.ndarray:
        return np.sign(values) * np.minimum(np.floor(np.abs(values) / step + 0.5), top)

    step = np.abs(values).max(0) / top
    if not powers_of_two:
        return np.nan_to_num(levels(step)) * step
    step = power(step)
    for _ in range(_SCALE_ROUNDS):
        whole = levels(step)
        fit, size = values * whole, whole * whole
        if values.ndim > 1:
            fit, size = fit.mean(0), size.mean(0)
        step = power(fit / (size + _EPSILON))
    return whole * step


def of_weights(given: Any, is_kernel: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Returns the function with which a weight quantiser rounds a kernel or a bias."""
    settings = _bits_settings(given)
    alpha = settings["alpha"] or ("auto_po2" if is_kernel else 1)
    unit = 2.0 ** settings["integer"]
    steps = 2 ** (settings["bits"] - bool(settings["keep_negative"]))

    @np.errstate(all="ignore")
    def quantised(values: np.ndarray) -> np.ndarray:
        if isinstance(alpha, str):
            return unit * _by_column(values / unit, 2 ** (settings["bits"] - 1) - 1, "po2" in alpha)
        lowest = bool(settings["keep_negative"]) * (bool(settings["symmetric"]) - steps)
        return alpha * unit / steps * np.clip(np.round(values * steps / unit), lowest, steps - 1)

    return quantised
