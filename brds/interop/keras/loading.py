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

from brds.interop import zips
from brds.interop.keras.files import CONFIG_FILE, WEIGHTS_FILE
from brds.interop.keras.paths import modern_paths
from brds.interop.runtimes.base import cannot_run_whole
from brds.support.errors import first_line, require

# Keras's own classes that run code, or open files, which a model's config names.
_UNSAFE = re.compile(r"Lambda|__lambda__|Wrapper$|TFSM|[JF]l?axLayer|Lookup|Vectoriz|FeatureSpace")
_OWN_MODULE = re.compile(
    r"keras(\.src)?(\.(layers|models|engine|ops|activations|initializers|regularizers|constraints|dtype_policies|mixed_precision)(\.\w+)*)?"
)
_FOR_TRAINING = re.compile(r"(\w+_)?(initializer|regularizer|constraint)")


def _objects(config: Any) -> Iterator[dict[str, Any]]:
    if isinstance(config, dict) and "class_name" in config:
        yield config
    if isinstance(config, dict | list):
        for item in config.values() if isinstance(config, dict) else config:
            yield from _objects(item)


def _check(config: dict[str, Any]) -> None:
    """Refuses a config that names code or files, before Keras sees it.

    Keras's own safe mode has had gaps, and imports the modules that a file names.
    """
    for item in _objects(config):
        kind, module = str(item["class_name"]), item.get("module")
        ours = module is None or _OWN_MODULE.fullmatch(str(module))
        is_custom_function = kind == "function" and module != "keras.activations"
        if _UNSAFE.search(kind) or not ours or is_custom_function:
            name = item.get("config") if kind == "function" else kind
            name = f"tf.{item['config'].get('function')}" if kind == "TFOpLambda" else name
            raise cannot_run_whole(
                f"the model holds {str(name)[:40]}, which is code or names a file, and brds "
                "runs nothing from a model"
            )


def _drop_what_only_trains(config: dict[str, Any]) -> None:
    """Removes initialisers, regularisers and constraints, which may be custom or since renamed."""
    config.pop("compile_config", None)
    for item in _objects(config):
        if isinstance(options := item.get("config"), dict):
            for key in list(filter(_FOR_TRAINING.fullmatch, options)):
                del options[key]


def _loadable_config(text: str | bytes) -> str:
    _drop_what_only_trains(config := json.loads(text))
    from brds.interop.keras.version_2 import configs  # It imports Keras.

    for item in _objects(config):
        configs.as_keras_3(item)
    _check(config)
    return json.dumps(config)


def _loadable_h5(content: bytes) -> bytes:
    with require("h5py", "keras").File(copy := io.BytesIO(content), "r+") as file:
        file.attrs["model_config"] = _loadable_config(file.attrs["model_config"])
    return copy.getvalue()


def _with_modern_paths(weights: bytes) -> bytes:
    h5py, paths = require("h5py", "keras"), list[str]()
    with h5py.File(io.BytesIO(weights), "r") as old, h5py.File(copy := io.BytesIO(), "w") as new:
        old.visit(paths.append)
        for path, modern in modern_paths(paths).items():
            if isinstance(old[path], h5py.Group):
                new.require_group(modern)
            elif not path.startswith("optimizer"):
                old.copy(path, new, modern)
    return copy.getvalue()


def _loadable_archive(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        config = _loadable_config(archive.read(CONFIG_FILE)).encode()
        weights = _with_modern_paths(archive.read(WEIGHTS_FILE))
    return zips.with_entries(content, {CONFIG_FILE: config, WEIGHTS_FILE: weights})


def _first_cause(error: BaseException) -> BaseException:
    """Returns the innermost error, since Keras wraps it in one that quotes the whole config."""
    return _first_cause(error.__context__) if error.__context__ else error


def import_keras() -> Any:
    """Imports Keras, on JAX unless the user has chosen another backend."""
    os.environ.setdefault("KERAS_BACKEND", "jax")
    return require("keras", "keras")


def load(content: bytes) -> Any:
    """Returns the Keras model in a .keras or .h5 file. Refuses one that holds code."""
    is_archive, keras = content.startswith(b"PK"), import_keras()
    from brds.interop.keras.version_2.layers import Translated

    content = _loadable_archive(content) if is_archive else _loadable_h5(content)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.keras" if is_archive else "model.h5")
        path.write_bytes(content)
        known = {Translated.__name__: Translated}
        try:
            return keras.saving.load_model(path, known, compile=False, safe_mode=True)
        except Exception as error:
            cause = first_line(_first_cause(error))
            raise cannot_run_whole(f"Keras {keras.__version__} cannot load it ({cause})") from error
