"""The exported folder, and the files in it."""

from brds.hw.bundle.copying import copy_for_tools, copy_with_new_kit
from brds.hw.bundle.folder import MANIFEST, describe, save
from brds.hw.bundle.reading import golden_inputs, load

__all__ = [
    "MANIFEST",
    "copy_for_tools",
    "copy_with_new_kit",
    "describe",
    "golden_inputs",
    "load",
    "save",
]
