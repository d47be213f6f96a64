"""The search for the cheapest design, on made-up models whose every candidate can be worked out."""

import itertools

import numpy as np
import pytest

from brds.search.smallest import pool, screening, walk
from brds.search.smallest.candidates import Candidate, Damage, Known, Words
from brds.search.smallest.forecast import Forecast, Hopes
from tests.helpers import mostly_slow

WORDS = [Words(bits, bits + 4, 64, 2 * bits) for bits in (12, 14, 16)]
ROW = 32


@pytest.mark.parametrize("seed", range(5))
def test_the_front_has_every_choice_that_no_cheaper_one_matches(seed):
    parts = np.random.default_rng(seed).random((3, 5, 2))
    totals = {
        choice: tuple(parts[range(3), choice].sum(0))
        for choice in itertools.product(range(5), repeat=3)
    }
    wanted = [
        choice
        for choice, (cost, damage) in sorted(totals.items(), key=lambda item: item[1])
        if not any(c < cost and d <= damage for c, d in totals.values())
    ]
    assert pool.front(parts, near=1) == wanted
    thinned = pool.front(parts, near=1.5)
    assert (thinned[0], thinned[-1]) == (wanted[0], wanted[-1])


def test_screened_damage_falls_as_more_is_kept_whatever_the_noise():
    by_count = screening.between_counts({4: 0.5, 16: 0.01, 26: 0.02}, ROW)
    by_width = screening.between_widths({2: 0.1, 3: 0.2, 6: 0.001})
    assert list(by_count) == list(range(1, ROW + 1)) and by_count[ROW] == 0
    assert by_count[4] == pytest.approx(0.5) and by_width[8] == pytest.approx(0.001 / 16)
    for damages in (by_count, by_width):
        assert (np.diff(list(damages.values())) <= 1e-15).all()


def test_counts_for_cycles_fill_the_lanes_and_favour_the_frailer_matrix():
    pruning = [{n: scale * (ROW / n - 1) for n in range(1, ROW + 1)} for scale in (1, 4)]
    keeps = pool.keeps_for_cycles(Damage(pruning, []), lambda _, x, h: -(-(x + h) // 21))
    assert [sum(keep) for keep in keeps] == [21, 42, 63, 64]
    assert keeps[1] == (14, 28)


def stored(matrix, keep, bits):
    return keep * bits + ROW * (keep < ROW)


class MadeUp:
    """A bench whose true strains differ from the screened damages by factors that it hides."""

    def __init__(self, seed, gain=0.2, of_words=0.01, on_test=1.0):
        scales = np.random.default_rng(seed).lognormal(0, 1, (2, 2))
        self.damage = Damage(
            [{n: s * (ROW / n - 1) ** 2 for n in range(1, ROW + 1)} for s in scales[0]],
            [{b: 30 * s * 4.0**-b for b in screening.WIDTHS} for s in scales[1]],
        )
        self.gain, self.of_words, self.on_test = gain, of_words, on_test
        self.known, self.steps = Known(pruned={(ROW, ROW): np.zeros(1)}), []

    def strains(self, candidate):
        keep, bits, words = candidate
        pruned = self.gain * self.damage.of_pruning(keep)
        rounded = pruned + 3 * self.damage.of_rounding(bits)
        return np.array([[pruned], [rounded], [rounded + self.of_words * 4.0 ** (24 - words[-1])]])

    def forecast(self):
        return Forecast(self.damage, Hopes(1, 1 / 4, WORDS[0]), self.known)

    def advance(self, candidate):
        known, (pruned, rounded, emulated) = self.known, self.strains(candidate)
        self.steps.append(candidate)
        known.retrainings += candidate.keep not in known.pruned
        known.pruned.setdefault(candidate.keep, pruned)
        if known.lacks_rounding(candidate):
            known.rounded[candidate[:2]] = rounded
        else:
            known.emulated[candidate] = emulated

    def test(self, candidate):
        known = self.known
        known.tested.add(candidate)
        if known.emulated[candidate][0] * self.on_test > 1:
            known.emulated[candidate] *= self.on_test
            known.rounded[candidate[:2]] *= self.on_test

    @staticmethod
    def cost(candidate):
        size = sum(map(stored, (0, 1), *candidate[:2])) + candidate.words.activation_bits
        return size, size

    def space(self, fits=lambda _: True):
        keeps = pool.even_keeps(self.damage) + pool.keeps_for_bytes(self.damage, stored, 16)
        widths = {keep: pool.widths_for(keep, self.damage, stored) for keep in keeps}
        return walk.Space(widths, WORDS, self.cost, fits)

    def least_cost(self):
        """By trying everything."""
        counts, widths = range(1, ROW + 1), range(2, 9)
        every = itertools.product(counts, counts, widths, widths, WORDS[:1])
        candidates = sorted((Candidate(one[:2], one[2:4], one[4]) for one in every), key=self.cost)
        return next(self.cost(one)[0] for one in candidates if self.strains(one).max() <= 1)


@pytest.mark.parametrize("gain", [1, 0.1, 0.003])
@pytest.mark.parametrize("seed", mostly_slow(range(4), 1))
def test_the_walk_comes_near_the_cheapest_of_all_in_a_few_trials(seed, gain):
    bench = MadeUp(seed, gain)
    best = walk.cheapest(bench.space(), bench)
    assert bench.strains(best).max() <= 1
    assert bench.cost(best)[0] <= 1.15 * bench.least_cost()
    assert bench.known.retrainings <= walk.MOST_RETRAININGS and len(bench.known.emulated) <= 5
    assert bench.known.tested == {best}


def test_words_are_widened_where_no_weights_can_make_up_for_them():
    bench = MadeUp(0, of_words=50)
    assert walk.cheapest(bench.space(), bench).words == WORDS[1]


def test_a_miss_on_test_data_makes_the_walk_go_on():
    easy, hard = MadeUp(0, gain=1), MadeUp(0, gain=1, on_test=3)
    first, second = (walk.cheapest(bench.space(), bench) for bench in (easy, hard))
    assert first in hard.known.tested and hard.cost(second) > hard.cost(first)
    assert hard.known.holds(second) and not hard.known.holds(first)


def test_only_what_fits_is_tried():
    def fits(candidate):
        return sum(candidate.keep) <= 50

    bench = MadeUp(0, gain=1)
    assert not fits(walk.cheapest(bench.space(), bench))
    bench = MadeUp(0, gain=1)
    assert fits(walk.cheapest(bench.space(fits), bench)) and all(map(fits, bench.steps))


def test_where_nothing_holds_the_safest_has_been_tried():
    bench = MadeUp(0, of_words=1e9)
    space = bench.space()
    assert walk.cheapest(space, bench) is None
    assert (
        space.safest == ((ROW, ROW), (16, 16), WORDS[-1]) and space.safest in bench.known.emulated
    )
