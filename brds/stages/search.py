"""The search stage: one search, or one for each sparsity that a tolerated loss makes it try."""

import dataclasses
from typing import Any

import jax

from brds.configs.schema import Search
from brds.nn.weights import widths
from brds.pruning import budget, patterns
from brds.search.common import Outcome
from brds.search.cost import search_cost
from brds.search.sequential import Sequential
from brds.search.sweep import Sweep
from brds.stages import tolerance
from brds.stages.emulate import Emulation, design_name
from brds.support import progress
from brds.training.checkpoints import Checkpoints
from brds.training.loop import Trainer
from brds.training.model import Evaluator, Model, Pruned

RESULTS = ("sparsity", "uniform", "best", "candidates", "dense_control", "search")
_METHODS: dict[str, type[Sweep | Sequential]] = {"sweep": Sweep, "sequential": Sequential}


def why_no_hardware(search: Search) -> str | None:
    if search.pattern in patterns.EQUAL_ROWS:
        return None
    return f"the accelerator cannot run the {search.pattern} pattern's rows of unequal length"


@dataclasses.dataclass
class SearchStage:
    trainer: Trainer
    evaluator: Evaluator
    dense: Model
    dense_score: float
    checkpoints: Checkpoints
    step_seconds: float  # Of dense training here; 0 if there was none.

    def run(self) -> tuple[Pruned, dict[str, Any]]:
        """The winner, and this stage's entries in results.json."""
        search = self.trainer.config.search
        if search.tolerance:
            pruned, results, baselines = self._within(search, search.tolerance)
        else:
            pruned, results, baselines = self._at(search, self.checkpoints)
        tests = {"best": self.evaluator.score(pruned.model, "test")}
        for key, model in baselines.items():
            won = results[key] == results["best"]
            tests[key] = tests["best"] if won else self.evaluator.score(model, "test")
        return pruned, results | {key: results[key] | {"test": tests[key]} for key in tests}

    def _announce(self, search: Search, steps: int) -> dict[str, Any]:
        """Says what the search will cost, beside what the paper's would."""
        all_x, all_h = map(sum, zip(*widths(self.dense.lstm), strict=True))
        deltas = search.delta_x, search.delta_h or search.delta_x * all_x / all_h
        paper = search_cost(search.sparsity, search.alpha, *deltas, search.round_steps)

        def cost(count: float) -> str:
            seconds = count * self.step_seconds
            return f"{count:,.0f} steps" + f" (about {progress.duration(seconds)})" * (seconds > 1)

        progress.note(
            f"Searching at {search.sparsity:.1%} takes {cost(steps)}; by equations 3 to 6, "
            f"the paper's way takes {cost(paper.total)}."
        )
        return {"planned_steps": steps, "paper_steps": paper._asdict()}

    def _at(self, search: Search, checkpoints: Checkpoints) -> Outcome:
        if search.sparsity == 0:  # There is nothing to walk.
            search = dataclasses.replace(search, method="sweep")
        method = _METHODS[search.method](
            self.trainer, self.evaluator, self.dense, checkpoints, search
        )
        planned = self._announce(search, method.planned_steps)
        pruned, results, baselines = method.run()
        masks, shapes = jax.tree.leaves(pruned.masks), widths(self.dense.lstm)
        kept, total = sum(int(mask.sum()) for mask in masks), sum(mask.size for mask in masks)
        summary = {
            "method": search.method,
            "criterion": search.criterion if search.method == "sweep" else "magnitude",
            "pattern": search.pattern,
            "score_size": search.score_size if search.method == "sweep" else None,
            "stopped": why_no_hardware(search),
            "budget": budget.weight_count(shapes, budget.pair_at(shapes, *[search.sparsity] * 2)),
            "kept_weights": kept,
            "dense_weights": total,
            "achieved_sparsity": (total - kept) / total,
            **planned,
        }
        return Outcome(
            pruned, {"sparsity": search.sparsity, **results, "search": summary}, baselines
        )

    def _within(self, search: Search, allowed: float) -> Outcome:
        """Each sparsity is judged through the emulator, at the widest words that are allowed."""
        outcomes: dict[float, Outcome] = {}
        tried: dict[float, dict[str, Any]] = {}

        def meets(sparsity: float) -> bool:
            saved = self.checkpoints.under(f"at_{sparsity}")
            self.trainer.curves.prefix = f"at_{sparsity}_"
            outcome = self._at(dataclasses.replace(search, sparsity=sparsity, spar_x=()), saved)
            self.trainer.curves.prefix = ""
            score = outcome.results["best"]["valid"]
            if not why_no_hardware(search):
                hw = self.trainer.config.hw
                design = saved.under(design_name(hw))
                stage = Emulation(self.trainer, self.evaluator, outcome.pruned, design)
                score = stage.score_width(hw.bits)
            loss = tolerance.loss(self.evaluator.task.metric, self.dense_score, score)
            outcomes[sparsity] = outcome
            tried[sparsity] = {"sparsity": sparsity, "valid": score, "loss": loss}
            return loss <= allowed

        sparsity = tolerance.furthest(tolerance.SPARSITIES, meets)
        if sparsity not in outcomes:
            meets(sparsity)
        chosen = outcomes[sparsity]
        chosen.results["search"] |= {
            "tolerance": allowed,
            "tried": [tried[s] for s in sorted(tried)],
        }
        return chosen
