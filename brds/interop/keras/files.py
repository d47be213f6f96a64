"""Keras's .h5, .weights.h5 and .keras files, read with h5py alone."""

import io
import json
import zipfile
from typing import Any

import ml_dtypes
import numpy as np

from brds.interop import zips
from brds.interop.found import ImportedModel
from brds.interop.keras import layers
from brds.interop.lazy_tensors import LazyTensors
from brds.support.errors import require

CONFIG_FILE, WEIGHTS_FILE = "config.json", "model.weights.h5"  # In a .keras archive.
_MOST_BYTES = 2**31  # Of one array, which a file may only claim to have.


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _variables(file: Any, content: bytes) -> layers.Variables:
    paths, groups, names = {}, [], {}

    def visit(path: str, item: Any) -> None:
        if not hasattr(item, "shape"):
            groups.append(path)
            if path.endswith("/vars") and "name" in item.attrs:
                names[path.removesuffix("/vars")] = _text(item.attrs["name"])
        elif not path.startswith("optimizer"):
            if item.external or item.is_virtual or item.nbytes > _MOST_BYTES:
                raise ValueError("it keeps data in other files, or claims too much")
            paths[path] = item

    def load(path: str) -> np.ndarray:
        array, is_bfloat16 = np.asarray(file[path][()]), file[path].attrs.get("dtype") == "bfloat16"
        return array.view(ml_dtypes.bfloat16) if is_bfloat16 else array

    def write(changed: dict[str, np.ndarray]) -> bytes:
        with require("h5py", "keras").File(copy := io.BytesIO(content), "r+") as edited:
            for path, value in changed.items():
                edited[path][...] = value.view(edited[path].dtype)
        return copy.getvalue()

    file.visititems(visit)
    order = list(map(_text, file.get("model_weights", file).attrs.get("layer_names", ())))
    return layers.Variables(LazyTensors(paths, load), write, groups, names, order)


def variables(content: bytes) -> layers.Variables:
    """Returns the arrays of an .h5 file or a .keras archive."""
    if not content.startswith(b"PK"):
        return _variables(require("h5py", "keras").File(io.BytesIO(content), "r"), content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        inner = variables(archive.read(WEIGHTS_FILE))
    return inner._replace(
        write=lambda changed: zips.with_entries(content, {WEIGHTS_FILE: inner.write(changed)})
    )


def version_of(content: bytes) -> str:
    """Returns the version of Keras that wrote a file, or "" if it does not say."""
    if not content.startswith(b"PK"):
        with require("h5py", "keras").File(io.BytesIO(content), "r") as file:
            holder = file.get("model_weights", file) if "keras_version" not in file.attrs else file
            return _text(holder.attrs.get("keras_version", ""))
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        has_metadata = "metadata.json" in archive.namelist()
        metadata = json.loads(archive.read("metadata.json")) if has_metadata else {}
    return str(metadata.get("keras_version", ""))


def _read(content: bytes, config: dict[str, Any], version: str, gates: str | None) -> ImportedModel:
    file = require("h5py", "keras").File(io.BytesIO(content), "r")
    config = config or json.loads(_text(file.attrs.get("model_config", "{}")))
    imported = layers.read(_variables(file, content), config, version, gates)
    return imported._replace(runtime="keras" if config else None)


def read_h5(content: bytes, gates: str | None = None) -> ImportedModel:
    """Reads an .h5 file, of a whole model or of bare weights."""
    return _read(content, {}, version_of(content), gates)


def read_archive(content: bytes) -> ImportedModel:
    """Reads a .keras archive."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        config = json.loads(archive.read(CONFIG_FILE))
        inner = _read(archive.read(WEIGHTS_FILE), config, version_of(content), None)
    return inner._replace(
        rewrite=lambda changed: zips.with_entries(content, {WEIGHTS_FILE: inner.rewrite(changed)})
    )
