"""From the user's files to an LSTM stack and the sequences that reach it."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from brds.configs.schema import Config
from brds.datasets import arrays, doubts, padding
from brds.interop import found, models
from brds.interop.runtimes import opening
from brds.interop.runtimes.base import Recording, Runtime, Sample
from brds.nn.weights import Layers, Start, State, amended
from brds.support.errors import BrdsError

# Of the LSTM's inputs that are captured. No retraining gets through more.
_MOST_STEPS, _MOST_VALUES, _LEAST_SAMPLES = 2**21, 2**26, 20
_CHUNK_VALUES = 2**20


class InMemory(NamedTuple):
    """What a Python caller gives that no file can hold."""

    module: Any = None
    metric: Callable[..., Any] | None = None


class Clips(NamedTuple):
    """The samples that are used."""

    numbers: Sequence[int]  # Their places among all that were given.
    given: Sequence[Sample]
    x: Sequence[np.ndarray]  # The real steps that reach the LSTM.
    real: Sequence[np.ndarray]  # Which of all its steps those are.
    starts: State | None  # Of (clip, H); None if all are the layers' own first state.


class Source(NamedTuple):
    reading: found.Reading
    layers: list[found.FoundLayer]
    clips: Clips
    samples_given: int
    digest: Any
    described: str
    warnings: list[str]
    runtime: Runtime | None = None

    @property
    def weights(self) -> Layers:
        return tuple(found.entries(self.layers).values())


def add_to(digest: Any, parts: Iterable[np.ndarray]) -> Any:
    for array in parts:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).view(np.uint8) if array.ndim else array.tobytes())
    return digest


def _of_lstm(config: Config, path: Path, inputs: Path) -> Source:
    reading = models.read(path, config.model.gates)
    layers = found.choose(reading, config.model.names, path.name)
    width = layers[0].input_size or 0
    try:
        sequences = arrays.read_float_sequences(inputs, width)
    except BrdsError as error:
        if reading.runtime and "; give" in str(error) and "NaN" not in str(error):
            raise BrdsError(f"{error}, or --scope=model if they are the whole model's") from error
        raise
    weights = jax.tree.leaves([layer.directions for layer in layers])
    digest = add_to(hashlib.sha256(), [*weights, *sequences])
    warnings, spans = doubts.doubts(sequences), [slice(None)] * len(sequences)
    if config.data.padding != "keep" and (unpadded := padding.real_spans(sequences)):
        spans = unpadded
        warnings.append(
            f"{padding.share(spans, sequences):.0%} of the steps look like padding, and were left "
            "out; give --config.data.padding=keep if your model reads them"
        )
    real = [np.zeros(len(sequence), bool) for sequence in sequences]
    for flags, span in zip(real, spans, strict=True):
        flags[span] = True
    x = [sequence[span] for sequence, span in zip(sequences, spans, strict=True)]
    clips = Clips(range(len(x)), [(sequence,) for sequence in sequences], x, real, None)
    return Source(reading, layers, clips, len(x), digest, doubts.described(sequences), warnings)


def _capture(runtime: Runtime) -> Clips:
    """A random share of the samples, where all would be more than can be used."""
    order = np.random.RandomState(0).permutation(len(runtime.samples)).tolist()
    chunk = max(1, _CHUNK_VALUES // runtime.samples[0][0].size)
    kept: dict[int, Recording] = {}
    steps = values = 0
    for start in range(0, len(order), chunk):
        if start >= _LEAST_SAMPLES and (steps > _MOST_STEPS or values > _MOST_VALUES):
            break
        numbers = order[start : start + chunk]
        recordings = runtime.record([runtime.samples[number] for number in numbers])
        for number, recording in zip(numbers, recordings, strict=True):
            if not np.isfinite(recording.x).all():
                raise BrdsError(f"sample {number} gives the LSTM NaN or Inf; leave it out")
            if len(recording.x):
                kept[number] = recording._replace(outputs=np.empty(0))
                steps, values = steps + len(recording.x), values + recording.x.size
    if not (numbers := sorted(kept)):
        raise BrdsError("the model masks every step of these inputs; give real ones")
    x, real, starts, _ = zip(*map(kept.__getitem__, numbers), strict=True)
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *starts)
    is_zero = not any(part.any() for part in jax.tree.leaves(stacked))
    return Clips(
        numbers, [runtime.samples[n] for n in numbers], x, real, None if is_zero else stacked
    )


def _with_stored_states(
    layers: list[found.FoundLayer], clips: Clips
) -> tuple[list[found.FoundLayer], Clips]:
    """A state that every sample starts from is a learnt one, which the hardware can hold too."""
    is_stored = any(half.start for half in found.entries(layers).values())
    varies = any((part != part[:1]).any() for part in jax.tree.leaves(clips.starts))
    if clips.starts is None or varies or not (is_stored or len(clips.x) > 1):
        return layers, clips
    starts, amended_layers = (Start.of(h[0], c[0]) for h, c in clips.starts), []
    for layer in layers:
        first, *second = (amended(half, start=next(starts)) for half in layer.directions)
        amended_layers.append(layer._replace(weights=first, backward=second[0] if second else None))
    return amended_layers, clips._replace(starts=None)


def _of_model(config: Config, path: Path, inputs: Path, module: Any) -> Source:
    reading, given = models.read_whole(path, config.model.gates), arrays.read_named(inputs)
    whole = reading if module is None else models.read_whole(module)
    if whole.runtime is None and path.parent.name == "given":
        raise BrdsError("this run needs its PyTorch module; call brds.compress with it again")
    runtime = opening.open_runtime(whole, config.model.names, given, path.name)
    layers, clips = _with_stored_states(runtime.layers, _capture(runtime))
    count = len(runtime.samples)
    described = doubts.described(clips.x) + f", of {count:,} given" * (len(clips.x) < count)
    has_their_steps = len(clips.given[0][0]) == len(clips.real[0])  # A front end may make fewer.
    warnings = doubts.doubts(clips.x) if clips.starts is None and has_their_steps else []
    if spans := padding.real_spans(clips.x):
        warnings.append(
            f"{padding.share(spans, clips.x):.0%} of the steps look like padding that the model "
            "does not mask, so they are run and judged like the rest"
        )
    digest = add_to(hashlib.sha256(path.read_bytes()), given.values())
    return Source(reading, layers, clips, count, digest, described, warnings, runtime)


def read(config: Config, module: Any) -> Source:
    if config.model.path is None or config.data.path is None:
        raise BrdsError("imitation needs a model and its inputs; use brds compress MODEL INPUTS")
    path, inputs = Path(config.model.path), Path(config.data.path)
    if config.model.scope == "model":
        return _of_model(config, path, inputs, module)
    return _of_lstm(config, path, inputs)
