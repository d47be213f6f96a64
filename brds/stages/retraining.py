"""One search at one sparsity or one set of counts, from the dense model to its winner."""

import dataclasses

import jax

from brds.configs import own_code, recipes
from brds.configs.schema import Search
from brds.nn.weights import sizes
from brds.pruning import budget, patterns
from brds.results.records import joined
from brds.results.run import Trained
from brds.results.search import PaperSteps, RecoveryFacts, SearchFacts, SearchResults
from brds.search.cost import search_cost
from brds.search.ledger import Outcome
from brds.search.method import Method
from brds.search.recipes import Phase, Recipe
from brds.search.sequential import Sequential
from brds.search.sweep import Sweep
from brds.stages import own_methods
from brds.stages.run import Run
from brds.support import progress
from brds.training.checkpoints import Checkpoints
from brds.training.loop import dense_steps
from brds.training.model import Model, Pruned
from brds.training.scoring import Evaluator


def _control_recipe(run: Run, dense: Model, search: Search) -> Recipe | None:
    """Returns the default recipe, where a share of imitation was fixed for the pruned models.

    The dense control has no damage to mend, so that share would only cost it task steps.
    """
    if not (search.dense_control and search.recipe == "full" and search.recovery.imitation):
        return None
    recovery = dataclasses.replace(search.recovery, imitation=None)
    return own_methods.recipe_of(run, dense, dataclasses.replace(search, recovery=recovery))


def _method(
    run: Run, dense: Model, search: Search, checkpoints: Checkpoints
) -> tuple[Method, Recipe]:
    given = run.trainer, run.evaluator, dense, checkpoints
    if search.method == "sequential":
        return Sequential(*given, search), ()
    if not search.sparsity:  # There is nothing to choose, to measure or to train.
        idle = (Phase(learning_rate=1),)
        return Sweep(*given, dataclasses.replace(search, criterion="magnitude"), recipe=idle), idle
    recipe, control = own_methods.recipe_of(run, dense, search), _control_recipe(run, dense, search)
    return Sweep(*given, search, recipe=recipe, control_recipe=control), recipe


def _recovery(search: Search, recipe: Recipe, outcome: Outcome) -> RecoveryFacts | None:
    if search.recipe == "plain" or not search.sparsity:
        return None
    first, last = outcome.phases[0], outcome.phases[-1]
    return RecoveryFacts(
        steps=sum(phase.steps for phase in outcome.phases),
        imitation_steps=first.steps * first.imitates,
        imitation_rate=first.learning_rate if first.imitates else None,
        learning_rate=None if last.imitates else last.learning_rate,
        distillation=recipe[-1].distillation,
        control_rate=None if last.imitates else outcome.control_rate,
        variation_harmed=last.variation_harmed or None,
        phases=outcome.phases if own_code.is_own(search.recipe) else (),
    )


def why_no_hardware(search: Search) -> str | None:
    """Returns why the accelerator cannot run one of our patterns. A user's is told by its masks."""
    if search.pattern not in patterns.UNEQUAL_ROWS:
        return None
    return f"the accelerator cannot run the {search.pattern} pattern's rows of unequal length"


def _settled(search: Search, shapes: budget.Widths) -> Search:
    """Returns `search` with its recipe named, and with the sparsity of any given counts."""
    search = recipes.settled(search)
    if search.keep_x:
        pair = budget.given_pair(shapes, search.keep_x, search.keep_h)
        sparsity = budget.overall_sparsity(shapes, pair)
        search = dataclasses.replace(
            search, sparsity=sparsity, candidates=1, uniform_baseline=False
        )
    # At 0 there is nothing to walk.
    return search if search.sparsity else dataclasses.replace(search, method="sweep")


def _announce(run: Run, search: Search, shapes: budget.Widths, steps: int) -> PaperSteps:
    """Says what the search will cost, beside what the paper's would."""
    all_x, all_h, *_ = map(sum, zip(*shapes, strict=True))
    deltas = search.delta_x, search.delta_h or search.delta_x * all_x / all_h
    paper = search_cost(search.sparsity, search.alpha, *deltas, search.round_steps)
    known = run.workdir.results_at(Trained)
    trained = 0 if known.dense.reused else dense_steps(run.task, run.config.train)

    def cost(count: float) -> str:
        seconds = trained and count * known.seconds["train"] / trained
        return f"{count:,.0f} steps" + f" (about {progress.duration(seconds)})" * (seconds > 1)

    if search.sparsity:
        progress.note(
            f"Searching at {search.sparsity:.1%} takes {cost(steps)}; by equations 3 to 6, "
            f"the paper's way takes {cost(paper.total)}."
        )
    return paper


def _tested(evaluator: Evaluator, outcome: Outcome, results: SearchResults) -> SearchResults:
    won = results.uniform == results.best
    models = {
        "best": outcome.pruned.model,
        "uniform": None if won else outcome.uniform,
        "dense_control": outcome.control,
    }
    kept = {name: model for name, model in models.items() if model}
    scores = evaluator.score_each(list(kept.values()), split="test")
    tested = {
        name: dataclasses.replace(getattr(results, name), test=score)
        for name, score in zip(kept, scores, strict=True)
    }
    if won:
        tested["uniform"] = tested["best"]
    return dataclasses.replace(results, **tested)


def retrain(
    run: Run, dense: Model, search: Search, checkpoints: Checkpoints
) -> tuple[Pruned, SearchResults]:
    """Returns the winner, and the results with the finalists' test scores."""
    shapes = sizes(dense.lstm)
    search = _settled(search, shapes)
    method, recipe = _method(run, dense, search, checkpoints)
    paper_steps = _announce(run, search, shapes, method.planned_steps)
    outcome = method.run()
    standings, stopped = outcome.standings, why_no_hardware(search)
    if own_code.is_own(search.pattern):
        own_methods.require_the_counts(search, dense.lstm, outcome.pruned.masks, standings.best)
        standings, stopped = own_methods.with_counts_kept(
            standings, dense.lstm, outcome.pruned.masks
        )
    masks = jax.tree.leaves(outcome.pruned.masks)
    kept, total = sum(int(mask.sum()) for mask in masks), sum(mask.size for mask in masks)
    facts = SearchFacts(
        method=search.method,
        criterion=search.criterion if search.method == "sweep" else "magnitude",
        pattern=search.pattern,
        score_size=search.score_size if search.method == "sweep" else None,
        stopped=stopped,
        budget=budget.weight_count(shapes, budget.pair_at(shapes, *[search.sparsity] * 2)),
        kept_weights=kept,
        dense_weights=total,
        achieved_sparsity=(total - kept) / total,
        planned_steps=method.planned_steps,
        paper_steps=paper_steps,
        uniform_baseline=search.uniform_baseline,
        recovery=_recovery(search, recipe, outcome),
        recipe=search.recipe if own_code.is_own(search.recipe) else None,
    )
    results = joined(SearchResults, standings, sparsity=search.sparsity, search=facts)
    return outcome.pruned, _tested(run.evaluator, outcome, results)
