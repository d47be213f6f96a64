"""TensorFlow's variables: .data files, and an .index that is a LevelDB table of protobufs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import ml_dtypes
import numpy as np
from google.protobuf import empty_pb2, unknown_fields

from brds.support.tensorboard import masked_crc32c

_MAGIC = bytes.fromhex("57fb808b247547db")
_FOOTER = 48
_TYPES: dict[int, Any] = {1: "<f4", 2: "<f8", 14: ml_dtypes.bfloat16, 19: "<f2"}
_DTYPE, _SHAPE, _SHARD, _OFFSET, _SIZE, _CHECKSUM = range(1, 7)  # Of a BundleEntryProto.
_CHECKSUM_TAG = bytes([_CHECKSUM << 3 | 5])


def fields(message: bytes, *path: int) -> list[Any]:
    """Returns the values at a path of field numbers in a protobuf message, with no schema."""
    parsed = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(message))
    found = [field.data for field in parsed if field.field_number == path[0]]
    return [value for inner in found for value in fields(inner, *path[1:])] if path[1:] else found


def field(message: bytes, number: int, default: Any = 0) -> Any:
    """Returns the last value of one field of a protobuf message, or `default`."""
    return [default, *fields(message, number)][-1]


def _varints(data: bytes, place: int, count: int) -> tuple[list[int], int]:
    """Returns `count` varints that begin at `place`, and the place after them."""
    values = []
    for _ in range(count):
        length = next(n for n in range(10) if data[place + n] < 0x80) + 1
        values.append(sum((data[place + n] & 0x7F) << 7 * n for n in range(length)))
        place += length
    return values, place


def _block(index: bytes, start: int, size: int) -> Iterator[tuple[bytes, slice]]:
    """Yields each key of a LevelDB block, with the slice of `index` that holds its value."""
    if index[start + size]:
        raise ValueError("its index is compressed")
    restarts = int.from_bytes(index[start + size - 4 : start + size], "little")
    place, key = start, b""
    while place < start + size - 4 * (restarts + 1):
        (shared, own, length), place = _varints(index, place, 3)
        key, place = key[:shared] + index[place : place + own], place + own + length
        yield key, slice(place - length, place)


class _Entry(NamedTuple):
    value: slice  # These two are places in the index.
    block: slice
    shard: int
    data: slice


def _checksum(data: bytes | bytearray) -> bytes:
    return int(masked_crc32c(bytes(data))).to_bytes(4, "little")


class Bundle:
    """A checkpoint's tensors, read from its index and its data shards."""

    def __init__(self, index: bytes, shards: Sequence[bytes]) -> None:
        if not index.endswith(_MAGIC):
            raise ValueError("its index does not end as one must")
        self._index, self._shards, self._entries = index, shards, dict[str, _Entry]()
        (*_, start, size), _ = _varints(index, len(index) - _FOOTER, 4)
        for _, handle in _block(index, start, size):
            (first, length), _ = _varints(index, handle.start, 2)
            for key, value in _block(index, first, length):
                shard, offset, size = (field(index[value], n) for n in (_SHARD, _OFFSET, _SIZE))
                if key:  # The empty one has the header.
                    block, data = slice(first, first + length + 1), slice(offset, offset + size)
                    self._entries[key.decode()] = _Entry(value, block, shard, data)

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def _bytes(self, key: str) -> bytes:
        _, _, shard, data = self._entries[key]
        if data.stop > len(self._shards[shard]):
            raise ValueError("its variables are cut off")
        return self._shards[shard][data]

    def text(self, key: str) -> bytes:
        """Returns a scalar string, which is stored after its length and that length's checksum."""
        stored = self._bytes(key)
        return stored[_varints(stored, 0, 1)[1] + 4 :]

    def array(self, key: str) -> np.ndarray:
        """Returns a float tensor, or an empty array for a tensor of any other type."""
        entry = self._index[self._entries[key].value]
        shape = [field(axis, 1) for axis in fields(entry, _SHAPE, 2)]
        kind = _TYPES.get(field(entry, _DTYPE))
        return np.frombuffer(self._bytes(key), kind).reshape(shape) if kind else np.zeros(0, "u1")

    def with_arrays(self, changed: Mapping[str, np.ndarray]) -> list[bytes]:
        """Returns copies of the index and the shards, with these arrays and their checksums."""
        index, shards = bytearray(self._index), list(map(bytearray, self._shards))
        for key, array in changed.items():
            value, block, shard, data = self._entries[key]
            shards[shard][data] = array.tobytes()
            old = field(self._index[value], _CHECKSUM).to_bytes(4, "little")
            place = self._index.rindex(_CHECKSUM_TAG + old, value.start, value.stop) + 1
            index[place : place + 4] = _checksum(array.tobytes())
            index[block.stop : block.stop + 4] = _checksum(index[block])
        return [bytes(index), *map(bytes, shards)]
