"""The exported folder, and the files in it."""

from brds.hw.bundle.folder import MANIFEST, describe, save
from brds.hw.bundle.reading import golden_inputs, load

__all__ = ["MANIFEST", "describe", "golden_inputs", "load", "save"]
