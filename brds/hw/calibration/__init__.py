"""Choosing the number formats, and seeing how well they do."""

from brds.hw.calibration.formats import Settings, calibrate, check_pins

__all__ = ["Settings", "calibrate", "check_pins"]
