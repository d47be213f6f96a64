"""Presets and config fields."""

from brds.configs.loading import get
from brds.configs.schema import Config

__all__ = ["Config", "get"]
