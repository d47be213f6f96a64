"""What `brds synth` found: synth/report.json."""

from brds.results.cost import Resources
from brds.results.records import record


@record
class SlowPath:
    start: str
    end: str
    ns: float


@record
class Synthesis(Resources):
    device: str
    available: Resources
    placed: bool  # Otherwise the counts are Yosys's, and there is no clock.
    target_mhz: float
    fmax_mhz: float | None
    cycles_per_step: int
    steps_per_second: float | None  # At `fmax_mhz`.
    slowest_path: SlowPath | None
    part: str | None  # The package and the speed grade.
    pins_given: bool
    seed: int
    tools: tuple[str, ...]
    failure: str | None
    board: str | None = None
    baud: int | None = None
