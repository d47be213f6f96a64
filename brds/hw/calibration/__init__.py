"""Choosing the number formats, and seeing how well they do."""

from brds.hw.calibration.formats import Fixed, Settings, calibrate, check_pins

__all__ = ["Fixed", "Settings", "calibrate", "check_pins"]
