"""`brds estimate`: the cost of a shape that has no weights yet."""

from brds.configs.schema import Config
from brds.datasets.speech_features import FEATURES
from brds.hw import cost
from brds.hw.cost import devices
from brds.hw.design import memories
from brds.pruning.budget import keep_count
from brds.results.cost import AdvisedCost
from brds.support.errors import BrdsError

_MAX_INPUT_SIZE = 65_536


def estimate(
    config: Config, input_size: int | None, keep_x: int | None, keep_h: int | None
) -> AdvisedCost:
    hw, hidden, sparsity = config.hw, config.model.hidden_size, config.search.sparsity
    of_task = FEATURES if config.task == "speech" else config.model.embedding_size
    first = of_task if input_size is None else input_size
    for name, value in {"input_size": first, "keep_x": keep_x, "keep_h": keep_h}.items():
        if value is not None and not 1 <= value <= _MAX_INPUT_SIZE:
            raise BrdsError(f"--{name} is {value}; give 1 to {_MAX_INPUT_SIZE}")
    shapes = []
    for width in [first] + [hidden] * (config.model.layers - 1):
        keep = keep_x or keep_count(width, sparsity), keep_h or keep_count(hidden, sparsity)
        lanes = memories.choose_lanes(*keep, hw.multipliers, hw.lanes_x, hw.lanes_h)
        geometry = memories.Geometry(width, hidden, *keep, *lanes, hw.engines)
        shapes.append(cost.LayerShape.worst_case(geometry, hw.segments))
    device = devices.find_device(hw.device, hw.dsps, hw.brams)
    return cost.estimate_with_advice(shapes, hw.bits, device, hw.mhz, hw.watts)
