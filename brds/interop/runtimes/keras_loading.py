"""Loading a whole Keras model with nothing in it run as Python."""

import io
import json
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from brds.support.errors import BrdsError, first_line, require

# Keras's own classes that run code, or open files, which a model's config names.
_UNSAFE = re.compile(r"Lambda|__lambda__|Wrapper$|TFSM|[JF]l?axLayer|Lookup|Vectoriz|FeatureSpace")
_OWN_MODULE = re.compile(
    r"keras(\.src)?(\.(layers|models|engine|ops|activations|initializers|regularizers|constraints|dtype_policies|mixed_precision)(\.\w+)*)?"
)
_FIX = "give the LSTM's own inputs, without --scope=model"


def _objects(config: Any) -> Iterator[dict[str, Any]]:
    if isinstance(config, dict) and "class_name" in config:
        yield config
    if isinstance(config, dict | list):
        for item in config.values() if isinstance(config, dict) else config:
            yield from _objects(item)


def _check(config: dict[str, Any]) -> None:
    """Before Keras sees it: Keras's own safe mode has had gaps, and imports what a file names."""
    for item in _objects({key: config[key] for key in config if key != "compile_config"}):
        kind, module = str(item["class_name"]), item.get("module")
        ours = module is None or _OWN_MODULE.fullmatch(str(module))
        if (
            _UNSAFE.search(kind)
            or not ours
            or (kind == "function" and module != "keras.activations")
        ):
            name = item.get("config") if kind == "function" else kind
            raise BrdsError(
                f"the model holds {str(name)[:40]}, which is code or names a file, and brds "
                f"runs nothing from a model; {_FIX}"
            )


def _give_an_input_layer(sequential: dict[str, Any]) -> None:
    """Keras 2 kept the input's shape in the first layer, and at first only a list of layers."""
    if isinstance(sequential["config"], list):
        sequential["config"] = {"name": "sequential", "layers": sequential["config"]}
    layers = sequential["config"]["layers"]
    if layers[0]["class_name"] != "InputLayer" and layers[0]["config"].get("batch_input_shape"):
        shape = layers[0]["config"].pop("batch_input_shape")
        sequential["config"].pop("build_input_shape", None)
        layers.insert(0, {"class_name": "InputLayer", "config": {"batch_input_shape": shape}})


def _checked_h5(content: bytes) -> bytes:
    h5py = require("h5py", "keras")
    with h5py.File(copy := io.BytesIO(content), "r+") as file:
        _check(config := json.loads(file.attrs["model_config"]))
        for item in _objects(config):
            if item["class_name"] == "Sequential":
                _give_an_input_layer(item)
            # Keras 2 always wrote this, and Keras 3 refuses it even where it is off.
            if isinstance(item.get("config"), dict) and item["config"].get("time_major") is False:
                del item["config"]["time_major"]
        file.attrs["model_config"] = json.dumps(config)
    return copy.getvalue()


def import_keras() -> Any:
    os.environ.setdefault("KERAS_BACKEND", "jax")
    return require("keras", "keras")


def load(content: bytes) -> Any:
    is_archive = content.startswith(b"PK")
    if is_archive:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check(json.loads(archive.read("config.json")))
    else:
        content = _checked_h5(content)
    keras = import_keras()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.keras" if is_archive else "model.h5")
        path.write_bytes(content)
        try:
            return keras.saving.load_model(path, compile=False, safe_mode=True)
        except Exception as error:
            raise BrdsError(
                f"Keras {keras.__version__} cannot load it ({first_line(error, 100)}); {_FIX}"
            ) from error
