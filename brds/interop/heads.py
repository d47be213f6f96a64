"""The head that a user names among a model's Linear layers, and the one that they might."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from brds.interop.found import FoundLinear, Reading
from brds.nn.head import ACTIVATIONS, LAST, SKIP
from brds.support.errors import BrdsError, suggest


class Head(NamedTuple):
    steps: tuple[str, ...]  # Layers by their full names, and activations.
    layers: dict[str, FoundLinear]
    last_only: bool


def _step(name: str, linears: Mapping[str, FoundLinear], source: str) -> str:
    """A layer may go by the end of its name, as it does before a checkpoint's prefix."""
    if name in linears:
        return name
    matches = [full for full in linears if full.endswith(f".{name}")]
    if len(matches) > 1:
        raise BrdsError(f"{source} has several layers {name!r}; give {' or '.join(matches)}")
    if name.lower() == LAST and not matches:
        raise BrdsError(f"--head has {name!r} after a layer; put it first")
    if not matches and name.lower() not in (*ACTIVATIONS, SKIP):
        raise BrdsError(
            f"--head names {name!r}, which is neither a Linear layer of {source} nor an "
            f"activation; {suggest(name, [*linears, *ACTIVATIONS, SKIP])}"
        )
    return matches[0] if matches else name.lower()


def choose(reading: Reading, names: Sequence[str], inputs: int, hidden: int, source: str) -> Head:
    """`inputs` and `hidden` are the widths of the stack's x and h."""
    linears, names = reading.linears(), [name.strip() for name in names]
    if not linears and reading.runtime:
        raise BrdsError(f"--head finds no Linear layers in {source}; give --scope=model instead")
    last_only = names[0].lower() == LAST and names[0] not in linears
    steps = tuple(_step(name, linears, source) for name in names[last_only:])
    width = hidden
    for step, following in zip(steps, [*steps[1:], None], strict=False):
        if step not in linears:
            if step == SKIP and (last_only or width > inputs or steps.count(SKIP) > 1):
                raise BrdsError(
                    f"--head has {SKIP} where there are {width} values and {inputs} inputs; give "
                    f"it once, after a layer with no more outputs than that, and not with {LAST}"
                )
            continue
        linear, activation, _ = linears[step]
        if linear.weight.shape[1] != width:
            raise BrdsError(
                f"{step} takes {linear.weight.shape[1]} values, but is given {width}; "
                "name the layers after h in --head, from first to last"
            )
        if activation and activation != following:
            fix = f"follow it with {activation} in --head, or " * (activation in ACTIVATIONS)
            raise BrdsError(
                f"{source} says that {step} ends in {activation}; {fix}give --scope=model"
            )
        if not all(np.isfinite(part).all() for part in linear if part is not None):
            raise BrdsError(f"{step} in {source} holds NaN or Inf; give a model that has none")
        width = len(linear.weight)
    if reading.skips == width <= inputs and not last_only and SKIP not in steps:
        steps = (*steps, SKIP)
    return Head(steps, {step: linears[step] for step in steps if step in linears}, last_only)


def advice(reading: Reading, hidden: int) -> str | None:
    """The flag that would judge this model by its outputs, where that is plain to see."""
    if reading.runtime:
        return "--scope=model, with the model's own inputs"
    chain, width = list[str](), hidden
    shapes = {name: found.linear.weight.shape for name, found in reading.linears().items()}
    while fits := [name for name in shapes if shapes[name][1] == width and name not in chain]:
        if fits[1:]:
            return None
        chain.append(fits[0])
        width = shapes[fits[0]][0]
    return f"--head={','.join(chain)}, with any activations in their places" if chain else None
