"""Keras's .h5, .weights.h5 and .keras files, read with h5py alone."""

import io
import json
import re
import zipfile
from collections import Counter
from typing import Any, NamedTuple

import ml_dtypes
import numpy as np

from brds.interop import keras_config, keras_paths, tensor_files
from brds.interop.found import (
    COMPUTED_STATE,
    EITHER_GATES,
    UNRECORDED,
    Changes,
    FoundLayer,
    FoundLinear,
    Reading,
    as_linear,
    examine,
    in_order,
)
from brds.nn.weights import LayerWeights
from brds.support.errors import require

_GATE_ORDER = "ifgo"
_WEIGHTS_FILE = "model.weights.h5"
_VARIABLES = ("kernel", "recurrent_kernel", "bias")


class _Cell(NamedTuple):
    name: str
    datasets: list[str]  # The kernel, the recurrent kernel, then the bias and any others.
    path: str  # Of their group, as Keras 3 would name it.


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _weight_groups(file: Any) -> tuple[list[_Cell], list[_Cell]]:
    """The recurrent cells, and the layers that have only a kernel and perhaps a bias."""
    groups: dict[str, list[str]] = {}

    def visit(path: str, item: Any) -> None:
        if not hasattr(item, "shape"):
            groups.setdefault(path, [])
        elif not path.startswith("optimizer"):
            if item.external or item.is_virtual:
                raise ValueError("it keeps data in other files")
            groups.setdefault(path.rpartition("/")[0], []).append(path)

    def by_place(group: str) -> _Cell:
        layer = re.sub(r"([\\/]cell)?[\\/]vars$", "", group)
        own = file.get(f"{layer}/vars")
        name = own.attrs.get("name") if own is not None else None
        return _Cell(
            _text(name or re.split(r"[\\/]", layer)[-1]), sorted(groups[group]), modern[group]
        )

    file.visititems(visit)
    cells, others, modern = [], [], keras_paths.modern_paths(groups)
    for group, paths in groups.items():
        variables = {
            re.sub(r"(_\d+)?(:\d+)?$", "", path.rpartition("/")[2]): path for path in paths
        }
        kinds = set(variables)
        if "kernel" in kinds:
            ordered = [variables.pop(name) for name in _VARIABLES if name in variables]
            parts = [
                part for part in group.split("/") if not re.fullmatch(r"\w+_cell(_\d+)?", part)
            ]
            by_name = _Cell((parts or [group])[-1], [*ordered, *variables.values()], modern[group])
            if "recurrent_kernel" in kinds:
                cells.append(by_name)
            elif not variables:
                others.append(by_name)
        elif re.search(r"(^|/)(\w*cell\w*)/vars$", modern[group]) and len(paths) > 1:
            cells.append(by_place(group))
        elif modern[group].endswith("/vars") and len(paths) in (1, 2):
            others.append(by_place(group))
    return cells, others


def _array(dataset: Any) -> np.ndarray:
    array = dataset[()]
    return array.view(ml_dtypes.bfloat16) if dataset.attrs.get("dtype") == "bfloat16" else array


def _description(
    cell: _Cell, described: list[keras_config.Described]
) -> list[keras_config.Described]:
    """The config's layers that may be this cell's; the innermost comes last."""
    by_path = [layer for layer in described if cell.path.startswith(f"{layer.path}/")]
    return by_path[-1:] or [layer for layer in described if layer.name == cell.name]


def _layer(
    file: Any, name: str, cell: _Cell, problem: str | None, known: bool, gates: str | None
) -> FoundLayer:
    kernel, recurrent, *others = (_array(file[path]) for path in cell.datasets)
    version = _text(file.attrs.get("keras_version", ""))
    if re.search("(^|/)(forward|backward)_", cell.path):
        problem = "it is bidirectional"
    elif others[1:]:
        problem = "it has peepholes or other extra weights"
    elif others and others[0].shape == (8 * len(recurrent),):
        problem = "it has the CuDNN layout; load it into keras.layers.LSTM and save it again"
    elif not known and gates == "hard_sigmoid":
        problem = "its recurrent_activation is hard_sigmoid, not sigmoid"
    elif not known and not gates and re.fullmatch(r"(1\.\d+|2\.[012])\.\d+", version):
        problem = (
            f"bare weights of Keras {version} have hard_sigmoid gates by default; save the whole "
            "model, or give --config.model.gates=sigmoid if these do not"
        )
    found = examine(name, kernel.T, recurrent.T, others[:1], _GATE_ORDER, problem)
    if not known and not gates and re.fullmatch(r"2\.[012]\.\d+-tf", version):
        return found._replace(note=EITHER_GATES)
    return found._replace(note=None if known else UNRECORDED)


def read_h5(
    content: bytes, config: dict[str, Any] | None = None, gates: str | None = None
) -> Reading:
    """`gates` is their activation, by the user's word, for a file that does not record it."""
    h5py = require("h5py", "keras")
    with h5py.File(io.BytesIO(content), "r") as file:
        config = config or json.loads(_text(file.attrs.get("model_config", "{}")))
        described, cells, layers = list(keras_config.describe(config)), {}, []
        (recurrent, others), dense, own_states = _weight_groups(file), {}, {}
        found = [(cell, _description(cell, described)) for cell in recurrent]
        plain = [matches[0].name if matches else cell.name for cell, matches in found]
        # Nested models may repeat a name, and a wrapper may hold several cells.
        names = [
            name if Counter(plain)[name] == 1 else cell.datasets[0].rpartition("/")[0]
            for name, (cell, _) in zip(plain, found, strict=True)
        ]
        name_of = {
            m[0].path: name for name, (_, m) in zip(names, found, strict=True) if len(m) == 1
        }
        for name, (cell, matches) in zip(names, found, strict=True):
            problem = next((match.problem for match in matches if match.problem), None)
            below = name_of.get(matches[0].below or "") if len(matches) == 1 else None
            layers.append(
                _layer(file, name, cell, problem, bool(matches), gates)._replace(below=below)
            )
            cells[name] = cell
            if any(match.has_own_state for match in matches):
                own_states[name] = COMPUTED_STATE
        for group in others:
            matches = _description(group, described)
            name = matches[0].name if matches else group.name
            dense[group.path if name in dense else name] = (
                group,
                matches[0].activation if matches else None,
            )

    def linears() -> dict[str, FoundLinear]:
        with h5py.File(io.BytesIO(content), "r") as file:
            arrays = {n: [_array(file[path]) for path in g.datasets] for n, (g, _) in dense.items()}
        return {
            name: FoundLinear(linear, dense[name][1])
            for name, (kernel, *bias) in arrays.items()
            if (linear := as_linear(kernel.T, bias[0] if bias else None))
        }

    def rewrite(changed: Changes) -> bytes:
        with h5py.File(copy := io.BytesIO(content), "r+") as file:
            for name, weights in changed.items():
                if isinstance(weights, LayerWeights):
                    pairs = zip(cells[name].datasets, in_order(weights, _GATE_ORDER), strict=False)
                else:
                    pairs = zip(dense[name][0].datasets, map(np.asarray, weights), strict=False)
                for path, value in pairs:
                    stored = np.ascontiguousarray(value.T, _array(file[path]).dtype)
                    file[path][...] = stored.view(file[path].dtype).reshape(file[path].shape)
        return copy.getvalue()

    hint = "it looks for layers with a recurrent kernel"
    return Reading(layers, rewrite, hint, linears, "keras" if config else None, own_states)


def read_archive(content: bytes) -> Reading:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        inner = read_h5(archive.read(_WEIGHTS_FILE), json.loads(archive.read("config.json")))
    return inner._replace(
        rewrite=lambda changed: tensor_files.replace_in_zip(
            content, {_WEIGHTS_FILE: inner.rewrite(changed)}
        )
    )
