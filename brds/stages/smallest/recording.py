"""What results.json records of a search for the smallest design."""

import dataclasses
from collections.abc import Sequence

from brds.configs.hardware import Hardware
from brds.configs.schema import Search
from brds.results.search import FrontierPoint, TriedSparsity
from brds.search.smallest.candidates import Candidate, Keep, Words
from brds.stages.smallest import options
from brds.stages.smallest.trials import Trials


def _in_floats(trials: Trials, keep: Keep) -> TriedSparsity:
    model = trials.model(keep)
    missed = model.in_floats.miss(tested=any(one.keep == keep for one in trials.known.tested))
    return TriedSparsity(
        sparsity=model.results.sparsity,
        valid=model.in_floats.score(),
        loss=model.in_floats.loss(),
        missed=missed,
        rejected_on_test=bool(missed) and not model.in_floats.miss(),
    )


def models(trials: Trials) -> tuple[TriedSparsity, ...]:
    """Returns each model that was retrained, as it does in floating point."""
    tried = (_in_floats(trials, keep) for keep in trials.known.pruned)
    return tuple(sorted(tried, key=lambda one: one.sparsity))


def _with_enough_words(
    trials: Trials, one: Candidate, words: Sequence[Words], usual: Words
) -> Candidate:
    """Returns a candidate that was only rounded, with the words that it is expected to need."""
    in_floats = trials.known.in_floats(one)
    strains = (in_floats + trials.forecast().words(one.keep, words)).max(1)
    enough = (
        own for own, strain in zip(words, strains, strict=True) if strain <= 1 and own >= usual
    )
    return one._replace(words=next(enough, words[-1] if in_floats.max() <= 1 else usual))


def frontier(
    trials: Trials, best: Candidate, search: Search, hw: Hardware
) -> tuple[FrontierPoint, ...]:
    """Returns the designs that were tried, but for any that go against a size the user fixed."""
    is_searched = hw.bits_rule != "exactly"
    has_one_model = is_searched and (search.keeps_sparsity or search.keep_x)
    given = options.given_widths(hw, len(best.keep) // 2)
    words, usual, points = options.words(hw), options.usual_words(hw), []
    for one in trials.tried():
        if is_searched and one not in trials.known.emulated:
            one = _with_enough_words(trials, one, words, usual)
        has_widths = all(
            bits in (None, own) for bits, own in zip(given, one.weight_bits, strict=False)
        )
        if (is_searched and not (has_widths and one.words in words)) or (
            has_one_model and one.keep != best.keep
        ):
            continue
        points.append(dataclasses.replace(trials.point(one), chosen=one == best))
    return tuple(sorted(points, key=lambda point: (point.bytes, point.activation_bits)))
