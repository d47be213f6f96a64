"""From the user's files to an LSTM stack and the sequences that reach it."""

import hashlib
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from brds.configs.data import Data
from brds.configs.schema import Model
from brds.datasets.series import arrays, doubts, padding, sequences
from brds.interop import found, models, opening
from brds.interop.runtimes.base import Recording, Runtime, Sample
from brds.interop.runtimes.sampling import with_axes_swapped
from brds.nn.weights import Layers, Start, State, sizes
from brds.support.errors import BrdsError

# Of the LSTM's inputs that are captured. No retraining gets through more.
_MOST_STEPS, _MOST_VALUES, _LEAST_SAMPLES = 2**21, 2**26, 20
_CHUNK_VALUES = 2**20
_LEAST_STEPS = 100


class InMemory(NamedTuple):
    """What a Python caller gives that no file can hold."""

    module: Any = None
    metric: Callable[..., Any] | None = None


class Clips(NamedTuple):
    """The samples that are used, and the sequence that each sends to the LSTM."""

    numbers: Sequence[int]  # Their places among all that were given.
    given: Sequence[Sample]
    x: Sequence[np.ndarray]  # The real steps that reach the LSTM.
    real: Sequence[np.ndarray]  # Which of all its steps those are.
    starts: State | None  # Of (clip, H); None if all are the layers' own first state.


class Source(NamedTuple):
    """The imported model, the layers to compress, and their inputs."""

    reading: found.ImportedModel
    layers: list[found.FoundLayer]
    clips: Clips
    samples_given: int
    digest: Any
    described: str
    runtime: Runtime | None = None
    sample_rate: int | None = None  # In Hz, where the inputs are a WAV file.

    @property
    def weights(self) -> Layers:
        """The dense stack, with an entry for each direction of each layer."""
        return tuple(found.entries(self.layers).values())


def add_to(digest: Any, parts: Iterable[np.ndarray]) -> Any:
    """Returns the hash `digest`, updated with the shape and bytes of each array."""
    for array in parts:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).view(np.uint8) if array.ndim else array.tobytes())
    return digest


def _real_steps(given: sequences.Sequences, data: Data, name: str) -> list[np.ndarray]:
    """Returns which steps of each sequence are real, as its file or the user says."""
    x, real = map(list, zip(*given.each(), strict=True))
    is_open = given.may_be_padded() if data.padding is None else given.real is None
    if not is_open or data.padding == "keep" or not (spans := padding.real_spans(x)):
        return real
    if data.padding is None:
        raise BrdsError(
            f"{padding.share(spans, x):.0%} of the steps of {name} are of one value at a "
            "sequence's ends; give --config.data.padding=skip if they are padding, "
            "--config.data.padding=keep if the model reads them as it does silence, or a .npz "
            "with their lengths"
        )
    return [
        np.isin(np.arange(len(flags)), range(span.start, span.stop))
        for flags, span in zip(real, spans, strict=True)
    ]


def _of_lstm(model: Model, data: Data, path: Path, inputs: Path) -> Source:
    reading = models.read(path, model.gates)
    layers = found.choose(reading, model.names, path.name)
    try:
        given = sequences.read(inputs, layers[0].input_size or 0, data)
    except BrdsError as error:
        if reading.runtime and re.search("but the (LSTM|model) takes|reach the LSTM", str(error)):
            raise BrdsError(f"{error}, or --scope=model if they are the whole model's") from error
        raise
    doubts.require_variety([x[real] for x, real in given.each()], data.assume, inputs.name)
    whole, real = [x for x, _ in given.each()], _real_steps(given, data, inputs.name)
    x = [steps if flags.all() else steps[flags] for steps, flags in zip(whole, real, strict=True)]
    weights = jax.tree.leaves([layer.directions for layer in layers])
    digest = add_to(hashlib.sha256(), [*weights, *whole, *([] if given.real is None else real)])
    left_out = sum(map(len, whole)) - sum(map(len, x))
    described = doubts.described(x) + f", without {left_out:,} steps of padding" * bool(left_out)
    clips = Clips(range(len(x)), [(sequence,) for sequence in whole], x, real, None)
    return Source(reading, layers, clips, len(x), digest, described, sample_rate=given.sample_rate)


def _capture(runtime: Runtime) -> Clips:
    """Records the LSTM's inputs for the samples, or for a random share if they are too many."""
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
    """Moves an initial state that all samples share into the layers, for the hardware to hold."""
    is_stored = any(half.start for half in found.entries(layers).values())
    varies = any((part != part[:1]).any() for part in jax.tree.leaves(clips.starts))
    if clips.starts is None or varies or not (is_stored or len(clips.x) > 1):
        return layers, clips
    starts, amended_layers = (Start.of(h[0], c[0]) for h, c in clips.starts), []
    for layer in layers:
        first, *second = (half._replace(start=next(starts)) for half in layer.directions)
        amended_layers.append(layer._replace(weights=first, backward=second[0] if second else None))
    return amended_layers, clips._replace(starts=None)


def _require_batch_first(
    clips: Clips, data: Data, name: str, open_swapped: Callable[[], object]
) -> None:
    """Refuses samples that seem to be steps, unless the model cannot take them the other way."""
    has_their_steps = len(clips.given[0][0]) == len(clips.real[0])  # A front end may make fewer.
    if not has_their_steps or len(set(map(len, clips.x))) > 1:
        return
    try:
        doubts.require_batch_first(np.stack(clips.x), data.assume, name)
    except BrdsError:
        try:
            open_swapped()
        except BrdsError:
            return
        raise


def _require_no_padding(runtime: Runtime, clips: Clips, data: Data, name: str) -> None:
    """Refuses padding that the model does not mask, where it would count in the error.

    A model with one output for each sample is judged as it runs, with whatever it reads.
    """
    has_no_lengths = len(set(map(len, clips.x))) == 1 and all(map(np.all, clips.real))
    is_open = data.padding == "skip" or (data.padding is None and has_no_lengths)
    if not (is_open and (spans := padding.real_spans(clips.x))):
        return
    outputs = runtime.record(clips.given[:1])[0].outputs
    if data.padding or (outputs.ndim > 1 and len(outputs) == len(clips.real[0])):
        raise BrdsError(
            f"{padding.share(spans, clips.x):.0%} of the steps of {name} look like padding that "
            "the model does not mask; give a .npz of samples cut to their lengths, or "
            "--config.data.padding=keep to judge those steps like the rest"
        )


def _of_model(model: Model, data: Data, path: Path, inputs: Path, module: Any) -> Source:
    reading = models.read_whole(path, model.gates)
    contents = arrays.read_named(inputs, data)
    given = with_axes_swapped(contents.arrays) if "time_first" in data.assume else contents.arrays
    whole = reading if module is None else models.read_whole(module)
    if whole.runtime is None and path.parent.name == "given":
        raise BrdsError("this run needs its PyTorch module; call brds.compress with it again")
    runtime = opening.open_runtime(whole, model.names, given, path.name)
    layers, clips = _with_stored_states(runtime.layers, _capture(runtime))
    count = len(runtime.samples)
    described = doubts.described(clips.x) + f", of {count:,} given" * (len(clips.x) < count)
    if clips.starts is None:
        doubts.require_variety(clips.x, data.assume, inputs.name)
    if count > len(given):  # Some array is a stack of samples.
        swapped = whole, model.names, with_axes_swapped(given), path.name
        _require_batch_first(clips, data, inputs.name, lambda: opening.open_runtime(*swapped))
    _require_no_padding(runtime, clips, data, inputs.name)
    digest = add_to(hashlib.sha256(path.read_bytes()), given.values())
    rate = contents.sample_rate
    return Source(reading, layers, clips, count, digest, described, runtime, rate)


def read(model: Model, data: Data, module: Any) -> Source:
    """Returns the stack and the inputs that these name, or refuses inputs that are in doubt."""
    if model.path is None or data.path is None:
        raise BrdsError("imitation needs a model and its inputs; use brds compress MODEL INPUTS")
    path, inputs = Path(model.path), Path(data.path)
    if model.scope == "model":
        return _of_model(model, data, path, inputs, module)
    return _of_lstm(model, data, path, inputs)


def require_enough_steps(source: Source, data: Data) -> None:
    """Refuses too little data: refit solves for a whole row, so needs a step for each weight."""
    steps = sum(map(len, source.clips.x))
    least = max(_LEAST_STEPS, *(size.x + size.h for size in sizes(source.weights)))
    if steps < least:
        raise BrdsError(f"{data.path} has too little data: {steps} steps; give at least {least}")
