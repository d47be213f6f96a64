"""PyTorch's names and gate order."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import safetensors.numpy
from jaxtyping import ArrayLike

from brds import files
from brds.weights import GATES, Layers

GATE_ORDER = "ifgo"


def reorder_gates(rows: ArrayLike, source: str, target: str) -> np.ndarray:
    blocks = dict(zip(source, np.split(np.asarray(rows), 4), strict=True))
    return np.concatenate([blocks[gate] for gate in target])


def state_dict(layers: Layers, prefix: str = "lstm.") -> dict[str, np.ndarray]:
    """What `torch.nn.LSTM` loads. It adds its two biases, so the second is zero."""
    tensors: dict[str, np.ndarray] = {}
    for number, layer in enumerate(layers):
        w_x, w_h, bias = (reorder_gates(part, GATES, GATE_ORDER) for part in layer)
        parts = {
            "weight_ih": w_x,
            "weight_hh": w_h,
            "bias_ih": bias,
            "bias_hh": np.zeros_like(bias),
        }
        tensors |= {f"{prefix}{name}_l{number}": part for name, part in parts.items()}
    return tensors


def save(path: Path, tensors: Mapping[str, ArrayLike]) -> None:
    arrays = {name: np.ascontiguousarray(tensor) for name, tensor in tensors.items()}
    files.write_bytes(path, safetensors.numpy.save(arrays, metadata={"format": "pt"}))
