"""What a search found."""

from typing import Final, Literal

from brds.results.records import Score, record

UNTESTED: Final = "untested"  # Only the finalists are scored on test data.


@record
class Validation:
    steps: int
    valid: Score


@record
class Candidate:
    spar_x: float
    spar_h: float
    keep_x: tuple[int, ...]
    keep_h: tuple[int, ...]
    valid: Score
    steps: int
    diverged: bool
    history: tuple[Validation, ...]
    over_budget: bool | None = None  # Only the sequential search can leave the budget.
    per_layer: bool = False  # Its counts were found for each layer, and not from one pair.
    test: Score | Literal["untested"] = UNTESTED


@record
class Control:
    """The dense model, after the winner's retraining."""

    valid: Score
    steps: int
    test: Score | Literal["untested"] = UNTESTED


@record
class PaperSteps:
    """ex_1, ex_2, ex_3 and ex_tot in the paper."""

    rising: float
    towards_sparser_x: float
    towards_sparser_h: float
    total: float


@record
class TriedSparsity:
    """A model that was retrained for a tolerance, in floating point."""

    sparsity: float
    valid: Score
    loss: Score
    missed: str | None = None  # Why it does not hold the tolerance.
    rejected_on_test: bool = False  # It held on all but the test data.


@record
class TriedDesign:
    """A design that was tried for a tolerance."""

    sparsity: float
    weight_bits: float  # The mean over the kept weights.
    activation_bits: int
    bytes: int
    cycles: int  # Of a step.
    loss: Score  # What the tolerance holds, on validation data.
    cell_bits: int
    segments: int
    emulated: bool  # Otherwise only its weights were rounded, and it ran in floating point.
    missed: str | None  # Why it does not hold the tolerance.
    chosen: bool = False


@record
class FrontierPoint(TriedDesign):
    """Such a design of a stack. The first four are by layer."""

    keep_x: tuple[int, ...]
    keep_h: tuple[int, ...]
    weight_bits_x: tuple[int, ...]
    weight_bits_h: tuple[int, ...]
    datapath: str


@record
class PhaseFacts:
    """What one phase of a recipe did. A rate is None where there were no steps."""

    steps: int
    imitates: bool
    distillation: float
    learning_rate: float | None
    variation_harmed: bool = False


@record
class RecoveryFacts:
    """What the full recipe or a user's own did. A rate is None where there were no such steps."""

    steps: int
    imitation_steps: int
    imitation_rate: float | None
    learning_rate: float | None
    distillation: float
    control_rate: float | None = None
    variation_harmed: bool | None = None
    phases: tuple[PhaseFacts, ...] = ()  # Of a user's recipe.


@record
class SearchFacts:
    method: str
    criterion: str
    pattern: str
    score_size: int | None
    stopped: str | None  # Why there are no hardware stages.
    budget: int
    kept_weights: int
    dense_weights: int
    achieved_sparsity: float
    planned_steps: int
    paper_steps: PaperSteps
    uniform_baseline: bool = True
    recovery: RecoveryFacts | None = None
    recipe: str | None = None  # A user's own.
    tolerance: float | None = None
    minimise: str = "bytes"
    dense_cycles: int | None = None  # A step's, with every weight kept.
    tried: tuple[TriedSparsity, ...] = ()


@record
class Standings:
    uniform: Candidate | None  # None where the user gave counts that are not uniform.
    best: Candidate
    candidates: tuple[Candidate, ...]
    dense_control: Control | None


@record
class SearchResults(Standings):
    sparsity: float
    search: SearchFacts
    frontier: tuple[FrontierPoint, ...] = ()


@record
class SmallerDense:
    """A narrower dense model, with at least as many recurrent weights as the pruned one keeps."""

    input_size: int
    hidden_size: int
    weights: int
    other_weights: int  # Its biases, and the task's own layers.
    pruned_other_weights: int  # Those of the pruned model.
    dense_steps: int
    steps: int  # Of retraining, after those.
    before_retraining: Score
    by_teaching: dict[str, Score]  # By what it took from the teacher: nothing, logits or h.
    taught: str  # The one of those that validated best, which the rest describe.
    learning_rate: float | None
    valid: Score
    test: Score


@record
class SurfacePoint:
    """A pair, beside the sparsest single ratio that keeps no fewer weights."""

    spar_x: float
    spar_h: float
    weights: int
    valid: Score
    one_ratio: float
    one_ratio_weights: int
    one_ratio_valid: Score


@record
class Surface:
    ratios: tuple[float, ...]
    steps: int
    points: tuple[SurfacePoint, ...]  # By Spar_x, and then by Spar_h.
