"""Files from `torch.save`, read without PyTorch and without running anything in them."""

import io
import pickle
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import ml_dtypes
import numpy as np

from brds.interop import tensor_files
from brds.interop.found import Reading
from brds.support.errors import BrdsError

_STORAGES = {"Double": "<f8", "Float": "<f4", "Half": "<f2", "BFloat16": ml_dtypes.bfloat16}
_STORAGES |= {"Long": "<i8", "Int": "<i4", "Short": "<i2", "Char": "i1", "Byte": "u1", "Bool": "?"}
_STORAGES |= {"ComplexFloat": "<c8", "ComplexDouble": "<c16"}
# Common beside the weights in a checkpoint. They are skipped, never built.
_IGNORED = {
    *("argparse.Namespace", "_codecs.encode", "torch.Size", "torch.device", "pathlib.PosixPath"),
    *("numpy.dtype", "numpy.ndarray", "collections.Counter", "collections.defaultdict"),
    *(
        f"numpy.{core}.multiarray.{name}"
        for core in ("core", "_core")
        for name in ("scalar", "_reconstruct")
    ),
    *(
        f"{module}.{name}"
        for module in ("builtins", "__builtin__")
        for name in ("set", "dict", "list")
    ),
}
_MAX_DEPTH, _MAX_ENTRIES = 8, 1_000_000


class _Storage(NamedTuple):
    key: str
    dtype: np.dtype


class _Tensor(NamedTuple):
    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def view(self, buffer: Any) -> np.ndarray:
        """NumPy refuses a view that reaches outside the buffer."""
        dtype = self.storage.dtype
        if np.prod(self.shape, dtype=float) * dtype.itemsize > len(buffer):
            raise ValueError("a tensor is larger than its storage")
        strides = [stride * dtype.itemsize for stride in self.strides]
        return np.ndarray(self.shape, dtype, buffer, self.offset * dtype.itemsize, strides)


class _Skipped(dict):
    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _StateDict(dict):
    """Stands for an OrderedDict, which PyTorch gives attributes."""


class _Unpickler(pickle.Unpickler):
    """Resolves names only to the stand-ins above, so a file can call nothing else."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, encoding="latin-1")
        self.storages: dict[str, _Storage] = {}

    def find_class(self, module: str, name: str) -> Any:
        dotted = f"{module}.{name}"
        if dotted == "collections.OrderedDict":
            return lambda *items: _StateDict(*items)
        if dotted in ("torch._utils._rebuild_tensor", "torch._utils._rebuild_tensor_v2"):
            return lambda *fields: _Tensor(*fields[:4])
        if dotted == "torch._utils._rebuild_parameter":
            return lambda tensor, *_: tensor
        if module in ("torch", "torch.cuda") and name.removesuffix("Storage") in _STORAGES:
            return name.removesuffix("Storage")
        if dotted in _IGNORED:
            return type("Skipped", (_Skipped,), {})
        raise BrdsError(
            f"holds a pickled {dotted[:80]}, and brds reads only weights; "
            "save them with torch.save(model.state_dict(), path)"
        )

    def persistent_load(self, identity: Any) -> _Storage:
        _, kind, key, *_ = identity
        return self.storages.setdefault(key, _Storage(key, np.dtype(_STORAGES[kind])))


def _tensors(checkpoint: Any) -> Iterator[tuple[str, _Tensor]]:
    """Nested keys are joined by dots. A pickle may refer to itself, so the walk is bounded."""
    waiting = [("", checkpoint, 0)]
    for _ in range(_MAX_ENTRIES):
        if not waiting:
            return
        name, value, depth = waiting.pop()
        if isinstance(value, _Tensor):
            yield name[1:], value
        elif isinstance(value, dict | list | tuple) and depth < _MAX_DEPTH:
            items = value.items() if isinstance(value, dict) else enumerate(value)
            nested = [(k, v) for k, v in items if isinstance(v, dict | list | tuple)]
            waiting += [(f"{name}.{key}", item, depth + 1) for key, item in nested]
    raise ValueError(f"it has over {_MAX_ENTRIES:,} entries")


def _reading(checkpoint: Any, buffers: Any, assemble: Any) -> Reading:
    """`buffers(key)` is a storage's bytes; `assemble` makes a file from those that changed."""
    places = dict(_tensors(checkpoint))

    def write(changed: dict[str, np.ndarray]) -> bytes:
        keys = {places[name].storage.key for name in changed}
        copies = {key: bytearray(buffers(key)) for key in keys}
        for name, value in changed.items():
            places[name].view(copies[places[name].storage.key])[...] = value
        if any(
            (places[n].view(copies[places[n].storage.key]) != v).any() for n, v in changed.items()
        ):
            raise BrdsError("the model ties these layers' weights; save untied copies of them")
        return assemble(copies)

    def load(name: str) -> np.ndarray:
        return places[name].view(buffers(places[name].storage.key))

    return tensor_files.reading(tensor_files.LazyTensors(places, load), write)


def read_zip(content: bytes) -> Reading:
    archive = zipfile.ZipFile(io.BytesIO(content))
    root = next(n for n in archive.namelist() if n.endswith("data.pkl")).removesuffix("data.pkl")
    if f"{root}byteorder" in archive.namelist() and archive.read(f"{root}byteorder") != b"little":
        raise BrdsError("is big-endian; load it in PyTorch on this machine and save it again")
    return _reading(
        _Unpickler(io.BytesIO(archive.read(f"{root}data.pkl"))).load(),
        lambda key: archive.read(f"{root}data/{key}"),
        lambda new: tensor_files.replace_in_zip(
            content, {f"{root}data/{k}": bytes(v) for k, v in new.items()}
        ),
    )


def read_legacy(content: bytes) -> Reading:
    """Before PyTorch 1.6: five pickles, then each storage's length and bytes."""
    stream, pickles = io.BytesIO(content), []
    storages: dict[str, _Storage] = {}
    for _ in range(5):
        unpickler = _Unpickler(stream)
        pickles.append(unpickler.load())
        storages |= unpickler.storages
    spans, start = {}, stream.tell()
    for key in pickles[4]:
        size = int.from_bytes(content[start : start + 8], "little") * storages[key].dtype.itemsize
        spans[key], start = slice(start + 8, start + 8 + size), start + 8 + size
    if start > len(content):
        raise ValueError("it is cut off")

    def assemble(changed: dict[str, bytearray]) -> bytes:
        copy = bytearray(content)
        for key, data in changed.items():
            copy[spans[key]] = data
        return bytes(copy)

    return _reading(pickles[3], lambda key: content[spans[key]], assemble)
