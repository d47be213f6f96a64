"""What `brds compress --scope=chip` did to a whole model."""

from typing import Any

from brds.results.cost import Device, Resources
from brds.results.hardware import StoredSize
from brds.results.records import Score, record
from brds.results.search import TriedDesign
from brds.results.verdict import OutputError, Verdict


@record
class EngineCost(Resources):
    """The engines' cycles, which are exact, and their modelled resources."""

    lanes: tuple[int, ...]  # Of each engine.
    mhz: float
    cycles_per_step: int
    steps_per_second: float
    device: Device
    fits: bool


@record
class NetworkPoint(TriedDesign):
    """A design that was tried. These two are by the matrices' names."""

    keep: dict[str, int]  # The weights in a row.
    matrix_bits: dict[str, int]


@record
class BlockReport:
    name: str
    kind: str
    weights: int
    kept: int
    weight_bits: tuple[int, ...]  # Of each of its matrices.
    bytes: int
    cycles: int
    error: Score  # Relative, of its first output, with all that the blocks before it add.


@record
class HostNode:
    """An operation that stays on the host."""

    name: str
    kind: str
    bytes: int
    is_before: bool
    problem: str | None  # Why it has no block. Others are there for the sake of those.


@record
class NetworkFacts:
    settings: dict[str, Any]  # config.hw.
    tolerance: float | None
    minimise: str
    has_steps: bool  # A sample is many steps, and not one.
    blocks: tuple[BlockReport, ...]
    host: tuple[HostNode, ...]
    cost: EngineCost
    dense_cycles: int
    rejected_on_test: int


@record
class NetworkResults:
    sparsity: float
    size: StoredSize
    output: OutputError
    verdict: Verdict
    frontier: tuple[NetworkPoint, ...]
    network: NetworkFacts

    @property
    def design(self) -> NetworkPoint:
        """The one that was chosen."""
        return next(point for point in self.frontier if point.chosen)
