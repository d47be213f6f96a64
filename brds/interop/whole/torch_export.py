"""A PyTorch module as the ONNX file that is lifted, and its pruned copy as a module again."""

import io
import warnings
from typing import Any

import numpy as np

from brds.interop.onnx.sessions import open_session
from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import Arrays
from brds.interop.torch import modules
from brds.support.errors import BrdsError, first_line, require

_OPSET, _AGREEMENT = 20, 1e-3


def _takes(module: Any, x: Any) -> bool:
    """Returns whether the module runs on x, with each of its recurrent layers on one sequence."""
    torch, batches = require("torch", "torch"), []

    def note(layer: Any, given: Any) -> None:
        is_batched = isinstance(given[0], torch.Tensor) and given[0].dim() == 3
        batches.append(given[0].shape[not layer.batch_first] if is_batched else 1)

    for layer in (probe := modules.clone(module)).modules():
        if isinstance(layer, torch.nn.RNNBase):
            layer.register_forward_pre_hook(note)
    try:
        probe(x)
    except (RuntimeError, ValueError, IndexError, TypeError, AssertionError):
        return False
    return set(batches) <= {1}


def exported(module: Any, arrays: Arrays) -> bytes:
    """Returns a module that takes one input as an ONNX file, after checking it on a sample."""
    torch, onnx = require("torch", "torch"), require("onnx", "onnx")
    module, (first, *others) = (
        modules.clone(module).cpu().float().eval(),
        sampling.main_arrays(arrays, ()),
    )
    samples = [first, first[0]] if others else [first[0], first]
    dtype = torch.float32 if first.dtype.kind == "f" else torch.int64
    ways = (
        (axis, torch.tensor(np.array(one), dtype=dtype).unsqueeze(axis))
        for one in samples
        if one.ndim
        for axis in (0, 1)
    )
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        axis, x = next((way for way in ways if _takes(module, way[1])), (0, None))
        if x is None:
            raise BrdsError(
                f"the module does not take inputs of shape {first.shape}, with each recurrent "
                "layer on one sequence a sample; give its one input with the samples first, or "
                'use scope="model"'
            )
        try:  # Its tensors keep their names and values only if no constant is folded.
            torch.onnx.export(
                modules.clone(module),
                (x,),
                content := io.BytesIO(),
                dynamo=False,
                opset_version=_OPSET,
                do_constant_folding=False,
                keep_initializers_as_inputs=True,
                input_names=["x"],
                dynamic_axes={"x": {1 - axis: "time"}} if x.dim() > 2 else None,
            )
        except Exception as error:
            raise BrdsError(
                f'PyTorch cannot export the module ({first_line(error)}); use scope="model"'
            ) from error
        wanted = modules.to_array(next(modules.tensors_in(modules.clone(module)(x))))
    found = next(
        iter(open_session(onnx.load_from_string(content.getvalue()))({"x": x.numpy()}).values())
    )
    if found.shape != wanted.shape or np.linalg.norm(found - wanted) > _AGREEMENT * np.linalg.norm(
        wanted
    ):
        raise BrdsError('as PyTorch exports the module, it gives other outputs; use scope="model"')
    return content.getvalue()


def with_weights_of(module: Any, content: bytes) -> Any:
    """Returns a copy of a module with the tensors of a pruned copy of its ONNX file."""
    onnx, before = require("onnx", "onnx"), module.state_dict()
    stored = onnx.load_from_string(content).graph.initializer
    return modules.with_tensors(
        module, {one.name: onnx.numpy_helper.to_array(one) for one in stored if one.name in before}
    )
