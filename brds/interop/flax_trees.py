"""Flax parameter trees and NNX modules, with a kernel for each gate or fused ones."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from flax import nnx

from brds.interop.found import UNRECORDED, Changes, FoundLayer, Reading, examine, in_order
from brds.nn.weights import LayerWeights

_GATE_ORDER = "ifgo"

Path = tuple[Any, ...]


def _denses(node: Mapping[Any, Any]) -> tuple[list[str], list[str]] | None:
    """The keys of a cell's input layers and of its hidden layers, in gate order."""
    layouts = [
        (["dense_i"], ["dense_h"]),
        (["ii", "if_" if "if_" in node else "if", "ig", "io"], ["hi", "hf", "hg", "ho"]),
        (["ir", "iz", "in"], ["hr", "hz", "hn"]),
    ]
    return next((keys for keys in layouts if {*keys[0], *keys[1]} <= set(node)), None)


def _cells(tree: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(tree, Mapping) and _denses(tree):
        yield path, tree
    elif isinstance(tree, Mapping | list | tuple):
        for key, child in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from _cells(child, (*path, key))


def _name(path: Path) -> str:
    return ".".join(map(str, path)) or "lstm"


def _problem(path: Path, modules: Mapping[Path, Any]) -> str | None:
    if {"forward_rnn", "backward_rnn"} & set(path):
        return "it is bidirectional"
    if getattr(modules.get(path[:-1]), "reverse", False):
        return "it runs backwards (reverse)"
    for key, usual in (("gate_fn", "sigmoid"), ("activation_fn", "tanh")):
        actual = getattr(getattr(modules.get(path), key, None), "__name__", "custom")
        if hasattr(modules.get(path), key) and actual != usual:
            return f"its {key} is {actual}, not {usual}"
    return None


def _layer(path: Path, cell: Any, modules: Mapping[Path, Any]) -> FoundLayer:
    sides = [[cell[key] for key in keys] for keys in _denses(cell) or ()]
    w_x, w_h = (
        np.concatenate([np.asarray(dense["kernel"]) for dense in side], -1).T for side in sides
    )
    biases = [
        np.concatenate([dense["bias"] for dense in side])
        for side in sides
        if all(dense.get("bias") is not None for dense in side)
    ]
    found = examine(_name(path), w_x, w_h, biases, _GATE_ORDER, _problem(path, modules))
    return found._replace(note=None if modules else UNRECORDED.replace("file", "tree"))


def _set(cell: Any, weights: LayerWeights) -> None:
    w_x, w_h, bias = in_order(weights, _GATE_ORDER)
    for keys, matrix in zip(_denses(cell) or (), (w_x, w_h), strict=True):
        for key, rows, part in zip(
            keys, np.split(matrix, len(keys)), np.split(bias, len(keys)), strict=True
        ):
            dense = cell[key]
            dense["kernel"] = jax.numpy.asarray(rows.T, dense["kernel"].dtype)
            if dense.get("bias") is not None:
                dense["bias"] = jax.numpy.asarray(part, dense["bias"].dtype)
        if cell[keys[0]].get("bias") is not None:
            bias = np.zeros_like(bias)


def _plain(tree: Any) -> Any:
    """A copy in dicts and lists, with the same arrays."""
    if isinstance(tree, Mapping):
        return {key: _plain(child) for key, child in tree.items()}
    return list(map(_plain, tree)) if isinstance(tree, list | tuple) else tree


def read(model: Any) -> Reading:
    """`rewrite` gives a new module for a module, and otherwise a tree of plain dicts."""
    is_module = isinstance(model, nnx.Module)
    modules = dict(nnx.iter_modules(model)) if is_module else {}
    state = nnx.state(model, nnx.Param) if is_module else model
    tree = _plain(nnx.to_pure_dict(state) if isinstance(state, nnx.State) else state)

    def rewrite(changed: Changes) -> Any:
        edited = _plain(tree)
        for path, cell in _cells(edited):
            if isinstance(weights := changed.get(_name(path)), LayerWeights):
                _set(cell, weights)
        if not is_module:
            return edited
        nnx.update(copy := nnx.clone(model), edited)
        return copy

    layers = [_layer(path, cell, modules) for path, cell in _cells(tree)]
    return Reading(layers, rewrite, "it looks for Flax's LSTMCell and OptimizedLSTMCell")
