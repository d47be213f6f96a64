"""RTNeural's JSON, a list of layers with Keras's weights, and what AIDA-X adds to it."""

import copy
import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from brds.interop import gates
from brds.interop.chains import Chain, Statistics, Step
from brds.interop.found import Changes, FoundLayer, FoundLinear, ImportedModel, as_linear
from brds.nn.head import SKIP, Linear, Scaling, with_constant
from brds.support.errors import BrdsError

_RECURRENT = ("lstm", "gru")
_ACTIVATIONS = ("tanh", "relu", "sigmoid", "softmax", "elu")  # All that RTNeural has.
_MOST_DECIBELS = 90  # At minus this, AIDA-X mutes.

Named = tuple[str, str, dict[str, Any]]  # A layer's name, its kind and its entry.


@np.errstate(over="ignore")
def array_of(values: Any) -> np.ndarray:
    """Returns JSON's nested lists of numbers as float32."""
    array = np.array(values)
    if array.dtype.kind not in "iuf":
        raise ValueError("its weights are not numbers")
    return array.astype(np.float32)


def _named_layers(model: dict[str, Any]) -> list[Named]:
    named, counts = [], Counter[str]()
    for layer in model["layers"]:
        kind = str(layer["type"]).removeprefix("time-distributed-")
        named.append((kind + f"_{counts[kind]}" * bool(counts[kind]), kind, layer))
        counts[kind] += 1
    return named


def _gain(model: dict[str, Any], key: str) -> float:
    """Returns a gain in decibels as a factor. Like the plugin, it ignores all but a number."""
    decibels = model[key] if type(model.get(key)) in (int, float) else 0
    if not abs(decibels) < _MOST_DECIBELS:
        raise BrdsError(f"has an {key} of {decibels} dB; give one within {_MOST_DECIBELS} dB of 0")
    return float(10 ** (decibels / 20))


def _steps(named: Named, linears: dict[str, FoundLinear]) -> list[Step] | None:
    """Returns a layer's steps in a head, or None if a head cannot hold it."""
    name, kind, layer = named
    if kind == "activation" or name in linears:
        own: list[Step] = [name] * (name in linears)
        if (activation := layer.get("activation") or "linear") == "linear":
            return own
        return [*own, activation] if activation in _ACTIVATIONS else None
    if kind == "batchnorm":
        *affine, mean, variance = map(array_of, layer["weights"])
        gamma, beta = affine or (1.0, 0.0)
        return [Statistics(gamma, beta, mean, variance, layer["epsilon"]).scaling(name)]
    if kind == "prelu" and len(slopes := np.unique(array_of(layer["weights"]))) == 1:
        return [with_constant("leaky_relu", slopes[0])]
    return None


def read(model: dict[str, Any]) -> ImportedModel:
    """Reads the model's layers, which RTNeural always runs with sigmoid and tanh.

    AIDA-X gives out_gain (f(in_gain x) + in_gain x), where the second term is there only with
    in_skip. The input's gain is read as part of the first layer's weights for the sound, which
    is its first input; any others are knobs.
    """
    named = _named_layers(model)
    in_gain, out_gain = _gain(model, "in_gain"), _gain(model, "out_gain")
    names, layers, linears, feeders = [name for name, _, _ in named], list[FoundLayer](), {}, {}
    for place, (name, kind, layer) in enumerate(named):
        if kind in _RECURRENT:
            kernel, recurrent, bias = map(array_of, layer["weights"])
            kernel[0] *= 1 if place else in_gain
            biases = list(np.atleast_2d(bias))
            if len(biases) != 1 + (kind == "gru"):
                raise ValueError(f"{name} has {len(biases)} biases")
            found = gates.examine(name, kernel.T, recurrent.T, biases, gates.KERAS)
            if place and named[place - 1][1] in _RECURRENT:
                found = found._replace(below=names[place - 1])
            elif place:
                feeders[name] = names[place - 1]
            layers.append(found)
        elif kind == "dense":
            kernel, *rest = map(array_of, layer["weights"])
            if linear := as_linear(kernel.T, rest[0] if rest else None):
                linears[name] = FoundLinear(linear)

    def gain(name: str, factor: float) -> list[Step]:
        return [] if factor == 1 else [Scaling.of(name, factor, 0)]

    def chains(stack: Sequence[str]) -> list[Chain]:
        chain = Chain(())
        for layer in named[names.index(stack[-1]) + 1 :]:
            if (steps := _steps(layer, linears)) is None:
                return [chain._replace(obstacle=layer[0][:40])]
            chain = chain.then(*steps)
        if not (isinstance(skips := model.get("in_skip"), int | float) and skips >= 1):
            return [chain.then(*gain("out_gain", out_gain))]
        if stack[0] != names[0]:
            return [chain._replace(obstacle=f"a skip connection from before {names[0][:40]}")]
        after = gain("out_gain", in_gain * out_gain)
        return [chain.then(*gain("in_gain", 1 / in_gain), SKIP, *after)]

    def rewrite(changed: Changes) -> bytes:
        # A stored example's outputs would no longer be the model's.
        stale = ("input_batch", "output_batch") if changed else ()
        edited = copy.deepcopy({key: value for key, value in model.items() if key not in stale})
        for place, (name, kind, layer) in enumerate(_named_layers(edited)):
            if isinstance(new := changed.get(name), Linear):
                layer["weights"] = [np.asarray(part).T.tolist() for part in new if part is not None]
            elif new:
                w_x, w_h, *biases = gates.stored(new, gates.KERAS)
                w_x[:, 0] /= 1 if place else in_gain
                bias = np.stack(biases) if kind == "gru" else biases[0]
                layer["weights"] = [w_x.T.tolist(), w_h.T.tolist(), bias.tolist()]
        return json.dumps(edited).encode()

    def around(stack: Sequence[str]) -> dict[str, np.ndarray]:
        others = ((name, layer.get("weights", ())) for name, _, layer in named if name not in stack)
        return {f"{k}.{n}": array_of(part) for k, parts in others for n, part in enumerate(parts)}

    hint = "it looks for layers of type lstm or gru"
    return ImportedModel(
        layers, rewrite, hint, lambda: linears, chains=chains, feeders=feeders, around=around
    )
