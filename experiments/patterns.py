"""The five ways to prune that Fig. 9 compares, and the dense models beside them."""

from collections.abc import Iterator

from brds.launch.gather import Row
from brds.results.run import Dense, Searched
from brds.results.search import Candidate, Control
from experiments import study

DENSE = {"dense": "--", "dense control": ":"}
LOOKS = {
    "unstructured": (study.GREEN, "^"),
    "block": (study.PINK, "s"),
    "bank": (study.SKY, "D"),
    "row": (study.BLUE, "v"),
    "BRDS": (study.ORANGE, "o"),
}


def _pruned_row(method: str, pair: Candidate, sparsity: float, weights: int) -> Row:
    ratios = {"sparsity": sparsity, "spar_x": pair.spar_x, "spar_h": pair.spar_h}
    return {"method": method, **ratios, "weights": weights, "retraining_steps": pair.steps}


def _methods(results: Searched) -> Iterator[tuple[Row, Dense | Control | Candidate]]:
    search, sparsity = results.search, results.sparsity
    if control := results.dense_control:
        whole = {"sparsity": 0, "spar_x": 0, "spar_h": 0, "weights": search.dense_weights}
        yield {"method": "dense", **whole, "retraining_steps": 0}, results.dense
        yield {"method": "dense control", **whole, "retraining_steps": control.steps}, control
    if search.pattern == "row" and results.uniform:
        yield _pruned_row("row", results.uniform, sparsity, search.budget), results.uniform
    name = "BRDS" if search.pattern == "row" else search.pattern
    yield _pruned_row(name, results.best, sparsity, search.kept_weights), results.best


def rows(results: Searched) -> Iterator[Row]:
    """One for each model that a point scored."""
    for row, scores in _methods(results):
        yield row | {"metric": results.metric, "valid": scores.valid, "test": scores.test}
