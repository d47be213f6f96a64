"""A network in words as JSON and a file of arrays, from which a bundle is emulated."""

import dataclasses
import json
from typing import Any

import cattrs
import numpy as np
import safetensors.numpy

from brds.hw.network.quantised import QuantisedNetwork
from brds.nn.network.blocks import KINDS, Block
from brds.nn.network.places import Places
from brds.support import files

DESCRIPTION, ARRAYS = "network.json", "network.safetensors"


def _is_an_array(kind: Any) -> bool:
    return kind is np.ndarray or kind is Places


def _converter(arrays: dict[str, np.ndarray]) -> cattrs.Converter:
    """Returns a converter that puts the key of each array in its place."""

    def key_of(array: np.ndarray) -> str:
        arrays[key := str(len(arrays))] = np.ascontiguousarray(array)
        return key

    def described(block: Block) -> dict[str, Any]:
        fields = {field.name: getattr(block, field.name) for field in dataclasses.fields(block)}
        return {"block": type(block).__name__, **converter.unstructure(fields)}

    converter = cattrs.Converter(detailed_validation=False)
    converter.register_unstructure_hook_func(_is_an_array, key_of)
    converter.register_structure_hook_func(_is_an_array, lambda key, _: arrays[key])
    converter.register_unstructure_hook_func(lambda own: own is Block, described)
    converter.register_structure_hook_func(
        lambda own: own is Block, lambda plain, _: converter.structure(plain, KINDS[plain["block"]])
    )
    return converter


def to_files(network: QuantisedNetwork) -> dict[str, bytes]:
    """Returns the contents of its two files, by their names."""
    plain = _converter(arrays := dict[str, np.ndarray]()).unstructure(network)
    return {DESCRIPTION: files.to_json(plain).encode(), ARRAYS: safetensors.numpy.save(arrays)}


def from_files(contents: dict[str, bytes]) -> QuantisedNetwork:
    """Returns the network that `to_files` was given."""
    converter = _converter(safetensors.numpy.load(contents[ARRAYS]))
    return converter.structure(json.loads(contents[DESCRIPTION]), QuantisedNetwork)
