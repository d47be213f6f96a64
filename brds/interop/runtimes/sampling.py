"""Splits the user's arrays into samples for a model with one input or more."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from brds.interop.runtimes.base import Arrays, Sample
from brds.support.errors import BrdsError

_CHECKED_SAMPLES, _CHECKED_FRAMES = 8, 256


class Dealt(NamedTuple):
    """The samples, the names of their further inputs, and the inputs that all samples share."""

    samples: list[Sample]
    names: list[str]  # Of a sample's values after the first.
    constants: dict[str, np.ndarray]


def main_arrays(arrays: Arrays, others: Sequence[str]) -> list[np.ndarray]:
    """Returns the arrays for the model's main input: all that are not named in `others`."""
    main = [array for name, array in arrays.items() if name not in others]
    if not main:
        raise BrdsError("the inputs have no samples of the model's first input; add them")
    return main


def deal(arrays: Arrays, others: Sequence[str], shape: Sequence[int | None]) -> Dealt:
    """Splits arrays into samples, and refuses shapes that the model does not take.

    Args:
      arrays: for the main input, each is one sample or a stack of them.
      others: the names of the model's further inputs.
      shape: of one sample of the main input, with None for any size.
    """
    main = []
    for array in main_arrays(arrays, others):
        if array.ndim == len(shape) - 1 and shape[-1] == 1:  # A signal, with no axis for its width.
            array = array[..., None]
        stack = array[None] if array.ndim == len(shape) else array
        if stack.ndim != len(shape) + 1 or any(
            wanted not in (None, size) for wanted, size in zip(shape, stack.shape[1:], strict=True)
        ):
            sizes = ", ".join("any" if size is None else str(size) for size in shape)
            raise BrdsError(
                f"the inputs have shape {array.shape}, which the model does not take; "
                f"give its own inputs, as (samples, {sizes})"
            )
        main += list(stack)
    named = {name: arrays[name] for name in others if name in arrays}
    varied = {name: a for name, a in named.items() if a.ndim and len(a) == len(main)}
    constants = {name: array for name, array in named.items() if name not in varied}
    for name, array in constants.items():
        if array.size > 1:
            raise BrdsError(
                f"the input {name} has {len(array)} values for {len(main)} samples; "
                "give one for each, or a single number"
            )
    return Dealt(list(zip(main, *varied.values(), strict=True)), list(varied), constants)


def to_check(samples: Sequence[Sample], streams: bool) -> list[Sample]:
    """Returns a few samples that represent all, however they are sorted.

    They are one from each part of the data, and those with the fewest and the most nonzero values,
    and with the least and the greatest of each further input, such as a length.
    """
    rng, count = np.random.default_rng(0), min(_CHECKED_SAMPLES, len(samples))
    numbers = {rng.choice(part) for part in np.array_split(np.arange(len(samples)), count)}
    traits = np.array([[np.count_nonzero(main), *map(np.sum, others)] for main, *others in samples])
    numbers |= {*traits.argmin(0), *traits.argmax(0)}
    chosen = [samples[int(number)] for number in sorted(numbers)]
    return [(main[:_CHECKED_FRAMES], *others) for main, *others in chosen] if streams else chosen


def in_groups(samples: Sequence[Sample], size: int) -> Iterator[slice]:
    """Yields the places of up to `size` samples in a row that have one shape."""
    first = 0
    for _, alike in itertools.groupby(samples, lambda sample: np.shape(sample[0])):
        stop = first + len(list(alike))
        yield from (slice(n, min(n + size, stop)) for n in range(first, stop, size))
        first = stop


def with_axes_swapped(given: Arrays) -> Arrays:
    """Returns the arrays, with time and batch swapped in those that are laid out as the first."""
    first = next(iter(given.values()), np.empty(0))
    return {
        name: array.swapaxes(0, 1)
        if array.ndim > 1 and (array.ndim == first.ndim or array.shape[:2] == first.shape[:2])
        else array
        for name, array in given.items()
    }
