"""The whole surface: every pair of some ratios, each beside one ratio with as many weights."""

import bisect
import hashlib
import itertools

from brds.configs import recipes
from brds.configs.schema import Search
from brds.nn.weights import sizes
from brds.pruning import budget
from brds.pruning.budget import Pair
from brds.results.search import Surface, SurfacePoint
from brds.search.sweep import Sweep
from brds.stages import own_methods
from brds.stages.run import Run
from brds.support import progress


def ratios_of(search: Search) -> tuple[float, ...]:
    """Returns the surface's ratios, each once and in rising order."""
    return tuple(sorted(set(search.surface)))


def one_ratio(shapes: budget.Widths, pair: Pair) -> Pair:
    """Returns the sparsest pair with Spar_x = Spar_h that keeps no fewer weights than `pair`."""
    if pair.spar_x == pair.spar_h:
        return pair
    widths = {width for size in shapes for width in (size.x, size.h)}
    ratios = sorted({n / width for width in widths for n in range(width)}, reverse=True)

    def weights(ratio: float) -> int:
        return budget.weight_count(shapes, budget.pair_at(shapes, ratio, ratio))

    ratio = ratios[bisect.bisect_left(ratios, budget.weight_count(shapes, pair), key=weights)]
    return budget.pair_at(shapes, ratio, ratio)


def _cells(shapes: budget.Widths, search: Search) -> list[Pair]:
    return [budget.pair_at(shapes, *two) for two in itertools.product(ratios_of(search), repeat=2)]


def pairs_of(shapes: budget.Widths, search: Search) -> list[Pair]:
    """Returns all that the surface trains. The first, on which rates are found, is its middle."""
    if not (ratios := ratios_of(search)):
        return []
    cells, middle = _cells(shapes, search), ratios[len(ratios) // 2]
    beside = [one_ratio(shapes, cell) for cell in cells]
    return budget.distinct([budget.pair_at(shapes, middle, middle), *cells, *beside])


def measure(run: Run) -> Surface:
    """Retrains or resumes every pair by the run's own methods, and returns their scores."""
    dense, search = run.dense_model(run.workdir), recipes.settled(run.config.search)
    shapes, ratios = sizes(dense.lstm), ratios_of(search)
    name = f"surface_{hashlib.sha256(repr(ratios).encode()).hexdigest()[:6]}"
    given = run.trainer, run.evaluator, dense, run.checkpoints.under(f"surface/{name}"), search
    pairs = pairs_of(shapes, search)
    sweep = Sweep(*given, recipe=own_methods.recipe_of(run, dense, search), pairs=pairs)
    progress.note(f"The surface has {len(pairs)} models, and takes {sweep.planned_steps:,} steps.")
    with run.curves.prefixed(f"{name}_"):
        found = sweep.run("Surface").standings.candidates
    scores = {(one.keep_x, one.keep_h): one.valid for one in found}

    def point(cell: Pair) -> SurfacePoint:
        single = one_ratio(shapes, cell)
        return SurfacePoint(
            spar_x=cell.spar_x,
            spar_h=cell.spar_h,
            weights=budget.weight_count(shapes, cell),
            valid=scores[cell.keep_x, cell.keep_h],
            one_ratio=single.spar_x,
            one_ratio_weights=budget.weight_count(shapes, single),
            one_ratio_valid=scores[single.keep_x, single.keep_h],
        )

    points = tuple(map(point, _cells(shapes, search)))
    return Surface(ratios=ratios, steps=found[0].history[-1].steps, points=points)
