"""A network at any counts of kept weights, rounded to any widths, and in words."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from brds.configs.schema import Config
from brds.hw.arithmetic.datapath import SCALE_BITS
from brds.hw.network import calibration, observing
from brds.hw.network.quantised import QuantisedNetwork
from brds.nn.network.graph import Matrices, Matrix, Network, RoundedMatrix
from brds.pruning import rounding, short_gaps
from brds.pruning.refit import Moments
from brds.search.smallest.candidates import Bits, Candidate, Keep
from brds.stages.smallest.models import short_name
from brds.stages.whole.examples import Examples
from brds.stages.whole.judge import Judge
from brds.tasks.imitation.stress import OTHER_LEVELS_SHARE
from brds.training import networks
from brds.training.checkpoints import Checkpoints

_STEPS, _RATE, _NOISE = 600, 0.02, 0.2  # Of retraining, where the config has none.
_REMEMBERED = 3


class Version:
    """A network in floating point, with what its signals do on training data."""

    def __init__(self, network: Network, examples: Examples, steps: int) -> None:
        self.network, self._examples, self._steps = network, examples, steps
        self._rounded = functools.cache(self._round)

    @functools.cached_property
    def _observed(self) -> list[observing.Observed]:
        examples = self._examples
        groups = (
            examples.some_of(own, self._steps) for own in (examples.training, examples.other_levels)
        )
        return [observing.observe(self.network, group) for group in groups if group]

    def moments(self, name: str) -> Moments:
        """Returns those of a matrix's inputs, of which some are at other levels."""
        usual, *others = (Moments(*one.operands[name].moments()) for one in self._observed)
        return usual.mixed_with(others[0], OTHER_LEVELS_SHARE) if others else usual

    def _round(self, name: str, bits: int) -> RoundedMatrix:
        given = self.network.matrices[name], self.network.masks[name], self.moments(name)
        return rounding.round_matrix(*given, bits, SCALE_BITS)

    def with_widths(self, bits: Mapping[str, int]) -> Matrices:
        """Returns its matrices, of which these are rounded."""
        rounded = {name: self._rounded(name, width).values for name, width in bits.items()}
        return {**self.network.matrices, **rounded}

    def refitted(self, name: str, keep: int) -> tuple[Matrix, np.ndarray]:
        """Returns one of its matrices pruned with no retraining, and that one's mask."""
        may_move_bias = name not in self.network.fixed_biases
        return short_gaps.refit(
            self.network.matrices[name], self.moments(name), keep, may_move_bias
        )

    def in_words(self, bits: Mapping[str, int], words: Sequence[int]) -> QuantisedNetwork:
        """Returns it with these widths of its weights, its operands and values, and segments."""
        rounded = {name: self._rounded(name, width) for name, width in bits.items()}
        return calibration.quantise(self.network, rounded, self._observed, *words)


class Versions:
    """Retrains a network when its counts are first asked for, and loads it after that.

    Attributes:
      full: the counts of the original. A matrix that cannot be pruned has only the count 1.
    """

    def __init__(
        self, original: Network, examples: Examples, judge: Judge, config: Config, root: Checkpoints
    ) -> None:
        self._examples, self._judge, self._config, self.root = examples, judge, config, root
        self.original, self.names = self._version(original), list(original.matrices)
        self.full: Keep = tuple(
            1 if name in original.fixed_weights else mask.shape[1]
            for name, mask in original.masks.items()
        )
        self._pruned = functools.lru_cache(_REMEMBERED)(self._retrained)

    def _version(self, network: Network) -> Version:
        return Version(network, self._examples, self._config.search.calibration_size)

    def by_name(self, values: Keep | Bits) -> dict[str, int]:
        """Returns a value for each matrix by its name."""
        return dict(zip(self.names, values, strict=True))

    def kept(self, matrix: int, count: int) -> int:
        """Returns the weights that a row of a matrix stores at this count."""
        mask = self.original.network.masks[self.names[matrix]]
        return int(mask[0].sum()) if count == self.full[matrix] else count

    def weights(self, keep: Keep) -> list[int]:
        """Returns the weights that each matrix stores."""
        masks = self.original.network.masks.values()
        return [
            len(mask) * self.kept(*own) for mask, own in zip(masks, enumerate(keep), strict=True)
        ]

    def sparsity(self, keep: Keep) -> float:
        """Returns the share of all weights that these counts prune."""
        return 1 - sum(self.weights(keep)) / sum(self.weights(self.full))

    def folder(self, keep: Keep) -> Checkpoints:
        """Returns where the model with these counts is kept, with its measurements."""
        return self.root.under(f"at_{self.sparsity(keep):.3f}_{short_name(keep)}")

    def refitted(self, keep: Keep) -> Network:
        """Returns the original pruned to these counts, with no retraining."""
        network = self.original.network
        matrices, masks = dict(network.matrices), dict(network.masks)
        for name, count, width in zip(self.names, keep, self.full, strict=True):
            if count < width:
                matrices[name], masks[name] = self.original.refitted(name, count)
        return network._replace(matrices=matrices, masks=masks)

    @functools.cached_property
    def _retrainer(self) -> networks.Retrainer:
        search, train, data = self._config.search, self._config.train, self._config.data
        settings = networks.Settings(
            steps=_STEPS if search.steps is None else search.steps,
            rate=search.learning_rate or _RATE,
            streams=train.batch_size,
            unroll=train.unroll,
            noise=_NOISE if data.perturbation is None else data.perturbation,
            seed=self._config.seed,
        )
        usual, others = self._examples.training, self._examples.other_levels
        copies = max(1, round(len(others) / OTHER_LEVELS_SHARE / len(usual)))
        return networks.Retrainer(
            self.original.network, usual * copies + others, self._judge.importance, settings
        )

    def _retrained(self, keep: Keep) -> Version:
        folder, original = self.folder(keep), self.original.network

        def parts(network: Network) -> list[list[object]]:
            return [[own[name] for name in self.names] for own in (network.matrices, network.masks)]

        if folder.step("pruned") is None:
            retrained = self._retrainer.retrain(self.refitted(keep), self._judge.error)
            folder.save({"pruned": parts(retrained)}, 0)
        matrices, masks = (
            dict(zip(self.names, own, strict=True))
            for own in folder.load("pruned", parts(original))
        )
        return self._version(original._replace(matrices=matrices, masks=masks))  # type: ignore[arg-type]

    def at(self, keep: Keep) -> Version:
        """Returns the model with these counts."""
        return self.original if keep == self.full else self._pruned(keep)

    def in_words(self, candidate: Candidate) -> QuantisedNetwork:
        """Returns a candidate in words."""
        keep, bits, words = candidate
        return self.at(keep).in_words(self.by_name(bits), words[:3])
