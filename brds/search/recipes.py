"""A recipe is the phases of retraining, in order. These are what a phase is, and our two."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jaxtyping import Array

from brds.configs import own_code
from brds.configs.recipes import retraining_rate
from brds.configs.schema import Search, Train
from brds.support import plugins
from brds.support.errors import BrdsError
from brds.training.objectives import BRISK_ADAM

_HELD = 0.4  # The share of a phase at the full rate.
_MOST_IMITATION = 0.5  # The full recipe's share of such steps, where pruning does much damage.
OF_A_LOSS = ("h", "teacher_h", "valid", "layers")


def falling(step: int, steps: int) -> float:
    """Returns a factor that falls linearly from 1 to 0."""
    return 1 - step / steps


def held(step: int, steps: int) -> float:
    """Returns a factor that is 1 for 40% of the steps, and then falls linearly to 0."""
    return min(1, (steps - step) / (steps * (1 - _HELD)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Phase:
    """A stretch of retraining with one objective and a fresh optimiser.

    Attributes:
      share: of the retraining steps. The shares of a recipe add up to 1.
      imitates: train the LSTM to give the dense model's h, and not on the task's loss.
      as_needed: where pruning leaves little error of h to mend, hand some or all of these
        imitation steps on to the next phase.
      distillation: the dense model's share of the targets, for a task that has logits.
      loss: changes what is minimised. It takes the usual loss, and whichever of `h`, `teacher_h`,
        `valid` and `layers` it names as parameters.
      optimizer: gives the direction of a step, as `optax.scale_by_adam()` does, with no rate or
        sign. Unset, it is that of dense training, or Adam in a phase that imitates.
      learning_rate: unset, it is the config's, or else is found by trial.
      schedule: from the steps done in the phase and all its steps, to a factor of the rate.
      ramp: the share of the phase over which the masks tighten. At 0, all is pruned at the start.
      mask_learning: the share of the phase in which pruned weights may return.
      falls_back: keep the model from before the phase, if that validates better than the last.
    """

    share: float = 1.0
    imitates: bool = False
    as_needed: bool = False
    distillation: float = 0.0
    loss: Callable[..., Array] | None = None
    optimizer: optax.GradientTransformation | None = None
    learning_rate: float | None = None
    schedule: Callable[[int, int], float] = falling
    ramp: float = 0.0
    mask_learning: float = 0.0
    falls_back: bool = False

    def __post_init__(self) -> None:
        for name in ("share", "distillation", "ramp", "mask_learning"):
            if not 0 <= (value := getattr(self, name)) <= 1:
                raise BrdsError(f"a phase's {name} is {value}; give a share from 0 to 1")
        if self.learning_rate is not None and not 0 < self.learning_rate < math.inf:
            raise BrdsError(f"a phase's learning_rate is {self.learning_rate}; give one above 0")
        if self.imitates and (self.distillation or self.ramp):
            raise BrdsError("a phase that imitates has no distillation or ramp; leave those out")
        if self.as_needed and not self.imitates:
            raise BrdsError("only a phase that imitates can be as_needed; leave that out")
        if self.ramp and self.falls_back:
            raise BrdsError("the model from before a ramp is not yet pruned; leave out falls_back")
        if self.loss:
            plugins.asked_for(self.loss, OF_A_LOSS, after=1)
        if not 0 <= self.schedule(0, 1) < math.inf:
            raise BrdsError("a phase's schedule gives a factor of its rate; make it 0 or more")
        if self.optimizer and self.optimizer is not BRISK_ADAM and _ascends(self.optimizer):
            raise BrdsError(
                "a phase applies the rate and the sign itself; give its optimizer as "
                "optax.scale_by_adam(), and not as optax.adam(rate)"
            )

    @property
    def needs_teacher(self) -> bool:
        """Whether the dense model must run beside the candidates."""
        asks = plugins.asked_for(self.loss, OF_A_LOSS, after=1) if self.loss else ()
        return self.imitates or bool(self.distillation) or "teacher_h" in asks


Recipe = tuple[Phase, ...]


def _ascends(optimizer: optax.GradientTransformation) -> bool:
    weights = jnp.ones((2, 2))
    state = optimizer.init(weights)
    for _ in range(2):  # A schedule of its own may start from 0.
        direction, state = optimizer.update(weights, state, weights)
    return bool(jnp.sum(direction) < 0)


def plain(search: Search, train: Train) -> Recipe:
    """Returns the plain recipe: the task's loss under a fixed mask, which magnitude tightens."""
    ramp = search.ramp if search.criterion == "magnitude" else 0.0
    return (Phase(learning_rate=retraining_rate(search, train), ramp=ramp),)


def full(search: Search, train: Train, distillation: float, has_peaked: bool = False) -> Recipe:
    """Returns the full recipe: imitation, and then the task's loss, with masks that learn.

    Args:
      has_peaked: the dense model validated best before its training ended. Task steps will then
        hardly improve on it, so imitation keeps all its steps.
    """
    given = search.recovery.imitation
    share = _MOST_IMITATION if given is None else given
    as_needed = given is None and not has_peaked
    both = Phase(schedule=held, mask_learning=search.recovery.mask_learning, falls_back=True)
    optimizer = BRISK_ADAM if train.optimizer == "adam" else None
    return (
        dataclasses.replace(both, share=share, imitates=True, as_needed=as_needed),
        dataclasses.replace(both, share=1 - share, distillation=distillation, optimizer=optimizer),
    )


def own(search: Search) -> Recipe:
    """Returns the user's recipe: a tuple of phases, or what their function returns."""
    reference = own_code.methods_of(search)["search.recipe"]
    found: Any = plugins.find(reference)
    name = plugins.where(found) if callable(found) else f"{reference.name} in {reference.source}"
    if callable(found):
        found = found(**dict.fromkeys(plugins.asked_for(found, ["search"]), search))
    if not (isinstance(found, tuple | list) and all(isinstance(one, Phase) for one in found)):
        raise BrdsError(f"{name} gives a {type(found).__name__}; give a tuple of brds.Phase")
    if not math.isclose(total := sum(phase.share for phase in found), 1, abs_tol=1e-6):
        raise BrdsError(f"{name} has shares that add up to {total:g}; make them add up to 1")
    if any(phase.imitates or phase.ramp for phase in found[1:]):
        raise BrdsError(f"{name} imitates or has a ramp in a later phase; only the first may")
    return tuple(found)


def without_hold(phase: Phase) -> Phase:
    """Returns `phase` for a model with no damage to mend, to which a held rate only adds noise."""
    return dataclasses.replace(phase, schedule=falling) if phase.schedule is held else phase


def for_a_dense_model(recipe: Recipe) -> Recipe:
    """Returns `recipe` for a model that has no masks, and so needs no imitation to mend it."""
    first, *later = recipe
    if first.as_needed and later:
        share = min(1, first.share + later[0].share)
        recipe = dataclasses.replace(later[0], share=share), *later[1:]
    return tuple(dataclasses.replace(phase, ramp=0, mask_learning=0) for phase in recipe)


def steps_of(recipe: Recipe, steps: int) -> list[range]:
    """Returns each phase's steps, counted from the start of retraining."""
    shares = itertools.accumulate(phase.share for phase in recipe[:-1])
    edges = [0, *(min(steps, round(share * steps)) for share in shares), steps]
    return list(itertools.starmap(range, itertools.pairwise(edges)))
