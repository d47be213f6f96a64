"""The constants that a trace meets. Their places are negative, to tell them from signals'."""

from typing import Any

import numpy as np

from brds.interop.found import Unsupported
from brds.nn.network import places
from brds.nn.network.places import Places


class Constants:
    """Gives arrays their places, and finds them again."""

    def __init__(self) -> None:
        self._arrays, self._keys = [np.zeros(1)], list[str | None]([None])
        self._known: dict[str, Places] = {}

    def add(self, values: Any, key: str | None = None) -> Places:
        """Returns the places of an array. `key` is its name in the file, if it is stored there."""
        if key in self._known:
            return self._known[key]
        self._arrays.append(array := np.asarray(values))
        self._keys.append(key)
        own = np.asarray(-places.of(len(self._arrays) - 1, *array.shape))
        return own if key is None else self._known.setdefault(key, own)

    def values(self, wanted: Places) -> np.ndarray:
        """Returns the numbers at these places, which must all be constants' or padding."""
        if (wanted > 0).any():
            raise Unsupported("its weights are computed from the inputs")
        sources, offsets = places.sources(-wanted), places.offsets(-wanted)
        found = np.zeros(wanted.shape)
        for source in np.unique(sources).tolist():
            found[sources == source] = self._arrays[source].ravel()[offsets[sources == source]]
        return found

    def are_stored(self, wanted: Places) -> bool:
        """Returns whether all of these are in the user's file."""
        return all(self._keys[source] for source in np.unique(places.sources(-wanted)).tolist())

    def moved(self, changes: list[tuple[Places, np.ndarray]]) -> dict[str, np.ndarray]:
        """Returns the stored arrays that have new numbers at these places, by their keys."""
        new: dict[str, np.ndarray] = {}
        for wanted, values in changes:
            sources, offsets = places.sources(-wanted), places.offsets(-wanted)
            for source in np.unique(sources).tolist():
                array = new.setdefault(str(self._keys[source]), self._arrays[source].copy())
                array.flat[offsets[sources == source]] = values[sources == source]
        return new
