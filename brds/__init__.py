"""Row-balanced dual-ratio sparsity: from a dense LSTM to FPGA memory images."""

import importlib
from typing import TYPE_CHECKING, Any

from brds.support import dependencies

if TYPE_CHECKING:
    from brds import configs, hw
    from brds.interop.models import find_lstms, read_lstm
    from brds.nn.lstm import LSTM
    from brds.nn.weights import LayerMask, LayerWeights
    from brds.pruning.budget import keep_count
    from brds.pruning.flax_trees import hold_masks, masks_at
    from brds.pruning.row import row_mask
    from brds.search.own_model import sweep
    from brds.search.recipes import Phase
    from brds.stages.compress import compress
    from brds.stages.whole.exporting import load_chip
    from brds.support.errors import BrdsError

__version__ = "0.1.0"
__all__ = [
    "LSTM",
    "BrdsError",
    "LayerMask",
    "LayerWeights",
    "Phase",
    "compress",
    "configs",
    "find_lstms",
    "hold_masks",
    "hw",
    "keep_count",
    "load_chip",
    "masks_at",
    "read_lstm",
    "row_mask",
    "sweep",
]

# Loaded on first use, so that `brds --help` and flag errors do not wait for JAX.
_HOMES = {
    "LSTM": "brds.nn.lstm",
    "BrdsError": "brds.support.errors",
    "LayerMask": "brds.nn.weights",
    "LayerWeights": "brds.nn.weights",
    "compress": "brds.stages.compress",
    "find_lstms": "brds.interop.models",
    "load_chip": "brds.stages.whole.exporting",
    "read_lstm": "brds.interop.models",
    "keep_count": "brds.pruning.budget",
    "row_mask": "brds.pruning.row",
    "hold_masks": "brds.pruning.flax_trees",
    "masks_at": "brds.pruning.flax_trees",
    "Phase": "brds.search.recipes",
    "sweep": "brds.search.own_model",
}


def __getattr__(name: str) -> Any:
    with dependencies.explained(ImportError):
        if name in _HOMES:
            return getattr(importlib.import_module(_HOMES[name]), name)
        if name in __all__:
            return importlib.import_module(f"brds.{name}")
    raise AttributeError(f"module 'brds' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
