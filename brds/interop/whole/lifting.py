"""Finding the network that gives a model's own outputs, and holding it against the model."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from brds.interop import models
from brds.interop.found import Unsupported
from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import Feed, Sample, float_noise
from brds.interop.whole import finishing, folding, harness, parting
from brds.interop.whole.finishing import Homes
from brds.interop.whole.harness import Crossing, Harness, HostPart, Interface, Ports
from brds.interop.whole.parting import Parting
from brds.interop.whole.source import INSTEAD, SourceModel, state_on_the_host
from brds.interop.whole.tracer import CARRIED, Tracer
from brds.nn.network import batches, floats, places
from brds.nn.network.graph import Network
from brds.support.errors import BrdsError, first_line

_AGREEMENT, _COPY_AGREEMENT = 1e-3, 1e-2
_FOLDING_SAMPLES, _FOLDING_STEPS = 16, 512


class Lifted(NamedTuple):
    """A model as a network and what the host does about it."""

    source: SourceModel
    parting: Parting
    homes: Homes
    harness: Harness
    samples: list[Sample]

    @property
    def network(self) -> Network:
        """The part that goes on the chip, as the file has it."""
        return self.homes.network

    def copy_with(self, network: Network) -> bytes:
        """Returns the model's file with these matrices, once its own runtime has borne it out."""
        copy = self.source.with_tensors(self.homes.changed_tensors(network))
        checked = _to_check(self.samples, self.harness.interface.ports)
        if (
            _disagreement(self.run(network, checked), self.run_file(copy, checked))
            > _COPY_AGREEMENT
        ):
            raise BrdsError(
                "a copy of the file cannot hold the pruned weights, as when layers share them; "
                "give --sparsity=0, to round them only"
            )
        return copy

    def run_file(self, content: bytes, samples: Sequence[Sample]) -> list[list[np.ndarray]]:
        """Returns each sample's outputs from the model's file or a copy, in its own runtime."""
        return self.source.run(content, self.harness.interface.ports, samples)

    def run(self, network: Network, samples: Sequence[Sample]) -> list[list[np.ndarray]]:
        """Returns each sample's outputs with these matrices, in NumPy."""
        advance = functools.partial(floats.advance, network.graph, network.matrices)
        frames = self.harness.frames(samples)
        y = batches.run(
            network.graph, frames, lambda x, state: advance(x, state, np.zeros(1, bool))
        )
        return self.harness.outputs(samples, y)


def open_model(path: Path, gates: str | None = None) -> SourceModel:
    """Reads the graph of an ONNX or a Keras file."""
    imported = models.read_whole(path, gates)
    if imported.runtime == harness.ONNX:  # Each of these needs a library that is an extra.
        from brds.interop.whole.onnx_model import OnnxModel

        return OnnxModel(path, imported)
    if imported.runtime == harness.KERAS:
        from brds.interop.whole.keras_model import KerasModel

        return KerasModel(path)
    raise BrdsError(
        f"{path.name} has no graph that --scope=chip reads; give an ONNX file, a whole Keras model "
        "or, from Python, a PyTorch module"
    )


def _to_check(samples: Sequence[Sample], ports: Ports) -> list[Sample]:
    """Returns a few samples, of two lengths at most, since a runtime compiles for each length."""
    longest, *others = sorted(sampling.to_check(samples, ports.by_frames), key=lambda s: -len(s[0]))
    if len(longest) > 1:  # A further input may be the length itself.
        return [longest, *others]
    return [longest, *((main[: len(others[-1][0])],) for (main,) in others)]


def _disagreement(
    ours: Sequence[Sequence[np.ndarray]], theirs: Sequence[Sequence[np.ndarray]]
) -> float:
    """Returns the worst relative error among the outputs, beyond what rounding explains."""
    errors = [0.0]
    for own in zip(zip(*ours, strict=True), zip(*theirs, strict=True), strict=True):
        if list(map(np.shape, own[0])) != list(map(np.shape, own[1])):
            return np.inf
        found, wanted = (np.concatenate(parts, None, dtype=np.float64) for parts in own)
        if not np.isfinite(wanted).all():
            raise BrdsError(
                "the model gives NaN or Inf for these inputs; give ones that it can take"
            )
        excess = np.linalg.norm(found - wanted) - float_noise(wanted)
        errors.append(float(np.nan_to_num(excess / (np.linalg.norm(wanted) + 1e-30), nan=np.inf)))
    return max(errors)


class _Lifter:
    """Tries the ways in which one parting's chip might take a sample."""

    def __init__(
        self, source: SourceModel, ports: Ports, samples: list[Sample], parts: Parting
    ) -> None:
        self._source, self._ports, self._samples, self._parts = source, ports, samples, parts
        given, self._from_chip = parts.to_chip(source.states), parts.from_chip(ports.outputs)
        self._to_chip = [name for name in given if name not in source.lengths]
        self._contents, inputs = dict[str, bytes](), [port.name for port in ports.inputs]
        self._before = self._host("before", (), [name for name in given if name not in inputs])
        left = [name for name in ports.outputs if name not in self._from_chip]
        self._after = self._host("after", self._from_chip, left)
        run = harness.open_part(ports.runtime, self._before, self._contents)
        self._example: Feed = run(ports.calls(samples[0])[:1])[0]
        self.tracer = Tracer(over_time=False)

    def _host(self, name: str, given: Sequence[str], wanted: Sequence[str]) -> HostPart | None:
        if not wanted:
            return None
        part, content = self._source.host_part(name, given, wanted)
        if set(part.inputs) & set(self._source.states):
            raise state_on_the_host()
        self._contents[part.file] = content
        return part

    def _trace(self, axis: int | None, steps: int) -> tuple[list[Crossing], list[np.ndarray]]:
        """Traces a call that has so many steps along `axis`, or else the whole of one."""
        self.tracer, crossings = Tracer(over_time=axis is not None and steps == 1), []
        given = {name: places.of(CARRIED, *shape) for name, shape in self._source.states.items()}
        for name in self._to_chip:
            shape = [
                steps if n == axis else size for n, size in enumerate(self._example[name].shape)
            ]
            crossings.append(Crossing(name=name, shape=tuple(shape), time_axis=axis))
            given[name] = self.tracer.input(*shape)
        return crossings, self._source.trace(self.tracer, given, self._from_chip, self._example)

    def lifted(self, axis: int | None) -> Lifted:
        """Returns the network that takes a call's steps along `axis` in turn, or all at once."""
        longer = None if axis is None else self._trace(axis, 2)[1]
        to_chip, made = self._trace(axis, 1)
        from_chip = []
        for name, own, other in zip(self._from_chip, made, longer or made, strict=True):
            growing = np.flatnonzero(np.not_equal(own.shape, other.shape))
            time_axis = growing.item() if growing.size else None
            from_chip.append(Crossing(name=name, shape=own.shape, time_axis=time_axis))
        homes = finishing.finished(self.tracer, self.tracer.inputs, made)
        masks = self.tracer.masks
        interface = Interface(
            ports=self._ports,
            to_chip=tuple(to_chip),
            from_chip=tuple(from_chip),
            before=self._before,
            after=self._after,
            lengths=tuple(Crossing(name=name, shape=own.shape) for name, own in masks.items()),
        )
        return Lifted(
            self._source, self._parts, homes, Harness(interface, self._contents), self._samples
        )

    def as_stream(self, is_right: Callable[[Lifted], bool]) -> Lifted | None:
        """Returns a network that gives a call's outputs one step at a time, if there is one.

        A model that decides once would run its last layers at every step. It is made a stream only
        where its samples differ in length.
        """
        lengths_differ = len({main.shape for main, *_ in self._samples}) > 1
        shapes = [self._example[name].shape for name in self._to_chip]
        for axis in () if self._ports.by_frames else (1, 0, 2):
            lengths = {shape[axis : axis + 1] for shape in shapes}
            if len(lengths) == 1 and max(lengths) > (1,):
                # Each library has an error of its own for a shape that does not fit.
                with contextlib.suppress(Exception):
                    found = self.lifted(axis)
                    decides_once = found.harness.interface.decides_once
                    if (lengths_differ or not decides_once) and is_right(found):
                        return found
        return None


def _nothing_fits(source: SourceModel) -> BrdsError:
    stopped = sorted(
        (node for node in source.nodes if node.problem), key=lambda n: not n.is_recurrent
    )
    if not stopped:
        return BrdsError("the model has no weights to compress; give a trained one")
    name, kind, *_ = stopped[0]
    return BrdsError(
        f"{name[:60]!r}, a {kind[:40]}, cannot go on the chip, as {stopped[0].problem}; {INSTEAD}"
    )


def _largest_part(source: SourceModel, ports: Ports, samples: list[Sample]) -> Lifted:
    checked = _to_check(samples, ports)
    wanted = source.run(source.content, ports, checked)

    def error_of(lifted: Lifted) -> float:
        return _disagreement(lifted.run(lifted.network, checked), wanted)

    while (parts := parting.part(source.nodes)).chip:
        lifter = _Lifter(source, ports, samples, parts)
        if found := lifter.as_stream(lambda one: error_of(one) <= _AGREEMENT):
            return found
        try:
            found = lifter.lifted(None)
        except Unsupported as error:
            name, problem = lifter.tracer.name, first_line(error)
            if all(node.name != name for node in parts.chip):
                raise BrdsError(
                    f"the model cannot go on the chip, as {problem}; {INSTEAD}"
                ) from error
            source.nodes = [
                n._replace(problem=problem) if n.name == name else n for n in source.nodes
            ]
            continue
        if not found.network.matrices:
            break
        if (gap := error_of(found)) > _AGREEMENT:
            raise BrdsError(
                f"as brds reads the model, its outputs are {gap:.2%} from its own, as with half "
                f"precision; give it in float32, or {INSTEAD}"
            )
        return found
    raise _nothing_fits(source)


def lift(source: SourceModel, ports: Ports, samples: list[Sample]) -> Lifted:
    """Returns the largest part of a model that can go on the chip, checked on some of its inputs.

    It runs a step at a time where that gives the model's outputs, and else a sample at a time.
    """
    found = _largest_part(source, ports, samples)
    some = found.harness.frames(samples[:: -(-len(samples) // _FOLDING_SAMPLES)])
    return found._replace(homes=folding.folded(found.homes, [x[:_FOLDING_STEPS] for x in some]))
