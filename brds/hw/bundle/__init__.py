"""The exported folder, and the files in it."""

from brds.hw.bundle.folder import MANIFEST, describe, golden_inputs, load, save

__all__ = ["MANIFEST", "describe", "golden_inputs", "load", "save"]
