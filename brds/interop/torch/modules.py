"""A PyTorch module in memory. PyTorch is imported only by a caller who has one."""

import copy
import dataclasses
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from brds.interop import gates
from brds.interop.found import FoundLayer, ImportedModel
from brds.interop.torch import state_dicts, tensor_files
from brds.support.errors import BrdsError, first_line


def is_module(model: Any) -> bool:
    """Returns whether this is a `torch.nn.Module`, without importing PyTorch."""
    return "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module)


def can_be_tapped(model: Any) -> bool:
    """Returns whether this is a module whose calls can be intercepted, unlike TorchScript's."""
    return is_module(model) and not isinstance(model, sys.modules["torch"].jit.ScriptModule)


def to_array(value: Any) -> np.ndarray:
    """Returns a tensor or an array-like as a NumPy array. A tensor's floats become float32."""
    if "torch" not in sys.modules or not isinstance(value, sys.modules["torch"].Tensor):
        return np.asarray(value)
    value = value.detach().cpu()
    return np.array((value.float() if value.is_floating_point() else value).numpy())


def tensors_in(value: Any) -> Iterator[Any]:
    """Yields the tensors in what a module returns."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, sys.modules["torch"].Tensor):
        yield value
    elif isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)


def _quantised_layers(module: Any) -> list[FoundLayer]:
    """Returns the quantised recurrent layers, whose packed weights are not among the tensors."""
    return [
        FoundLayer(name or "lstm", part.input_size, part.hidden_size, problem=gates.QUANTISED)
        for name, part in module.named_modules()
        if ".quantized." in type(part).__module__ and hasattr(part, "hidden_size")
    ]


def tensors(module: Any) -> dict[str, np.ndarray]:
    """Returns a module's state dict as arrays. Refuses one whose LSTMs are all quantised."""
    plain = _plain_tensors(module)
    if (packed := _quantised_layers(module)) and not any(
        layer.weights for layer in state_dicts.find_layers(plain)
    ):
        raise BrdsError(f"{packed[0].name} in the module is not supported: {gates.QUANTISED}")
    return plain


def _plain_tensors(module: Any) -> dict[str, np.ndarray]:
    state, tensor = module.state_dict(), sys.modules["torch"].Tensor
    plain = {key: value for key, value in state.items() if isinstance(value, tensor)}
    return {key: to_array(value) for key, value in plain.items() if not value.is_quantized}


def clone(module: Any, share_weights: bool = False) -> Any:
    """Returns a deep copy of a module, even of one that keeps results of its last call."""
    torch = sys.modules["torch"]
    made: dict[int, Any] = {id(weight): weight for weight in module.parameters() if share_weights}
    for part in module.modules():
        for value in vars(part).values():
            for item in value if isinstance(value, tuple | list) else [value]:
                if isinstance(item, torch.Tensor) and not item.is_leaf:
                    made[id(item)] = item.detach().clone()
    try:
        return copy.deepcopy(module, made)
    except Exception as error:
        raise BrdsError(
            f"the module cannot be copied ({first_line(error, 80)}); give its saved state dict"
        ) from error


def with_tensors(module: Any, changed: state_dicts.Tensors) -> Any:
    """Returns a copy of a module in which these entries of its state dict are new."""
    torch, edited = sys.modules["torch"], clone(module)
    state = edited.state_dict()
    for key, value in changed.items():
        state[key].copy_(torch.from_numpy(np.array(value)))
    return edited


def read(module: Any) -> ImportedModel:
    """Reads a module. Its `rewrite` gives a new module."""
    tensors = _plain_tensors(module)
    imported = tensor_files.from_tensors(tensors, lambda new: with_tensors(module, new))
    return imported._replace(
        layers=imported.layers + _quantised_layers(module),
        runtime="torch" if can_be_tapped(module) else None,
    )
