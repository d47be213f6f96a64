"""Choosing the number formats, and seeing how well they do."""

from brds.hw.calibration.choices import check_pins
from brds.hw.calibration.formats import Fixed, Settings, calibrate

__all__ = ["Fixed", "Settings", "calibrate", "check_pins"]
